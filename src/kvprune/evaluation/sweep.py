"""Running every candidate on every sample, with progress, and going on after an interruption."""

import hashlib
import json
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from rich.markup import escape

from kvprune.errors import FewSlotsWarning, KVPruneError, KVPruneWarning
from kvprune.evaluation.candidates import FULL, Candidate
from kvprune.evaluation.sizes import factor_of
from kvprune.evaluation.subject import Subject
from kvprune.files import atomic_path, cache_folder, make_private
from kvprune.formats import Format
from kvprune.model_files import changed_since, settings_digests
from kvprune.progress import progress_bar

Sample = TypeVar("Sample")
Record = dict[str, Any]  # what one candidate scored on one sample, as JSON
Prepare = Callable[[Sample], Callable[[Candidate], Record]]
# A sample's records as they would be now, from those of an earlier release. Empty if they no longer hold.
Upgrade = Callable[[Sample, list[Record]], list[Record]]

_STATE, _REPORT = Format("sweep", 1), Format("evaluation", 1)
_EARLIER_RELEASES = ("0.1.0", "0.2.0")
_SAVE_SECONDS = 5
_LOG_SECONDS = 60


class _State:
    """The records of an unfinished run, in a file named after everything that they depend on."""

    def __init__(self, name: str, contents: dict[str, str]) -> None:
        self.path, self.saved_at = cache_folder("sweeps") / f"{name}.json", time.monotonic()
        self.records: list[Record] = []
        self.unchecked = False  # earlier releases did not note the model's files
        self._contents, replaced = contents, None
        try:
            if os.path.exists(self.path):  # which is false in a folder that cannot be read
                with _STATE.parsing(self.path):
                    stored = json.loads(self.path.read_bytes())
                    _STATE.check(stored, self.path)
                    self.records = [dict(record) for record in stored["records"]]
                    self.unchecked = "contents" not in stored
                    replaced = changed_since(stored.get("contents", {}), contents)
        except (KVPruneError, OSError):
            warnings.warn(
                f"{self.path} cannot be read, so the run starts anew.", KVPruneWarning, stacklevel=2
            )
        if replaced:
            print(f"The model's {replaced} has changed, so the run starts anew.", file=sys.stderr)
            self.records = []

    def upgrade(self, samples: Sequence[Sample], width: int, upgrade: Upgrade[Sample]) -> None:
        """Keeps the records of whole samples, up to the first that no longer hold."""
        records: list[Record] = []
        for index, sample in enumerate(samples[: len(self.records) // width]):
            if not (own := upgrade(sample, self.records[index * width : (index + 1) * width])):
                break
            records += own
        self.records = records

    def add(self, record: Record) -> None:
        self.records.append(record)
        if time.monotonic() - self.saved_at > _SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        self.saved_at = time.monotonic()
        try:
            with atomic_path(self.path) as temporary:
                stored = _STATE.header({"contents": self._contents, "records": self.records})
                temporary.write_text(json.dumps(stored), encoding="utf-8")
        except OSError as error:
            self.saved_at = float("inf")
            message = f"This run cannot be resumed: {error} Set KVPRUNE_CACHE to a writable folder."
            warnings.warn(message, KVPruneWarning, stacklevel=2)

    def remove(self) -> None:
        if os.path.exists(self.path):
            self.path.unlink(missing_ok=True)


def _name(identity: str) -> str:
    """Of the state that an earlier release has left for this run, or else of its own."""
    earlier = (re.sub(r'"kvprune": "[^"]*"', f'"kvprune": "{each}"', identity) for each in _EARLIER_RELEASES)
    own, *others = (hashlib.sha256(each.encode()).hexdigest()[:24] for each in (identity, *earlier))
    return next((each for each in others if os.path.exists(cache_folder("sweeps") / f"{each}.json")), own)


@contextmanager
def _starvation_warned_once() -> Iterator[None]:
    """A share of many short prompts would give one warning for each length."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def show_first(message: Any, *args: Any, **kwargs: Any) -> None:
            show(message, *args, **kwargs)
            if isinstance(message, FewSlotsWarning):
                warnings.simplefilter("ignore", FewSlotsWarning)

        warnings.showwarning = show_first
        yield


class Sweeps:
    """The sweeps of one run. Until its `with` block succeeds, their records are kept for another try."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self._states: dict[str, _State] = {}
        self._quiet = ExitStack()

    def __enter__(self) -> "Sweeps":
        self._quiet.enter_context(_starvation_warned_once())
        with suppress(OSError):
            for each in cache_folder("sweeps").iterdir():
                make_private(each)
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: Any) -> None:
        self._quiet.close()
        for state in self._states.values():
            if failure is None:
                state.remove()
            elif state.records:
                state.save()

    def run(
        self,
        title: str,
        samples: Sequence[Sample],
        prepare: Prepare[Sample],
        settings: Any = None,
        upgrade: Upgrade[Sample] | None = None,
    ) -> list[list[Record]]:
        """Each candidate's records, one for each sample. Asked again, it answers from memory.

        `prepare` does the work that all candidates share on a sample. The samples and `settings` must be
        JSON and hold all that the records depend on, apart from the subject.
        """
        identity = json.dumps([title, self.subject.identity, samples, settings], sort_keys=True)
        name, width = _name(identity), len(self.subject.candidates)
        if name not in self._states:
            state = self._states[name] = _State(name, settings_digests(self.subject.setup()["model"]))
            if upgrade and state.unchecked:
                state.upgrade(samples, width, upgrade)
            if done := len(state.records):
                print(f"Resuming {title}: {done} of {len(samples) * width} runs are done.", file=sys.stderr)
            self._complete(state, title, samples, prepare)
        return [self._states[name].records[index::width] for index in range(width)]

    def _complete(
        self, state: _State, title: str, samples: Sequence[Sample], prepare: Prepare[Sample]
    ) -> None:
        candidates, logged_at = self.subject.candidates, time.monotonic()
        total = len(samples) * len(candidates)
        with progress_bar() as bar:
            task = bar.add_task(escape(title), total=total, completed=len(state.records))
            for sample in samples[len(state.records) // len(candidates) :]:
                measure = prepare(sample)
                for candidate in candidates[len(state.records) % len(candidates) :]:
                    state.add(measure(candidate))
                    bar.advance(task)
                    if bar.disable and time.monotonic() - logged_at > _LOG_SECONDS:
                        print(f"{title}: {len(state.records)} of {total} runs", file=sys.stderr)
                        logged_at = time.monotonic()
        if os.path.exists(state.path):  # a later sweep may be killed before this one is saved again
            state.save()


def sweep(
    subject: Subject,
    title: str,
    samples: Sequence[Sample],
    prepare: Prepare[Sample],
    settings: Any = None,
    upgrade: Upgrade[Sample] | None = None,
) -> list[list[Record]]:
    """A run with one sweep."""
    with Sweeps(subject) as sweeps:
        return sweeps.run(title, samples, prepare, settings, upgrade)


def column(records: Sequence[Record], name: str) -> list[Any]:
    return [record[name] for record in records]


def report(subject: Subject, measure: str, settings: Record, rows: list[Record], **more: Any) -> Record:
    """Each row gets its size against the full cache's row before it, were that one held at 16 bits."""
    recurrent, at_16_bits = subject.recurrent_bytes, 0.0
    for row in rows:
        if row["policy"] == FULL.name:
            at_16_bits = max(0, row["bytes"] - recurrent) * 2 / subject.model.dtype.itemsize
        row["full_16_bit_bytes"] = round(at_16_bits)
        row["factor"] = factor_of(row["bytes"], at_16_bits, recurrent) if at_16_bits else None
    fields = {"measure": measure, **subject.setup(), "recurrent_bytes": recurrent, "settings": settings}
    return _REPORT.header(fields | {"rows": rows} | more)


def smallest_within(rows: list[Record], tolerance: float) -> list[Record]:
    """For each policy that meets the tolerance, its row with the fewest bytes. The smallest comes first."""
    best: dict[str, Record] = {}
    for row in sorted(rows, key=lambda row: row["bytes"]):
        change = row["change"]
        if change["value"] <= tolerance:
            sure = change["high"] is not None and change["high"] <= tolerance
            found = {name: row[name] for name in ("label", "budget", "bytes", "factor", "change")}
            best.setdefault(row["label"], found | {"interval_within": sure})
    return list(best.values())
