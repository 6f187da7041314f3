"""A batch job: answers the rows that have no answer yet, wherever they run, and writes the output."""

import hashlib
import re
import sys
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

from kvprune.errors import KVPruneError
from kvprune.files import check_writable
from kvprune.policies.named import rereads
from kvprune.progress import announced, progress_bar
from kvprune.serving.batch.contents import contents
from kvprune.serving.batch.records import Record
from kvprune.serving.batch.rows import Defaults, Row
from kvprune.serving.config import Settings

Answerer = Callable[[Settings, list[Row], Defaults], Generator[Record, None, None]]

_SECONDS_BETWEEN_LINES = 30


@dataclass(frozen=True)
class Summary:
    rows: int
    errors: int
    resumed: int  # rows that an earlier run had answered
    new_tokens: int  # of this run
    cached_tokens: int  # of this run's prompts, that were not read again
    seconds: float

    def __str__(self) -> str:
        resumed = f", {self.resumed:,} from an earlier run" if self.resumed else ""
        reused = f", {self.cached_tokens:,} of the prompts' reused" if self.cached_tokens else ""
        return (
            f"{self.rows:,} rows, {self.errors:,} with an error{resumed} | "
            f"{self.new_tokens:,} tokens written in {self.seconds:.1f} s{reused}"
        )


def answer_here(settings: Settings, rows: list[Row], defaults: Defaults) -> Generator[Record, None, None]:
    with announced(f"Loading {settings.model}"):
        from kvprune.serving.batch.answering import answer_rows
        from kvprune.serving.service import Service

        service = Service.load(settings)
    yield from answer_rows(service, rows, defaults)


def run(
    rows: list[Row], output: Path, settings: Settings, defaults: Defaults, answer: Answerer, *former: Settings
) -> Summary:
    """`former` is what the same command meant to earlier releases, one of which may have begun the job."""
    start = time.monotonic()
    check_writable(output)
    partial = output.with_name(f"{output.name}.partial")
    if output.exists() and not output.is_file():
        raise KVPruneError(f"{output} is not an ordinary file. Name a file to write.")
    if output.exists() and output.stat().st_size and not partial.exists():
        raise KVPruneError(f"{output} exists already. Delete it, or choose another --output.")

    from kvprune.serving.batch.partial_output import PartialOutput

    progress = PartialOutput(partial)
    settings = next((each for each in former if progress.is_of(_identity(rows, each, defaults))), settings)
    job = _identity(rows, settings, defaults)
    progress.require(job, contents(settings))
    left = [row for row in rows if row.number not in progress.records]
    if left:
        with closing(answer(settings, left, defaults)) as records:
            first = next(records)
            progress.require(job, contents(settings))  # loading may have downloaded the model, or a new one
            _collect(chain([first], records), progress.add, len(rows) - len(left), len(rows))
    progress.publish(output, rows)
    new = [progress.records[row.number] for row in left]
    return Summary(
        rows=len(rows),
        errors=sum(bool(record.get("error")) for record in progress.records.values()),
        resumed=len(rows) - len(left),
        new_tokens=sum(record.get("usage", {}).get("completion_tokens", 0) for record in new),
        cached_tokens=sum(record.get("cached_tokens", 0) for record in new),
        seconds=time.monotonic() - start,
    )


def _collect(records: Iterable[Record], keep: Callable[[Record], None], done: int, total: int) -> None:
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
    # Earlier releases wrote no `every` or `floor`, so those that a policy takes by default are left out.
    usual_every = settings.policy and replace(settings.policy, every=None).every
    return {
        "input": hashlib.sha256("\n".join(row.text for row in rows).encode()).hexdigest(),
        "model": settings.model,
        "policy or budget": re.sub(rf", (every={usual_every}|floor=None)\b", "", repr(settings.policy)),
        "--storage": settings.storage,
        "--dtype": settings.dtype,
        "--max-context": settings.max_context,
        "--max-new-tokens": defaults.max_tokens,
        "--temperature": defaults.temperature,
        "--seed": defaults.seed,
        "--reread": rereads(settings.policy, settings.reread) or None,  # None, as in files without these two
        "--pin": (settings.pin and settings.policy is not None) or None,
    }
