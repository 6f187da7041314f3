"""What the torch path asks of a device: how many operations, and how many waits."""

from collections import Counter
from functools import lru_cache
from itertools import product

import pytest
import torch
from tests.plugin.engine import Engine, prepared, prompt_of
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import DynamicCache

from kvprune import H2O, Auto, Learned, PrunedCache
from support import random_gates, random_tokens, tiny_model, varied_profile

# These give the host a value, or have a shape that depends on values.
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "unique", "_unique2", "equal", "is_nonzero"}
READING = {"cpu", "tolist", "__array__"}


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.called, self.waits = Counter(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, result = function.overloadpacket.__name__, function(*args, **kwargs or {})
        self.called[function] += 1
        masks = name.startswith("index") and isinstance(args[1], list | tuple)
        masks = masks and any(each is not None and each.dtype == torch.bool for each in args[1])
        self.waits += name in WAITING or masks or function is torch.ops.aten.repeat_interleave.Tensor
        return result


class Reads(TorchFunctionMode):
    """On a CPU these dispatch nothing, but on a device each waits."""

    waits = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.waits += function.__name__ in READING
        return function(*args, **kwargs or {})


@torch.no_grad()
def counted(model, cache, tokens, width):
    with Reads() as reads, Operations() as operations:
        for part in tokens.split(width, 1):
            mask = torch.ones(len(tokens), cache.get_seq_length() + part.shape[1], dtype=torch.long)
            model(part, cache=cache, attention_mask=mask, logits_to_keep=1)
    operations.waits += reads.waits
    return operations


def beyond_stock(model, policy, prompt, steps, **options):
    """Operations in each layer for a prompt token and for a step, and waits for a step."""
    tokens, layers, figures = random_tokens(1, prompt + steps), model.config.num_hidden_layers, []
    for cache in (PrunedCache(model, policy, backend="torch", **options), DynamicCache(config=model.config)):
        reading = counted(model, cache, tokens[:, :prompt], prompt)
        writing = counted(model, cache, tokens[:, prompt:], 1)
        figures.append((reading.called.total() / prompt / layers, writing.called.total() / steps / layers))
        figures[-1] += (writing.waits / steps,)
    return [ours - stock for ours, stock in zip(*figures, strict=True)]


def like_smollm2(**sizes):
    """Its heads. With a tenth of its layers, what a whole call costs weighs ten times as much."""
    sizes |= {"num_hidden_layers": 3, "num_attention_heads": 9, "num_key_value_heads": 3, "hidden_size": 36}
    model = tiny_model("llama", max_position_embeddings=8192, **sizes)
    model.set_attn_implementation("sdpa")
    return model


@pytest.fixture(scope="module")
def deep():
    return like_smollm2()


def while_rereading(model):
    """The prompt ends in a quote, and the answer copies on, so passages come back for both."""
    text, figures = random_tokens(1, 2028), []
    prompt, answer = torch.cat((text, text[:, 100:120]), 1), text[0, 120:181].tolist()
    ours = PrunedCache(model, Auto("10x", varied_profile(model)), backend="torch", reread=True)
    options = {"attention_mask": torch.ones_like(prompt), "max_new_tokens": 61}
    for cache in (ours, DynamicCache(config=model.config)):
        marks = []

        def copying(tokens, scores, marks=marks):
            marks.append((operations.called.total(), operations.waits + reads.waits))
            return scores.index_fill(1, torch.tensor(answer[len(marks) - 1]), 1e9)

        with Reads() as reads, Operations() as operations:
            model.generate(prompt, cache=cache, logits_processor=[copying], **options)
        (first, early), (last, late) = marks[0], marks[-1]
        figures.append((first / 2048 / 3, (last - first) / 60 / 3, (late - early) / 60))
    assert ours.passages()[-1][1] > 180
    return [own - stock for own, stock in zip(*figures, strict=True)]


@lru_cache
def figures_of(case, dtype):
    if case == "floats":
        return beyond_stock(model := like_smollm2(), Auto(410, varied_profile(model)), 2048, 60)
    model = like_smollm2(head_dim=64).to(dtype)
    if case == "rereading":
        return while_rereading(model)
    return beyond_stock(model, Auto("10x", varied_profile(model)), 2048, 60)


# The limit for a prompt token, the target for a step, and what a step takes while it misses that.
LIMITS = {"floats": (3, 25, 44), "four bits": (5.5, 60, 81), "rereading": (9.5, 73, 98)}
CASES = [("floats", torch.float32), *product(["four bits", "rereading"], [torch.float32, torch.bfloat16])]


@pytest.mark.parametrize(("case", "dtype"), CASES)
def test_auto_launches_a_bounded_number_beyond_stock(case, dtype):
    prompt, step, waits = figures_of(case, dtype)
    assert prompt <= LIMITS[case][0]
    assert step <= LIMITS[case][2]
    assert waits <= 1


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="torch gathers and scatters field by field")
@pytest.mark.parametrize(("case", "dtype"), CASES)
def test_a_step_meets_its_target(case, dtype):
    assert figures_of(case, dtype)[1] <= LIMITS[case][1]


def test_passages_add_few_launches_to_a_step(deep):
    tokens, counts = random_tokens(1, 1060), []
    for reread in (False, True):
        cache = PrunedCache(deep, Auto(410, varied_profile(deep)), backend="torch", reread=reread)
        counted(deep, cache, tokens[:, :1000], 1000)
        assert not reread or cache.reread(tokens[0, 100:116])
        counts.append(counted(deep, cache, tokens[:, 1000:], 1))
    assert counts[1].called.total() - counts[0].called.total() <= 14 * 3 * 60  # in 3 layers and 60 steps


def test_learned_loops_over_no_tokens_and_rarely_waits(tmp_path):
    model = tiny_model("llama", max_position_embeddings=1024)
    prompt, _, waits = beyond_stock(model, Learned(random_gates(model, tmp_path / "gates")), 512, 64)
    assert prompt <= 3
    assert waits <= 1 + 2 / 32  # each layer's counts are read once in 32 steps


def test_the_count_does_not_grow_with_rows_or_heads():
    counts = []
    for rows, heads in ((2, 2), (6, 4)):
        model = tiny_model("llama", num_key_value_heads=heads)
        tokens, mask = random_tokens(rows, 200), torch.ones(rows, 200, dtype=torch.long)
        for row in range(rows):
            mask[row, : 3 * row] = 0  # every row is out of phase
        cache = PrunedCache(model, H2O(40, every=20), backend="torch")
        with torch.no_grad(), Operations() as operations:
            model(tokens, attention_mask=mask, cache=cache)
        counts.append(operations.called.total())
    assert counts[1] == pytest.approx(counts[0], rel=0.02)


def test_a_mixed_step_of_vllm_never_waits_and_launches_no_more_for_more_requests():
    (model, plan, _), launches = prepared("llama", "10x"), []
    for requests in (2, 12):
        engine = Engine(model, plan, "torch")
        for number in range(requests):
            engine.add(str(number), prompt_of(200))
        engine.step(dict.fromkeys(engine.read, 200))
        engine.add("new", prompt_of(180))
        engine.choose, attend = (lambda logits: 0), engine.batch.attend
        reads, operations = Reads(), Operations()

        def counting(*arguments, modes=(reads, operations), attend=attend):
            with modes[0], modes[1]:
                attend(*arguments)

        engine.batch.attend = counting
        engine.step(dict.fromkeys(engine.read, 200))
        assert not reads.waits + operations.waits
        launches.append(operations.called.total())
    assert 0 < launches[1] <= 1.05 * launches[0]
