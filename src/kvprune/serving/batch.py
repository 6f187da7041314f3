"""A batch job: answers the rows that have no answer yet, wherever they run, and writes the output."""

import hashlib
import sys
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kvprune.errors import KVPruneError
from kvprune.files import check_writable
from kvprune.progress import progress_bar
from kvprune.serving.rows import Defaults, Record, Row, answer_rows, read_rows
from kvprune.serving.settings import Settings

Answerer = Callable[[Settings, list[Row], Defaults], Generator[Record, None, None]]

_SECONDS_BETWEEN_LINES = 30


@dataclass(frozen=True)
class Summary:
    rows: int
    errors: int
    resumed: int  # rows that an earlier run had answered
    new_tokens: int  # of this run
    seconds: float

    def __str__(self) -> str:
        resumed = f", {self.resumed:,} from an earlier run" if self.resumed else ""
        return (
            f"{self.rows:,} rows, {self.errors:,} with an error{resumed} | "
            f"{self.new_tokens:,} tokens written in {self.seconds:.1f} s"
        )


def answer_here(settings: Settings, rows: list[Row], defaults: Defaults) -> Generator[Record, None, None]:
    from kvprune.serving.service import Service

    yield from answer_rows(Service.load(settings), rows, defaults)


def run(source: Path, output: Path, settings: Settings, defaults: Defaults, answer: Answerer) -> Summary:
    start = time.monotonic()
    rows = read_rows(source, defaults)
    check_writable(output)
    partial = output.with_name(f"{output.name}.partial")
    if output.exists() and not output.is_file():
        raise KVPruneError(f"{output} is not an ordinary file. Name a file to write.")
    if output.exists() and output.stat().st_size and not partial.exists():
        raise KVPruneError(f"{output} exists already. Delete it, or choose another --output.")

    from kvprune.serving.ledger import Ledger

    ledger = Ledger(partial, _identity(rows, settings, defaults))
    left = [row for row in rows if row.number not in ledger.records]
    if left:
        with closing(answer(settings, left, defaults)) as records:
            _collect(records, ledger.add, len(rows) - len(left), len(rows))
    ledger.publish(output, len(rows))
    return Summary(
        rows=len(rows),
        errors=sum("error" in record for record in ledger.records.values()),
        resumed=len(rows) - len(left),
        new_tokens=sum(
            ledger.records[row.number].get("usage", {}).get("completion_tokens", 0) for row in left
        ),
        seconds=time.monotonic() - start,
    )


def _collect(
    records: Generator[Record, None, None], keep: Callable[[Record], None], done: int, total: int
) -> None:
    # The bar starts with the first record, since loading a model may show bars of its own.
    bar, shown = progress_bar(), time.monotonic()
    task = bar.add_task("Answering", total=total, completed=done)
    try:
        for count, record in enumerate(records, start=done + 1):
            keep(record)
            bar.start()
            bar.update(task, completed=count)
            if bar.disable and time.monotonic() - shown > _SECONDS_BETWEEN_LINES:
                print(f"{count:,} of {total:,} rows", file=sys.stderr, flush=True)
                shown = time.monotonic()
    finally:
        if not bar.disable:
            bar.stop()


def _identity(rows: list[Row], settings: Settings, defaults: Defaults) -> dict[str, Any]:
    """Leaves out where and how fast the job runs, which may change from one attempt to the next."""
    return {
        "input": hashlib.sha256("\n".join(row.text for row in rows).encode()).hexdigest(),
        "model": settings.model,
        "policy or budget": repr(settings.policy),
        "--storage": settings.storage,
        "--dtype": settings.dtype,
        "--max-context": settings.max_context,
        "--max-new-tokens": defaults.max_tokens,
        "--temperature": defaults.temperature,
        "--seed": defaults.seed,
    }
