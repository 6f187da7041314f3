"""generate() and the server's engine, on Llama 3.1 8B's shape with random weights. It downloads nothing.

python benchmarks/gpu.py prompts steps compiled rows papers engine jobs  # needs a GPU with 80 GB
python benchmarks/gpu.py prompts steps rows papers engine jobs --tiny  # a rehearsal, on any device

Beware of an easy baseline. On an H100 torch gives stock attention to cuDNN, which plans anew for each length,
so stock's steps are timed without it and its prompts with it. The hardest baseline is one recorded CUDA graph
over a full cache with no spare room and no mask.
"""

import argparse
import gc
import statistics
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import torch
from gpu_serving import Served
from made_up import borrowed_profile, now, random_model
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers import AttentionInterface, CompileConfig

from kvprune import A2SF, H2O, Auto, PrunedCache, Window

LLAMA = SimpleNamespace(
    sizes=(128256, 4096, 14336, 32, 32),
    prompts=(8192, 32768, 131072),
    steps=256,  # enough to hold evictions
    rows=100,
    crowded=32768,  # tokens of each of those rows
    memory=56e9,  # of the engine's cache
    jobs=((8192, 64, 128), (128, 1024, 512)),  # tokens of a prompt and of its answer, and rows
)
TINY = SimpleNamespace(
    sizes=(256, 128, 128, 2, 8),
    prompts=(1024, 2048),
    steps=8,
    rows=3,
    crowded=1024,
    memory=4e6,
    jobs=((700, 4, 6), (16, 24, 12)),
)
STEP = "prepare", "attend", "join", "credit"
KERNELS = *STEP, "unpack", "flash", "score", "earn", "choose", "move", "close", "walk"


def seconds(work, times):
    """The median, after one run to warm up."""
    taken = []
    for _ in range(times + 1):
        began = now()
        work()
        taken.append(now() - began)
    return statistics.median(taken[1:])


def kernel_ms(work):
    """The time that the device spends in each of our kernels."""
    with torch.profiler.profile(activities=torch.profiler.supported_activities()) as profile:
        work()
        now()
    return {each.key: each.device_time_total / 1e3 for each in profile.key_averages() if each.key in KERNELS}


def listed(times):
    return (
        ", ".join(f"{name} {times[name]:.2f}" for name in KERNELS if name in times) or "no Triton kernel ran"
    )


@contextmanager
def without_cudnn():
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(True)


