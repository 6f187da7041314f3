"""The benchmark: speed side by side in this process, and peak memory in a fresh process for each cache."""

import platform
import sys
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import nullcontext
from dataclasses import dataclass
from importlib.metadata import version
from multiprocessing import get_context
from typing import Any

import torch

from kvprune import memory
from kvprune.errors import KVPruneError
from kvprune.evaluation.speed import timing
from kvprune.evaluation.speed.resident import peak_resident_bytes
from kvprune.hf.architecture import describe, layer_devices
from kvprune.loading import load_model, one_device
from kvprune.policies.base import Policy
from kvprune.progress import announced, progress_bar


@dataclass(frozen=True)
class Bench:
    model: str
    device: str
    dtype: str
    pack: bool
    policy: Policy | None
    storage: str | None
    batch_size: int
    prompt_tokens: int
    new_tokens: int
    text: str | None  # None for random tokens
    backend: str = "auto"
    compiled: bool = False

    def load(self) -> tuple[Any, torch.Tensor]:
        model, tokenizer = load_model(
            self.model, one_device(self.device), self.dtype, self.batch_size if self.pack else None
        )
        size = (self.batch_size, self.prompt_tokens)
        if self.text is None:
            random = torch.Generator().manual_seed(0)
            return model, torch.randint(
                model.get_input_embeddings().weight.shape[0], size, generator=random
            ).to(model.device)
        tokens = torch.tensor(tokenizer(self.text[: 16 * size[0] * size[1]], verbose=False)["input_ids"])
        return model, tokens[torch.arange(size[0] * size[1]) % len(tokens)].view(size).to(model.device)

    @property
    def longest(self) -> int:
        return self.prompt_tokens + self.new_tokens + timing.extra_steps(self.new_tokens) + self.compiled

    def run_of(self, kind: str, model: Any) -> timing.Run:
        return timing.Run.of(kind, model, self.policy, self.storage, self.longest, self.backend)


def run(
    bench: Bench, baselines: bool, repeats: int, peak_memory: bool, equal_memory: bool = False
) -> dict[str, Any]:
    kinds = [timing.DEFAULT, timing.STATIC] * baselines + [timing.PRUNED] * (bench.policy is not None)
    if not kinds:
        raise KVPruneError("--policy none with --no-baselines leaves nothing to measure. Drop one of them.")
    if equal_memory and len(kinds) < 3:
        raise KVPruneError("--equal-memory needs a policy and the baselines. Drop one of these options.")
    with announced(f"Loading {bench.model}"):
        model, prompt = bench.load()
    _check_fits(bench, model, 2 * baselines + equal_memory)
    runs = [bench.run_of(kind, model) for kind in kinds + [timing.LIMIT] * baselines]
    for each in runs:
        each.make_cache()  # any calibration shows its own progress, so it comes first
        if bench.compiled:
            each.compile()
    if bench.compiled:
        print("Compiling the static and pruned decode steps. This takes minutes...", file=sys.stderr)
    with progress_bar() as bar, announced("Measuring") if bar.disable else nullcontext():
        task = bar.add_task("Measuring", total=repeats * len(runs) + 1 + len(kinds) * peak_memory)
        caches = timing.compare(
            runs, prompt, bench.new_tokens, repeats, lambda: bar.advance(task), equal_memory
        )
        report = {
            "model": bench.model,
            "dtype": str(model.dtype).removeprefix("torch."),
            "policy": repr(bench.policy),
            **{
                name: getattr(bench, name)
                for name in ("storage", "pack", "compiled", "batch_size", "prompt_tokens", "new_tokens")
            },
            "machine": {
                "device": str(model.device),
                "processor": platform.machine(),
                "threads": torch.get_num_threads(),
            },
            "versions": {name: version(name) for name in ("kvprune", "torch", "transformers")},
            "copy_bytes_per_second": timing.copy_bytes_per_second(model.device),
            "caches": caches,
        }
        del model, runs, each
        for kind in kinds if peak_memory else ():
            caches[kind]["peak_memory_bytes"] = peak_bytes(bench, kind)
            bar.advance(task)
    return report


def _check_fits(bench: Bench, model: Any, full_caches: int) -> None:
    found = describe(model)
    if found.max_positions and not found.endless and bench.longest > found.max_positions:
        raise KVPruneError(
            f"The benchmark would reach {bench.longest:,} tokens, past this model's limit of "
            f"{found.max_positions:,} positions. Lower --prompt-tokens or --new-tokens."
        )
    if full_caches:
        memory.require_room(
            full_caches * bench.batch_size * found.dense_bytes(bench.longest, model.dtype),
            layer_devices(model),
        )


def peak_bytes(bench: Bench, kind: str) -> int:
    """The most that a fresh process, or its CUDA device, held: weights, cache and activations."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        try:
            return pool.submit(_run_for_peak, bench, kind).result()
        except BrokenProcessPool:
            raise KVPruneError(
                "A measuring process died, probably for lack of memory. Lower --batch-size."
            ) from None


def _run_for_peak(bench: Bench, kind: str) -> int:
    model, prompt = bench.load()
    measured = bench.run_of(kind, model)
    measured.read(prompt)
    for _ in range(min(bench.new_tokens, 4)):
        measured.step()
    return (
        torch.cuda.max_memory_allocated(model.device)
        if model.device.type == "cuda"
        else peak_resident_bytes()
    )
