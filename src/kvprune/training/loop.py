"""A training run, from windows of tokens to a file of gates."""

import shutil
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from kvprune.errors import KVPruneError, KVPruneWarning, require_int
from kvprune.files import PathLike, check_writable
from kvprune.hf.architecture import describe
from kvprune.hf.routing import routable
from kvprune.policies.learned.gates import Gates
from kvprune.training.checkpoint import Checkpoint
from kvprune.training.data import Corpus
from kvprune.training.objective import Cost, Validation, gated_cost, validate, warmup_cost
from kvprune.training.optimizer import Optimizer
from kvprune.training.parameters import TrainableGates
from kvprune.training.processes import Processes
from kvprune.training.settings import Settings
from kvprune.training.sigmoid import cosine_alpha
from kvprune.training.survey import WINDOWS, Survey, survey

GATES_IN_FOLDER = "gates.safetensors"
_TOLERATED_MISS = 0.05


@dataclass(frozen=True)
class Step:
    done: int
    loss: float
    sparsity: float  # of hard gates, at the last token of this step's windows
    gamma: float
    validation: Validation | None


def train(
    model: Any,
    windows: Tensor,
    output: PathLike,
    settings: Settings,
    *,
    tokenizer: Any = None,
    save_every: int = 20,
    validate_every: int = 200,
    report: Callable[[Step], None] = lambda step: None,
) -> Validation:
    """Train on `windows` [count, length], going on from the checkpoint beside `output` if there is one.

    `output` becomes a file of gates; with `all_weights`, a folder that also holds the model and tokenizer.
    Gates that are not final are only measured, and nothing is written.
    """
    require_int("--save-every", save_every, 1)
    require_int("--validate-every", validate_every, 1)
    output = Path(output).resolve()
    _check(model, windows, output, settings)
    processes = Processes(model)
    settings = replace(settings, batch=settings.batch or processes.count)
    corpus = Corpus(windows, settings)
    checkpoint = Checkpoint(output, model, settings, corpus.digest)
    if not processes.agree(-1 if checkpoint.step is None else checkpoint.step, model.device):
        raise KVPruneError(f"The processes find different checkpoints at {checkpoint.path}. Copy it to all.")
    with routable(model), _trainable(model, settings.all_weights), torch.enable_grad():
        run = _Run(model, corpus, settings, processes, checkpoint)
        for step in range(checkpoint.step or 0, settings.total_steps):
            loss, kept = run.measure(step)
            # Only now is it known that the state before this step is a good one.
            if step % save_every == 0 or step == settings.warmup_steps:
                run.save(step)
            run.optimizer.update(step, kept)
            done = step + 1
            due = done % validate_every == 0 or done == settings.total_steps
            validation = run.validate(done) if due else None
            if processes.leads:
                report(Step(done, loss, 1 - kept, run.optimizer.gamma, validation))
    assert validation is not None
    if processes.leads:
        if settings.final:
            record = {**asdict(settings), "text_sha256": corpus.digest, "validation": asdict(validation)}
            _write(
                run.gates.export(model, record), output, model if settings.all_weights else None, tokenizer
            )
        checkpoint.path.unlink(missing_ok=True)
        if settings.target is not None and validation.sparsity < settings.target - _TOLERATED_MISS:
            warnings.warn(
                f"The gates prune {validation.sparsity:.0%} of held-out text, short of the target of "
                f"{settings.target:.0%}. Train with more --warmup-steps.",
                KVPruneWarning,
                stacklevel=2,
            )
    return validation


