"""What the Triton backend asks of a device, in a model: launches, uploads and waits. No kernel runs."""

from collections import Counter

import pytest
import torch
from tests.backends.test_launches import Operations, Reads
from transformers import DynamicCache

from kvprune import A2SF, H2O, Auto, PrunedCache, Window
from kvprune.backends import triton as gpu
from support import random_tokens, tiny_model, varied_profile

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(gpu.interpreting(), reason="the interpreter would run them")

STEP, BLOCK = ["prepare", "attend", "join", "credit"], ["unpack", "flash", "score"]
UPLOAD = torch.ops.aten.lift_fresh.default


@pytest.fixture
def kernels(monkeypatch):
    """The names of those that were launched."""
    launched = []
    monkeypatch.setattr(triton.JITFunction, "run", lambda kernel, *_, **__: launched.append(kernel.__name__))
    return launched


def queues_work(operation):
    name = operation.overloadpacket.__name__
    return operation is UPLOAD or not (operation.is_view or "empty" in name or name == "_unsafe_view")


@torch.no_grad()
def asked(kernels, layers, make_cache, prompt, widths):
    """For each call after the prompt: the kernels, torch's launches and uploads, and its waits."""
    model = tiny_model(
        "llama", num_hidden_layers=layers, head_dim=64, max_position_embeddings=8192
    ).bfloat16()
    model.set_attn_implementation("sdpa")
    cache, calls = make_cache(model), []
    if isinstance(cache, PrunedCache):
        cache._core.choose_backend = gpu.TritonBackend
    for width in (prompt, *widths):
        kernels.clear()
        tokens = random_tokens(2, width)
        with Reads() as reads, Operations() as operations:
            model(tokens, past_key_values=cache, logits_to_keep=1)
        work = Counter({str(each): count for each, count in operations.called.items() if queues_work(each)})
        calls.append((list(kernels), work, operations.waits + reads.waits))
    return calls[1:]


def in_a_layer(kernels, *case):
    """What a second layer adds to each call."""
    for one, two in zip(asked(kernels, 1, *case), asked(kernels, 2, *case), strict=True):
        assert two[2] == one[2]
        yield list((Counter(two[0]) - Counter(one[0])).elements()), two[1] - one[1]


def stock(model):
    return DynamicCache(config=model.config)


def default(model):
    return PrunedCache(model, Auto("10x", varied_profile(model)))


@pytest.mark.parametrize("prompt", [20, 1500], ids=["unrounded", "four bits"])
def test_a_step_is_four_kernels_and_no_upload_after_the_first_layer(kernels, prompt):
    _, (_, theirs) = in_a_layer(kernels, stock, prompt, [1, 1])
    _, (launched, ours) = in_a_layer(kernels, default, prompt, [1, 1])
    assert launched == STEP and str(UPLOAD) not in ours
    assert len(launched) + (ours - theirs).total() <= 5


@pytest.mark.parametrize(
    ("make_cache", "eviction"),
    [
        (
            lambda model: PrunedCache(model, Auto(256, varied_profile(model), every=32), storage="int4"),
            ["earn"],
        ),
        (lambda model: PrunedCache(model, H2O(256, every=32)), []),
    ],
    ids=["auto", "h2o"],
)
def test_one_eviction_serves_all_layers(kernels, make_cache, eviction):
    *_, (usual, few, _), (launched, more, waits) = asked(kernels, 4, make_cache, 1086, [1, 1, 1])
    assert usual == 4 * STEP and launched == [*eviction, "choose", "move", "close", *usual]
    assert len(launched) - len(usual) + more.total() - few.total() <= 10 and not waits


@pytest.mark.parametrize(("policy", "walks"), [(H2O(1638), 2), (A2SF(1638), 2), (Window(1638), 0)])
def test_an_eviction_before_every_token_takes_a_launch_for_each_block(kernels, policy, walks):
    ((launched, ours),) = in_a_layer(kernels, lambda model: PrunedCache(model, policy), 1700, [512])
    assert launched.count("walk") == walks and len(launched) + ours.total() < 250


@pytest.mark.parametrize("reread", [False, True])
def test_a_long_block_and_its_eviction(kernels, reread):
    """Each layer is lent an exact tier for it."""

    def make_cache(model):
        return PrunedCache(model, Auto(512, varied_profile(model)), storage="int4", reread=reread)

    _, (_, theirs) = in_a_layer(kernels, stock, 2048, [256, 256])
    _, (launched, ours) = in_a_layer(kernels, make_cache, 2048, [256, 256])
    assert launched == [*BLOCK, "earn", "choose", "move", "close"]
    assert len(launched) + (ours - theirs).total() <= 15
