"""The answers of an unfinished batch job: a header, and then each record as soon as it exists."""

import json
from pathlib import Path
from typing import Any

from kvprune.errors import KVPruneError
from kvprune.files import atomic_path, make_private, writing
from kvprune.formats import Format
from kvprune.model_files import changed_since
from kvprune.serving.batch.records import Record, published
from kvprune.serving.batch.rows import Row

_FORMAT = Format("batch", 2)


class PartialOutput:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._header: dict[str, dict[str, Any]] = {}
        self.records: dict[int, Record] = {}  # by row, so that none can be doubled
        if path.exists():
            self._read()

    def _read(self) -> None:
        first, *lines = self._path.read_bytes().split(b"\n")
        with _FORMAT.parsing(self._path):
            header = json.loads(first)
            _FORMAT.check(header, self._path)
            self._header = {"job": dict(header["job"]), "contents": dict(header.get("contents", {}))}
        make_private(self._path)
        for line in lines:
            try:
                record = json.loads(line)
                self.records[record["row"]] = record
            except (ValueError, LookupError, TypeError, RecursionError):
                continue  # cut short by a crash, so its row is answered again

    def is_of(self, job: dict[str, Any]) -> bool:
        return bool(self._header) and not self._changed(job)

    def _changed(self, job: dict[str, Any]) -> list[str]:
        return [name for name, value in job.items() if self._header["job"].get(name) != value]

    def require(self, job: dict[str, Any], contents: dict[str, str]) -> None:
        """These two decide the answers. Another job's file is refused and left as it is."""
        if not self._path.exists():
            self._header = {"job": job, "contents": contents}
        elif changed := self._changed(job):
            raise KVPruneError(
                f"{self._path} holds answers from a run with another {changed[0]}. Run the same command to "
                "resume it, delete that file to start again, or choose another --output."
            )
        elif replaced := changed_since(self._header["contents"], contents):
            raise KVPruneError(
                f"{self._path} holds answers from a run with another {replaced}: its files have changed. "
                "Put them back to resume it, delete that file to start again, or choose another --output."
            )

    def add(self, record: Record) -> None:
        if not self._path.exists():
            with atomic_path(self._path) as temporary:
                temporary.write_text(json.dumps(_FORMAT.header(self._header)), encoding="utf-8")
        # The line break comes first, so that a record never continues one that was cut short.
        with writing(self._path), self._path.open("ab") as file:
            file.write(b"\n" + json.dumps(record).encode())
        self.records[record["row"]] = record

    def publish(self, output: Path, rows: list[Row]) -> None:
        """Writes the output whole and in the input's order. Only then does this file go."""
        with atomic_path(output) as temporary, temporary.open("wb") as file:
            for row in rows:
                file.write(json.dumps(published(self.records[row.number], row)).encode() + b"\n")
        self._path.unlink(missing_ok=True)
