"""Calibration from start to end."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.plan import Setting
from kvprune.calibration import probes, replay, search
from kvprune.calibration.gradients import visit_layers
from kvprune.calibration.joint import squared
from kvprune.calibration.probes import Probe
from kvprune.calibration.profile import Profile
from kvprune.errors import KVPruneError, require_int
from kvprune.files import PathLike
from kvprune.integration.architecture import describe, unwrap
from kvprune.integration.dense import dense_attention
from kvprune.integration.fingerprint import fingerprint_of
from kvprune.integration.routing import AttentionCall, Handler
from kvprune.progress import progress_bar

_TEXTS = 8  # half for each round
_REPEATS = 2  # more sequences in each round, with repeated spans
_SHORTEST = 16


def calibrate(
    model: Any, tokenizer: Any = None, texts: Iterable[str] | PathLike | None = None, length: int = 1024
) -> Profile:
    """Measure what each head of a model needs. The model is left as it was.

    Args:
        model: A decoder from `AutoModelForCausalLM`.
        tokenizer: The model's tokenizer. Needed only with `texts`.
        texts: Strings, or the path of a text file, a JSONL file with a "text" field or a folder of them.
            None measures on text that the model writes itself.
        length: Tokens in each measured sequence, at most the model's limit. Longer ones are served too.
    """
    model = unwrap(model)
    require_int("length", length, _SHORTEST)
    found = describe(model)
    length = min(length, found.max_positions or length)
    with torch.inference_mode(False), _evaluating(model), progress_bar() as bar:
        random = torch.Generator().manual_seed(0)
        if texts is None:
            tick = partial(bar.advance, bar.add_task("Sampling text", total=length - 1))
            windows = probes.sample(model, _TEXTS, length, random, tick)
        else:
            windows = probes.windows_of(texts, tokenizer, _TEXTS, length)
        vocabulary = model.get_input_embeddings().weight.shape[0]
        halves = (windows[::2], windows[1::2] if len(windows) > 1 else windows)
        early, late = (_probes(half, vocabulary, random) for half in halves)

        tick = partial(bar.advance, bar.add_task("Measuring heads", total=len(early + late) * found.layers))
        candidates = search.first_candidates(found.layers * found.heads)
        first = _measure(model, early, candidates, 1, dense_attention, tick)
        combined = search.combine(first.costs, length)
        pruned = partial(_attend_pruned, combined, search.pruned_slots(first.costs, length))
        second = _measure(model, late, [candidates[0], combined], 2, pruned, tick)
    curves, settings = search.conclude(first, second, combined, length)
    return Profile(fingerprint_of(model), curves, tuple(settings), (found.heads,) * found.layers)


def _probes(windows: Tensor, vocabulary: int, random: torch.Generator) -> list[Probe]:
    repeats = [probes.with_repeats(windows[i % len(windows)], vocabulary, random) for i in range(_REPEATS)]
    return [Probe(window, None) for window in windows] + repeats


def _heads_of(call: AttentionCall) -> slice:
    return slice(call.layer * call.key.shape[1], (call.layer + 1) * call.key.shape[1])


def _attend_pruned(settings: Sequence[Setting], slots: Sequence[int], call: AttentionCall) -> Tensor:
    return replay.pruned_attention(call, settings[_heads_of(call)], slots[_heads_of(call)])


def _measure(
    model: Any,
    sequences: list[Probe],
    candidates: Sequence[Sequence[Setting]],
    detailed: int,
    attend_to_text: Handler,
    tick: Callable[[], None],
) -> search.Round:
    """The costs of all candidates, and the effects of the first `detailed`."""
    length = len(sequences[0].tokens)
    grid = search.grid_for(length)

    def visit(totals: np.ndarray, details: np.ndarray, call: AttentionCall, gradient: Tensor) -> None:
        heads = _heads_of(call)
        effects = replay.effects(call, gradient, [each[heads] for each in candidates], grid)
        totals[:, heads] += squared(effects)
        details[:, heads] = effects[:detailed]
        tick()

    def measured(group: list[Probe], attend: Handler) -> tuple[np.ndarray, np.ndarray]:
        totals = np.zeros((len(candidates), len(candidates[0]), len(grid)))
        details = np.zeros((detailed, *totals.shape[1:], len(group), length), np.float32)
        for index, probe in enumerate(group):
            visit_layers(model, probe, partial(visit, totals, details[..., index, :]), attend)
            if not np.isfinite(totals).all():
                raise KVPruneError("The model's gradients are not finite. Calibrate in bfloat16 or float32.")
        return totals, details.reshape(*details.shape[:3], -1)

    text = measured([probe for probe in sequences if probe.repeated is None], attend_to_text)
    # A repeat counts only if the model gets it right, so these are always read densely.
    recall = measured([probe for probe in sequences if probe.repeated is not None], dense_attention)
    return search.Round(*map(search.Measured, text, recall))


@contextmanager
def _evaluating(model: torch.nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training
