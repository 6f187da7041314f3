"""The file from which an interrupted run goes on."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.files import check_writable
from kvprune.fingerprint import Fingerprint
from kvprune.formats import Format
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.training.optimizer import Optimizer
from kvprune.training.settings import Settings
from kvprune.training.survey import Survey

_FORMAT = Format("checkpoint", 2, checked_from=2, public=True)


class Checkpoint:
    """One run's checkpoint, beside its output. Made before training, it reads what an earlier run left."""

    def __init__(self, output: Path, model: Any, settings: Settings, digest: str) -> None:
        self.path = output.with_name(output.name + ".checkpoint")
        check_writable(self.path)
        self.step: int | None = None  # of the file on disk, if there is one
        self._run = {**asdict(settings), "text": digest}
        self._fingerprint = fingerprint_of(model)
        self._found: dict[str, Tensor] = {}
        if self.path.exists():
            self._read(model)

    def _read(self, model: Any) -> None:
        self._found, fields = _FORMAT.read_tensors(self.path)
        fix = "Repeat that run's command to resume it, or delete the file to start again."
        with _FORMAT.parsing(self.path):
            Fingerprint.from_json(fields["fingerprint"]).require(fingerprint_of(model), str(self.path), fix)
            if changed := [name for name, value in self._run.items() if fields["run"][name] != value]:
                raise KVPruneError(f"{self.path} is from a run with other {', '.join(changed)}. {fix}")
            self.step = int(fields["step"])

    def survey(self, model: Any) -> Survey:
        with _FORMAT.parsing(self.path):
            names = Survey.__dataclass_fields__
            return Survey(**{name: self._found[f"survey.{name}"].to(model.device) for name in names})

    def restore(self, optimizer: Optimizer) -> None:
        with _FORMAT.parsing(self.path):
            optimizer.restore(self._found)
        self._found = {}

    def write(self, step: int, survey: Survey, optimizer: Optimizer) -> None:
        tensors = optimizer.state() | {f"survey.{name}": value for name, value in vars(survey).items()}
        fields = {"step": step, "run": self._run, "fingerprint": self._fingerprint.to_json()}
        _FORMAT.write_tensors(self.path, tensors, fields)
