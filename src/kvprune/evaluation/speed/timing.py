"""Timing a pruned cache beside transformers' own, in turns, so that all meet the same noise."""

import copy
import statistics
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache, StaticCache

from kvprune.api import PrunedCache
from kvprune.errors import FewSlotsWarning
from kvprune.evaluation.sizes import stock_bytes
from kvprune.hf import compiling, dense, routing, versions
from kvprune.hf.layers import attention_modules
from kvprune.policies.base import Policy

DEFAULT, STATIC, PRUNED, LIMIT = "default", "static", "pruned", "no attention"
WIDER = "pruned, equal memory"
_STEPS_A_TURN = 4


def clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def _no_attention(call: routing.AttentionCall) -> Tensor:
    return call.query.transpose(1, 2).contiguous()


def repeated(cache: PrunedCache, rows: int) -> PrunedCache:
    """Its rows over and over. Rows that are only selected twice would share pages, and seem faster for it."""
    cache = copy.deepcopy(cache)
    while cache.batch_size < rows:
        (more := copy.deepcopy(cache)).batch_select_indices(
            torch.arange(min(cache.batch_size, rows - cache.batch_size))
        )
        cache.extend(more)
    cache.trim()
    return cache


@dataclass
class Run:
    """One kind of cache, reading a prompt and then decoding greedily."""

    kind: str
    model: Any
    make_cache: Callable[[], Any]
    cache: Any = None
    latest: Any = None
    compiled: Any = None  # the model for decode steps, if they are compiled
    prompt_seconds: list[float] = field(default_factory=list)
    step_seconds: list[float] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        kind: str,
        model: Any,
        policy: Policy | None,
        storage: str | None,
        longest: int,
        backend: str = "auto",
    ) -> "Run":
        makers = {
            DEFAULT: lambda: DynamicCache(config=model.config),
            STATIC: lambda: StaticCache(config=model.config, max_cache_len=longest),
            PRUNED: lambda: PrunedCache(model, policy, storage=storage, backend=backend),
            LIMIT: lambda: None,
        }
        return cls(kind, model, makers[kind])

    def read(self, prompt: Tensor) -> None:
        self.cache = None  # free the last one first
        self.cache = self.make_cache()
        self.prompt_seconds.append(self._timed(prompt))

    def step(self) -> None:
        self.step_seconds.append(self._timed(self.latest, self.compiled))

    def compile(self) -> None:
        """Only a cache of fixed shapes gains, so the default one stays as it is."""
        if self.kind in (STATIC, PRUNED):
            self.compiled = torch.compile(self.model, mode=compiling.mode_for(self.model))

    def widened(self, nbytes: int) -> "Run":
        """A run with as many copies of these rows as fit in `nbytes`."""
        rows = len(self.latest)
        picked = torch.arange(max(1, nbytes * rows // self.cache_bytes)) % rows
        cache = repeated(self.cache, len(picked))
        return Run(WIDER, self.model, self.make_cache, cache, self.latest[picked], self.compiled)

    @torch.no_grad()
    def _timed(self, tokens: Tensor, compiled: Any = None) -> float:
        with ExitStack() as stack:
            if self.kind == LIMIT:
                stack.enter_context(routing.routable(self.model))
                forward = partial(dense.run, self.model, handler=_no_attention)
            else:
                model = self.model if compiled is None else compiled
                forward = partial(model, **versions.cache_argument(self.model, self.cache))
            start = clock(tokens.device)
            self.latest = forward(tokens, logits_to_keep=1).logits.argmax(-1)
            return clock(tokens.device) - start

    @property
    def cache_bytes(self) -> int:
        if self.cache is None or isinstance(self.cache, PrunedCache):
            return 0 if self.cache is None else self.cache.nbytes
        return stock_bytes(self.cache)

    def attention_seconds(self) -> float:
        """One more step, timing only what lies between each layer's projections: cache and attention."""
        device, marks = self.model.device, []
        stock = self.cache.update

        def update(*args: Any, **kwargs: Any) -> Any:
            marks.append(-clock(device))
            return stock(*args, **kwargs)

        def stop(*_: Any) -> None:
            if marks and marks[-1] < 0:
                marks.append(clock(device))

        with ExitStack() as stack:
            # The first part of an attention module to run after the cache's update is its output projection.
            for module in attention_modules(self.model):
                for part in module.children():
                    stack.enter_context(part.register_forward_pre_hook(stop))
            self.cache.update = update
            stack.callback(delattr, self.cache, "update")
            self._timed(self.latest)
        return sum(marks)


def extra_steps(steps: int) -> int:
    """Decode steps beyond `steps`, which time attention alone."""
    return min(steps, 5)


def compare(
    runs: list[Run],
    prompt: Tensor,
    steps: int,
    repeats: int,
    tick: Callable[[], None],
    equal_memory: bool = False,
) -> dict[str, dict[str, Any]]:
    """Medians for each run, and its mean step. Calls `tick` after each prompt, and once after decoding."""
    for run in runs:  # compiling and first allocations are not timed
        with warnings.catch_warnings(action="ignore", category=FewSlotsWarning):  # not the user's prompt
            run.read(prompt[:, :64])
        run.step()
        run.prompt_seconds, run.step_seconds = [], []
    for _ in range(repeats):
        for run in runs:
            run.read(prompt)
            tick()
    if equal_memory:
        by_kind = {run.kind: run for run in runs}
        runs = [*runs, by_kind[PRUNED].widened(by_kind[DEFAULT].cache_bytes)]
    if any(run.compiled is not None for run in runs):
        for run in runs:  # a new cache or batch size may compile again
            run.step()
            run.step_seconds = []
    for done in range(0, steps, _STEPS_A_TURN):
        for run in runs:
            for _ in range(min(_STEPS_A_TURN, steps - done)):
                run.step()
    held = [run.cache_bytes for run in runs]
    attention = [
        [0 if run.kind == LIMIT else run.attention_seconds() for run in runs]
        for _ in range(extra_steps(steps))
    ]
    tick()
    return {
        run.kind: {
            "batch_size": len(run.latest),
            "prompt_seconds": statistics.median(run.prompt_seconds) if run.prompt_seconds else None,
            "step_seconds": statistics.median(run.step_seconds),
            "mean_step_seconds": statistics.mean(run.step_seconds),  # evictions fall on few steps
            "attention_seconds": statistics.median(alone),
            "tokens_per_second": len(run.latest) / statistics.median(run.step_seconds),
            "cache_bytes": cache_bytes,
        }
        for run, cache_bytes, *alone in zip(runs, held, *attention, strict=True)
    }


def copy_bytes_per_second(device: torch.device) -> float:
    """What a plain copy, too large for any processor cache, reads and writes in a second."""
    source, target = torch.ones((2, 50_000_000), device=device)
    times = []
    for _ in range(5):
        start = clock(device)
        target.copy_(source)
        times.append(clock(device) - start)
    return 2 * source.nbytes / min(times)