class _Run:
    def __init__(
        self, model: Any, corpus: Corpus, settings: Settings, processes: Processes, checkpoint: Checkpoint
    ) -> None:
        self._model = model
        self._corpus = corpus
        self._settings = settings
        self._processes = processes
        self._checkpoint = checkpoint
        resumed = checkpoint.step is not None
        self._survey = checkpoint.survey(model) if resumed else self._new_survey()
        sets = 1 if settings.shared else describe(model).heads
        self.gates = TrainableGates(self._survey, sets, settings)
        self.optimizer = Optimizer(self.gates, [p for p in model.parameters() if p.requires_grad], settings)
        if resumed:
            checkpoint.restore(self.optimizer)

    def _window(self, number: int) -> Tensor:
        return self._corpus.window(number).to(self._model.device)

    def _new_survey(self) -> Survey:
        found = survey(self._model, [self._window(number) for number in range(WINDOWS)], self._settings.seed)
        for tensor in vars(found).values():
            self._processes.copy_leader(tensor)  # GPUs do not agree to the last bit
        return found

    def _cost(self, step: int, number: int) -> Cost:
        settings, gamma, window = self._settings, self.optimizer.gamma, self._window(number)
        if step < settings.warmup_steps:
            return warmup_cost(self._model, window, self.gates, self._survey.sensitivity, gamma, number)
        alpha = cosine_alpha(step / max(1, settings.total_steps - 1))
        return gated_cost(self._model, window, self.gates, alpha, gamma, distil=not settings.all_weights)

    def measure(self, step: int) -> tuple[float, float]:
        """Leaves the batch's mean gradient on the parameters. Returns its loss and the share that it kept."""
        batch = self._settings.batch or 1
        total = torch.zeros(2, device=self._model.device)
        for row in self._processes.share(batch):
            cost = self._cost(step, step * batch + row)
            (cost.objective / batch).backward()
            total += torch.stack([cost.loss, cost.kept]) / batch
        total = self._processes.sum(total)
        finite = total.isfinite().all()
        warming = step < self._settings.warmup_steps
        for parameter in self.gates.parameters() if warming else self.optimizer.parameters:
            own = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            parameter.grad = self._processes.sum(own)
            finite &= parameter.grad.sum().isfinite()
        self._require_finite(bool(finite), step + 1)
        loss, kept = total.tolist()
        return loss, kept

    def validate(self, done: int) -> Validation:
        validation = validate(self._model, self._corpus.validation, self.gates, self._processes)
        figures = [torch.tensor(validation.perplexity), *self.gates.parameters()]
        self._require_finite(all(figure.isfinite().all() for figure in figures), done)
        return validation

    def save(self, step: int) -> None:
        if self._processes.leads and step != self._checkpoint.step:
            self._checkpoint.write(step, self._survey, self.optimizer)
        self._checkpoint.step = step

    def _require_finite(self, finite: bool, step: int) -> None:
        if finite:
            return
        saved = self._checkpoint
        kept = (
            "" if saved.step is None else f" The last good checkpoint, of step {saved.step}, is {saved.path}."
        )
        raise KVPruneError(
            f"The loss or its gradient stopped being finite at step {step}.{kept} "
            "Use --dtype float32, or start again with a lower --rate or --model-rate."
        )


def _check(model: Any, windows: Tensor, output: Path, settings: Settings) -> None:
    limit = describe(model).max_positions
    if limit and settings.length > limit:
        raise KVPruneError(f"--length is {settings.length}, but the model has {limit} positions. Lower it.")
    if len(windows) and windows.max() >= model.get_input_embeddings().num_embeddings:
        raise KVPruneError("The text has tokens that the model does not know. Use the model's own tokenizer.")
    if not settings.all_weights:
        check_writable(output)
    elif model.dtype != torch.float32:
        raise KVPruneError(f"Updates are lost to rounding in {model.dtype}. Add --dtype float32.")
    elif output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise KVPruneError(f"--all-weights writes a folder, and {output} is in the way. Name a new one.")


@contextmanager
def _trainable(model: Any, all_weights: bool) -> Iterator[None]:
    """Dropout stays off, so that a run does not depend on how it is shared out or interrupted."""
    training, wanted = model.training, [parameter.requires_grad for parameter in model.parameters()]
    model.eval().requires_grad_(all_weights).zero_grad()
    try:
        yield
    finally:
        model.train(training).zero_grad()
        for parameter, flag in zip(model.parameters(), wanted, strict=True):
            parameter.requires_grad_(flag)


def _write(gates: Gates, output: Path, model: Any, tokenizer: Any) -> None:
    if model is None:
        gates.save(output)
        return
    temporary = output.with_name(f".{output.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        gates.save(temporary / GATES_IN_FOLDER)
        model.save_pretrained(temporary)
        if tokenizer is not None:
            tokenizer.save_pretrained(temporary)
        if output.exists():
            output.rmdir()
        temporary.rename(output)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
