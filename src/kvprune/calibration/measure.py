"""Calibration from start to end."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from rich.progress import Progress
from torch import Tensor

from kvprune.calibration import corpus, gradients, search
from kvprune.calibration.effects import Meter, Trial
from kvprune.calibration.probes import Probe, with_repeats
from kvprune.errors import KVPruneError, KVPruneWarning, require_int
from kvprune.files import PathLike
from kvprune.hf.architecture import describe, unwrap
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.policies.auto.curves import Curves
from kvprune.policies.auto.profile import EFFORTS, Profile, Setting
from kvprune.progress import announced, progress_bar

_WINDOWS = {"quick": 2, "thorough": 8}
_SHORTEST = 16

# Calibration wraps the model's layers for a while, which two threads must not do at once.
lock = threading.RLock()


def calibrate(
    model: Any,
    tokenizer: Any = None,
    texts: Iterable[str] | PathLike | None = None,
    length: int = 1024,
    effort: str = "thorough",
) -> Profile:
    """Measure what each head of a model needs. The model is left as it was.

    Args:
        model: A decoder from `AutoModelForCausalLM`.
        tokenizer: The model's tokenizer. Needed with `texts`; otherwise it is looked for beside the weights.
        texts: Strings, or the path of a text file, a JSONL file with a "text" field or a folder of them.
            With None, a thorough calibration measures on text that the model writes itself, and a quick one
            on a text in the package.
        length: Tokens in each measured sequence, at most the model's limit. Longer ones are served too.
        effort: "thorough" also finds each head's best scoring rule. "quick" gives all heads one rule, and
            takes about a tenth of the time.
    """
    model = unwrap(model)
    require_int("length", length, _SHORTEST)
    if effort not in EFFORTS:
        raise KVPruneError(f'effort must be "quick" or "thorough"; got {effort!r}.')
    length = min(length, describe(model).max_positions or length)
    with lock, torch.inference_mode(False), _on_the_host(), _evaluating(model), progress_bar() as bar:
        run = _Run(model, tokenizer, texts, length, effort, bar)
        try:
            curves, settings = run.thorough() if effort == "thorough" else run.quick(gradients.with_gradients)
        except gradients.NoGradient as error:
            reason = str(error)  # and go on outside, so that the failed pass's memory is freed first
        else:
            return Profile(fingerprint_of(model), curves, tuple(settings), run.heads, effort)
        warnings.warn(
            f"Calibrating without gradients, which gives a rougher profile, since they failed: {reason}. "
            "For a better one, calibrate the unquantised model in bfloat16 or float32, and pass its profile.",
            KVPruneWarning,
            stacklevel=2,
        )
        curves, settings = run.quick(gradients.with_noise)
        return Profile(fingerprint_of(model), curves, tuple(settings), run.heads, "quick")


class _Run:
    def __init__(
        self, model: Any, tokenizer: Any, texts: Any, length: int, effort: str, bar: Progress
    ) -> None:
        self.heads = tuple(shape.heads for shape in describe(model).shapes)
        self._model, self._length, self._bar = model, length, bar
        self._random, self._grid = torch.Generator().manual_seed(0), search.grid_for(length)
        self._base = [search.BASE] * sum(self.heads)
        self._vocabulary = corpus.vocabulary_of(model)
        with announced("Preparing text to calibrate on"):
            self._tokenizer = (
                corpus.local_tokenizer(model) if tokenizer is None and texts is None else tokenizer
            )
            self._windows = self._text(texts, effort)

    def _text(self, texts: Any, effort: str) -> Tensor:
        count, length = _WINDOWS[effort], self._length
        if texts is not None:
            return corpus.given_windows(texts, self._tokenizer, count, length)
        if effort == "quick":
            return corpus.bundled_window(self._model, self._tokenizer, length, self._random)
        tick = partial(self._bar.advance, self._bar.add_task("Sampling text", total=count * (length - 1)))
        return corpus.sample(self._model, count, length, self._random, tick)

    def quick(self, walk: gradients.Walk) -> tuple[Curves, list[Setting]]:
        """One text and one sequence with repeats, under one rule. The repeats come first, for the probes."""
        text, repeats = self._probes(self._windows[:1], self._windows[-1:], 1)
        meter, trial = self._meter(walk, 2), Trial([self._base], self._grid, detailed=True)
        with announced("Measuring heads"):
            effects = [meter.measure(probes, [trial])[0].effects[0] for probes in (repeats, text)]
            return search.curves_of(effects[::-1], self._length), meter.with_probes(self._base)

    def thorough(self) -> tuple[Curves, list[Setting]]:
        """The two rounds that `search` describes, each on half of the windows."""
        windows, repeats = self._windows, 2 if self._tokenizer is None else 3
        halves = (windows[::2], windows[1::2] if len(windows) > 1 else windows)
        early, late = (self._probes(half, half, repeats) for half in halves)
        meter = self._meter(gradients.with_gradients, sum(map(len, early + late)))
        with announced("Measuring heads, round 1 of 2"):
            first = self._first_round(meter, early)
        with announced("Measuring heads, round 2 of 2"):
            combined = search.combine(first.costs, self._length)
            trials = [Trial([self._base, combined], self._grid, detailed=True)]
            # A repeat counts only if the model gets it right, so those are always read densely.
            (recall,) = meter.measure(late[1], trials)
            pruned = meter.pruned(combined, search.pruned_slots(first.costs, self._length))
            (text,) = meter.measure(late[0], trials, pruned)
            second = search.Round(*map(search.Measured, text, recall))
            curves, settings = search.conclude(first, second, combined, self._length)
            return curves, meter.with_probes(settings)

    def _first_round(self, meter: Meter, groups: tuple[list[Probe], list[Probe]]) -> search.Round:
        changes = [[setting] * len(self._base) for setting in search.changed_settings()]
        trials = [Trial([self._base], self._grid, True), Trial(changes, search.coarse(self._grid), False)]
        outcomes = [meter.measure(probes, trials) for probes in groups[::-1]][::-1]  # the repeats first
        costs = [search.on_whole_grid(base.costs, changed.costs, self._grid) for base, changed in outcomes]
        return search.Round(search.Measured(*costs), search.Measured(*(base.effects for base, _ in outcomes)))

    def _probes(self, texts: Tensor, fillers: Tensor, repeats: int) -> tuple[list[Probe], list[Probe]]:
        plain = [Probe(window, None) for window in texts]
        repeating = [
            with_repeats(fillers[index % len(fillers)], self._vocabulary, self._tokenizer, self._random)
            for index in range(repeats)
        ]
        if max(probe.tokens.max() for probe in plain + repeating) >= self._vocabulary:
            raise KVPruneError("The text has tokens that the model does not know. Pass its own tokenizer.")
        return plain, repeating

    def _meter(self, walk: gradients.Walk, sequences: int) -> Meter:
        task = self._bar.add_task("Measuring heads", total=sequences * len(describe(self._model).sources))
        tick: Callable[[], None] = partial(self._bar.advance, task)
        return Meter(self._model, self.heads, walk, tick)


def _on_the_host() -> AbstractContextManager[Any]:
    """Heads are measured there, whatever the default device is. Saying so slows every operation."""
    return nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")


@contextmanager
def _evaluating(model: torch.nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training