class Bench:
    def __init__(self, shape, device):
        self.shape, self.device = shape, device
        self.model = random_model(shape.sizes, device)
        self.policy = Auto(profile=borrowed_profile(self.model))

    def cache(self, **options):
        """What no policy gives, but for the profile."""
        return PrunedCache(self.model, self.policy, reread=True, **options)

    def ids(self, tokens):
        return torch.randint(1, self.model.config.vocab_size, (1, tokens), device=self.device)

    def generate(self, ids, new, **options):
        mask = torch.ones_like(ids)
        return self.model.generate(ids, attention_mask=mask, max_new_tokens=new, do_sample=False, **options)

    def prompt(self, tokens):
        ids, times = self.ids(tokens), 1 if tokens > 40_000 else 3

        def read():
            self.generate(ids, 1, past_key_values=self.cache())

        stock, ours = seconds(lambda: self.generate(ids, 1), times), seconds(read, times)
        print(f"A prompt of {tokens:,}: {ours:.3f} s, stock {stock:.3f} s, ratio {ours / stock:.2f}")
        if tokens <= 40_000:  # the profiler keeps every launch
            print(f"  in ms: {listed(kernel_ms(read))}")

    def step_ms(self, ids, **options):
        """Of the later steps of one generate(). The earlier ones warm up, compile and record."""
        marks, count = [], self.shape.steps

        def mark(tokens, scores):
            if tokens.shape[1] - ids.shape[1] in (count // 2, count // 2 + count):
                marks.append(now())
            return scores

        self.generate(ids, count // 2 + count + 1, logits_processor=[mark], **options)
        return (marks[1] - marks[0]) / count * 1e3

    def graph_ms(self, rows, tokens):
        """A step with no work on the host, over a full cache of noise; for no tokens, without attention."""
        config, on_gpu = self.model.config, self.device.type == "cuda"
        size = config.num_hidden_layers, 2, rows, config.num_key_value_heads, tokens, config.head_dim
        held = torch.empty(size, dtype=torch.bfloat16, device=self.device).normal_()

        def attend(module, query, key, value, *_, **__):
            if not tokens:
                return query.transpose(1, 2), None
            keys, values = held[module.layer_idx]
            keys[:, :, -1:], values[:, :, -1:] = key, value
            with (
                sdpa_kernel(SDPBackend.CUDNN_ATTENTION) if on_gpu and not torch.version.hip else nullcontext()
            ):
                output = torch.nn.functional.scaled_dot_product_attention(
                    query, keys, values, enable_gqa=True
                )
            return output.transpose(1, 2), None

        ids = self.ids(rows).T.contiguous()
        positions = torch.full_like(ids, tokens)

        def step():
            ids.copy_(self.model(ids, position_ids=positions, use_cache=False).logits.argmax(-1))

        AttentionInterface.register("full", attend)
        self.model.set_attn_implementation("full")
        step()
        if on_gpu:
            with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
                step()
        taken = seconds(lambda: [graph.replay() if on_gpu else step() for _ in range(16)], 1)
        self.model.set_attn_implementation("sdpa")
        AttentionInterface.register("full", None)  # which frees the noise
        return taken / 16 * 1e3

    def steps(self, tokens):
        ids = self.ids(tokens)
        with without_cudnn():
            times = {
                "stock": self.step_ms(ids),
                "ours": self.step_ms(ids, past_key_values=self.cache()),
                "ours, graphs=False": self.step_ms(ids, past_key_values=self.cache(graphs=False)),
            }
        times |= {"a full cache in one graph": self.graph_ms(1, tokens), "no attention": self.graph_ms(1, 0)}
        print(
            f"A step at {tokens:,}, in ms: " + "; ".join(f"{name} {each:.1f}" for name, each in times.items())
        )

    def compiled(self, tokens):
        ids = self.ids(tokens)
        with without_cudnn():
            # In chunks, as a static cache builds a mask of length by length.
            static = self.step_ms(ids, cache_implementation="static", prefill_chunk_size=2048)
            ours = self.step_ms(ids, past_key_values=self.cache(), compile_config=CompileConfig())
        vars(self.model).pop("_cache", None)  # generate() keeps the static one
        torch.compiler.reset()
        print(f"A compiled step at {tokens:,}, in ms: the static cache {static:.1f}; ours {ours:.1f}")

    def short(self):
        ids = self.ids(200)
        with without_cudnn():
            stock = seconds(lambda: self.generate(ids, 20), 3)
            ours = seconds(lambda: self.generate(ids, 20, past_key_values=self.cache()), 3)
        print(f"20 tokens after 200: {ours:.3f} s, stock {stock:.3f} s, ratio {ours / stock:.2f}")

    def papers(self, tokens):
        ids = self.ids(tokens)
        stock = seconds(lambda: self.generate(ids, 1), 3)
        for policy in (H2O(0.2), A2SF(0.2), Window(0.2)):

            def read(policy=policy):
                self.generate(ids, 1, past_key_values=PrunedCache(self.model, policy))

            ours, step = seconds(read, 3), self.step_ms(ids, past_key_values=PrunedCache(self.model, policy))
            print(
                f"{type(policy).__name__}(0.2), a prompt of {tokens:,}: {ours:.3f} s, stock {stock:.3f} s, ",
                end="",
            )
            print(f"ratio {ours / stock:.2f}; a step {step:.1f} ms; in ms: {listed(kernel_ms(read))}")

    def engine(self, tokens):
        served, spec = Served(self.model, self.policy, self.shape.memory), self.cache()._core.plan.spec
        ours, none = (served.decoding(tokens, self.shape.steps, pruned) for pruned in (True, False))
        rows = max(1, int(self.shape.memory // spec.stock_bytes(tokens)))
        full = rows / self.graph_ms(rows, tokens) * 1e3
        print(f"  {rows} full in one graph: {full:,.0f} tokens a second")
        print(f"  The default has {ours / full:.1f} times that, and {ours / none:.1f} times --policy none's")

    def rows(self, rows):
        """Beside a full cache of the same bytes."""
        few = self._pruned_rows(rows)
        gc.collect()
        torch.cuda.empty_cache()
        full = self.graph_ms(few, self.shape.crowded)
        print(f"  {few} full in one graph: {full:.1f} ms a step, {few / full * 1e3:,.0f} tokens a second")

    def _pruned_rows(self, rows):
        """Returns how many rows a full cache holds in their bytes."""
        cache, tokens = self.cache(), self.shape.crowded
        ids = self.generate(self.ids(tokens), 1, past_key_values=cache).repeat(rows, 1)
        cache.batch_repeat_interleave(rows)
        ours = self.step_ms(ids, past_key_values=cache)
        print(f"{rows} rows of {tokens:,} in {cache.nbytes / 1e9:.2f} GB: {ours:.1f} ms a step, ", end="")
        print(f"{rows / ours * 1e3:,.0f} tokens a second")

        read, times = bytes_read(cache), kernel_ms(lambda: self.model(ids[:, -1:], past_key_values=cache))
        alone, whole = (sum(times.get(name, np.nan) for name in names) for names in (["attend"], STEP))
        print(f"  `attend` reads {read / 1e9:.2f} GB at {read / alone / 1e9:.2f} TB/s, ", end="")
        print(f"or {read / whole / 1e9:.2f} with the step's other kernels; in ms: {listed(times)}")

        return max(1, round(cache.nbytes / cache._core.plan.spec.stock_bytes(tokens)))


def bytes_read(cache):
    """By `attend` in the next step: keys, values, scales and positions, and nothing of free slots."""
    (stack,), total = cache._core.stacks, 0
    for name in ("paged", "exact"):
        fields = stack.tiers[name].pool.layout.fields
        slot = sum(each.nbytes for each in fields if each.name not in ("scores", "bonus"))
        total += int(stack.filled(name, cache._core.sequences).sum()) * slot
    return total


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "parts", nargs="+", choices=("prompts", "steps", "compiled", "rows", "papers", "engine", "jobs")
    )
    parser.add_argument("--tiny", action="store_true", help="a tiny model and short texts")
    parser.add_argument("--lengths", type=int, nargs="+", help="of the prompts, and before the steps")
    parser.add_argument("--rows", type=int)
    given = parser.parse_args()
    if not (torch.cuda.is_available() or given.tiny):
        parser.error("There is no GPU here. Rehearse with --tiny.")

    shape, device = (
        TINY if given.tiny else LLAMA,
        torch.device("cuda" if torch.cuda.is_available() else "cpu"),
    )
    bench = Bench(shape, device)
    bench.generate(bench.ids(shape.prompts[0]), 2, past_key_values=(cache := bench.cache()))
    backends = ", ".join({each.name for each in cache._core.backends.chosen.values()})
    name = torch.cuda.get_device_name() if device.type == "cuda" else "a CPU"
    print(f"On {name} with torch {torch.__version__}, {cache!r} runs on the {backends} backend")
    del cache
    if "prompts" in given.parts:
        for tokens in given.lengths or shape.prompts:
            bench.prompt(tokens)
    if "steps" in given.parts:
        for tokens in given.lengths or shape.prompts[:2]:
            bench.steps(tokens)
        bench.short()
    if "compiled" in given.parts:
        bench.compiled((given.lengths or shape.prompts[1:])[0])
    if "rows" in given.parts:
        bench.rows(given.rows or shape.rows)
    if "papers" in given.parts:
        bench.papers((given.lengths or shape.prompts)[0])
    if "engine" in given.parts:
        for tokens in given.lengths or shape.prompts[1::-1]:
            bench.engine(tokens)
    if "jobs" in given.parts:
        for job in shape.jobs:
            Served(bench.model, bench.policy, shape.memory).job(*job)


if __name__ == "__main__":
    main()
