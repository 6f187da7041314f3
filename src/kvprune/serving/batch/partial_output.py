"""The answers of an unfinished batch job: a header, and then each record as soon as it exists."""

import json
from pathlib import Path
from typing import Any

from kvprune.errors import KVPruneError
from kvprune.files import atomic_path
from kvprune.formats import Format
from kvprune.serving.batch.records import Record, published
from kvprune.serving.batch.rows import Row

_FORMAT = Format("batch", 1)


class PartialOutput:
    def __init__(self, path: Path, job: dict[str, Any]) -> None:
        """`job` is all that decides the answers. Another job's file is refused and left as it is."""
        self._path, self._job = path, job
        self.records: dict[int, Record] = {}  # by row, so that none can be doubled
        if path.exists():
            self._read()

    def _read(self) -> None:
        first, *lines = self._path.read_bytes().split(b"\n")
        with _FORMAT.parsing(self._path):
            header = json.loads(first)
            _FORMAT.check(header, self._path)
            changed = [name for name, value in self._job.items() if header["job"][name] != value]
        if changed:
            raise KVPruneError(
                f"{self._path} holds answers from a run with another {changed[0]}. Run the same command to "
                "resume it, delete that file to start again, or choose another --output."
            )
        for line in lines:
            try:
                record = json.loads(line)
                self.records[record["row"]] = record
            except (ValueError, LookupError, TypeError):
                continue  # cut short by a crash, so its row is answered again

    def add(self, record: Record) -> None:
        if not self._path.exists():
            with atomic_path(self._path) as temporary:
                temporary.write_text(json.dumps(_FORMAT.header({"job": self._job})), encoding="utf-8")
        # The line break comes first, so that a record never continues one that was cut short.
        with self._path.open("ab") as file:
            file.write(b"\n" + json.dumps(record).encode())
        self.records[record["row"]] = record

    def publish(self, output: Path, rows: list[Row]) -> None:
        """Writes the output whole and in the input's order. Only then does this file go."""
        with atomic_path(output) as temporary, temporary.open("wb") as file:
            for row in rows:
                file.write(json.dumps(published(self.records[row.number], row)).encode() + b"\n")
        self._path.unlink(missing_ok=True)
