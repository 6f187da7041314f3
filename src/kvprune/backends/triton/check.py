"""Before the kernels touch a real cache, they must equal the torch path on a made-up one of its kind.

That also compiles them as the real one will need them.
"""

import warnings
from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kvprune.backends import triton
from kvprune.backends.torch import TorchBackend, walk
from kvprune.backends.triton import TritonBackend, made_up, tiles
from kvprune.backends.triton.made_up import Variant
from kvprune.core.device import computing, upload
from kvprune.core.fields import Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Scorer
from kvprune.errors import KVPruneWarning

# The largest error, absolute and relative, in numbers that are mostly near 1.
_IN_FLOAT32 = 2e-4  # rounding stays well below this, and a single TF32 product does not
_IN_16_BITS = 0.2
_ON_AVERAGE = 1 / 20  # of that
_OLDEST_TRITON = (3, 5)  # torch brings its own Triton, whatever our extra asks for
_WALKED = 8  # tokens
_SHIFT, _CPU = 900, torch.device("cpu")

verdicts: dict[Hashable, bool] = {}
failures: list[str] = []  # why kernels have given way in this process


def passes(layer: LayerCache, scorer: Scorer) -> bool:
    if (variant := Variant.of(layer)) not in verdicts:
        kind = f"{variant.schema.codec.name} storage and head size {variant.schema.spec.dim}"
        verdicts[variant] = _passes(
            partial(_find_difference, variant, scorer, layer.index), variant.device, kind
        )
    return verdicts[variant]


def walked(block: walk.Block) -> Tensor:
    """A `Walker`. Its kernel is compiled for each size, and checked on the first block's first tokens."""
    _, _, group, keys = block.logits.shape
    if (kind := (block.logits.device, group, tiles.power_above(keys))) not in verdicts:
        verdicts[kind] = _passes(partial(_walks_otherwise, block), kind[0], "an eviction before every token")
    return (triton.walked if verdicts[kind] else walk.by_token)(block)


def _walks_otherwise(block: walk.Block) -> str | None:
    rules = block.rules.clone()
    rules[:, 1] = rules[:, 1].clamp(max=_WALKED)
    start = block._replace(logits=block.logits[:, :_WALKED], drops=block.drops[:, :_WALKED], rules=rules)
    ours, theirs = (
        walk.Block._make(
            (*(each.clone(memory_format=torch.contiguous_format) for each in start[:-1]), start[-1])
        )
        for _ in range(2)
    )
    real = (torch.arange(ours.drops.shape[1], device=rules.device) < rules[:, 1:2])[..., None, None]
    errors = torch.where(real, triton.walked(ours) - walk.by_token(theirs), 0).abs().amax((1, 2, 3))
    # Rounding may decide between two victims, in a few heads.
    is_same = (errors <= _IN_FLOAT32) & (ours.evicted == theirs.evicted).all(1)
    return None if is_same.float().mean() >= 0.75 else "their victims differ from the torch path's"


def _passes(find_problem: Callable[[], str | None], device: torch.device, kind: str) -> bool:
    try:
        with computing(device), computing(_CPU):  # a caller's autocast would blur the torch path
            problem = _outdated() or find_problem()
    except torch.OutOfMemoryError:
        raise  # no verdict on the kernels, so the next call tries again
    except Exception as error:  # Triton fails in many types: import, C compiler, assembler, driver
        problem = f"they failed to compile or run ({type(error).__name__}: {error})"
    if problem:
        failures.append(f"The Triton kernels are not used on {device} for {kind}: {problem}.")
        advice = 'The slower torch path runs instead; backend="torch" chooses it without this warning.'
        warnings.warn(f"{failures[-1]} {advice}", KVPruneWarning, stacklevel=3)
    return not problem


def _outdated() -> str | None:
    from triton import __version__ as version

    if tuple(map(int, version.split(".")[:2])) >= _OLDEST_TRITON:
        return None
    return f"they need Triton {'.'.join(map(str, _OLDEST_TRITON))} or later, and this is {version}"


def _find_difference(variant: Variant, scorer: Scorer, index: int) -> str | None:
    # A policy's own code is not to see made-up tokens.
    scorer = Scorer() if scorer.kernel_rule((index,)) is None else scorer
    # The torch path runs on the CPU, where a device's TF32 settings cannot blur it.
    sides = (
        (partial(TritonBackend, scorer=scorer), variant),
        (lambda _: TorchBackend(scorer), variant._replace(device=_CPU)),
    )
    is_float32 = variant.dtype == torch.float32 and not variant.schema.codec.fitted
    trials = (
        (_attended, _IN_FLOAT32 if is_float32 else _IN_16_BITS, "attention"),
        (_evicted, _IN_16_BITS, "an eviction"),  # a bonus has approximate sines, and a summary may be rounded
    )
    for trial, tolerance, work in trials:
        ours, theirs = (trial(backend, own, index) for backend, own in sides)
        for name, wanted in theirs.items():
            if not excess(name, ours[name], wanted, tolerance) <= 1:
                return f"their {name} differ from the torch path's after {work}"
    return None


def excess(name: str, ours: Tensor, theirs: Tensor, tolerance: float) -> float:
    """The error, as a share of what rounding is allowed."""
    errors = (ours - theirs).abs()
    if name.endswith(("positions", "expiry", "counts")):
        return 2 * float(errors.max())
    errors /= tolerance * (1 + theirs.abs())
    if name == "paged vectors":  # a number that lies between two levels may round either way
        return float(errors.mean()) / _ON_AVERAGE
    return float(torch.maximum(errors.max(), errors.mean() / _ON_AVERAGE))


def _counts(variant: Variant) -> list[int]:
    return np.resize([tiles.SHORTEST_SPAN + 35, 7, 0], 2 * variant.schema.spec.heads).tolist()


def _attended(make: Callable[[LayerCache], Backend], variant: Variant, index: int) -> dict[str, Tensor]:
    """A shifted block beside a single token, and then a decode step, across the edges of tiles and parts."""
    length = tiles.LONGEST_TILE + 6
    layer = made_up.layer(variant, _counts(variant), [2, 0], length + 3, index)
    backend, block = make(layer), made_up.step(layer, [2, 0], [length, 1], _SHIFT)
    first = backend.attend(layer, block, made_up.tokens(variant, length + 1), None)
    tokens, step = made_up.tokens(variant, 2), made_up.step(layer, [length + 2, 1], [1, 1])
    last = backend.attend(layer, step, tokens._replace(sinks=tokens.query[0, :, 0]), None)
    return {
        "outputs for a block": first.float().cpu(),
        "outputs for a step": last.float().cpu(),
    } | made_up.state(layer)


def _evicted(make: Callable[[LayerCache], Backend], variant: Variant, index: int) -> dict[str, Tensor]:
    """Some heads shrink, and others grow."""
    layer = made_up.layer(variant, _counts(variant), [40, 3], 40, index, room=40)
    # So far apart that a bonus which is rounded otherwise picks no other victim.
    for number, tier in enumerate((layer.paged, layer.exact)):
        ranks = 2 * np.random.default_rng(0).permutation(tier.discard) + number
        scores = upload((ranks * 2.0**10).astype(np.float32), layer.device)
        tier.write(tier.index(np.arange(tier.discard)), Tensors(scores=scores))
    limits = np.array([np.resize(each, layer.spec.heads) for each in ([60, 30], [5, 0], [4])], np.int32)
    make(layer).run(layer, made_up.eviction(layer, [40, 3], limits, _SHIFT), None, None)
    return made_up.state(layer)
