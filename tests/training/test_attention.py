"""The training forward pass against the paper's formulas, against the stock model, and against the cache."""

import math

import pytest
import torch

import kvprune
from kvprune.hf.routing import AttentionCall, routable
from kvprune.policies.learned.gates import Gates
from kvprune.training import attention
from kvprune.training.attention import GatedAttention, Interactions, dense_attention, run, stored
from kvprune.training.sigmoid import alpha_sigmoid
from kvprune.training.warmup import WarmupAttention, token_worth
from support import assert_close, random_gates, random_tokens, read, tiny_model

TOKENS = 32


@pytest.fixture(autouse=True)
def several_blocks(monkeypatch):
    monkeypatch.setattr(attention, "BLOCK", 16)


def random_layer(sets, final=True, window=None, softcap=None, tokens=TOKENS):
    torch.manual_seed(0)
    query, key, value = (torch.randn(1, heads, tokens, 8, requires_grad=True) for heads in (4, 2, 2))
    call = AttentionCall(0, query, key, value, torch.empty(1, tokens, 1), 0.5, softcap, window, 0.0)
    ours = [torch.randn(sets, tokens, 3), torch.randn(sets, tokens, 3), torch.full((sets,), 1.3)]
    return call, Interactions(*(part.requires_grad_() for part in ours), first=2, recent=3, final=final)


def by_the_formulas(call, gates, alpha):
    """The output, keep(k, j) and the mean of keep, with a plain product and no logarithm."""
    z = gates.query @ gates.key.mT / math.sqrt(3) + gates.bias[:, None, None]
    n, j = torch.arange(z.shape[1])[:, None], torch.arange(z.shape[1])
    gate = (z > 0).float() if alpha is None else alpha_sigmoid(z, alpha)
    gate = gate.where((n - j >= gates.recent) & (j >= gates.first), 1)
    seen = (j <= n) & (n - j < (call.window or 1000))
    keep = (gate.cumprod(1) if gates.final else gate) * seen
    logits = call.query[0] @ call.key[0].repeat_interleave(2, 0).mT * call.scaling
    if call.softcap:
        logits = call.softcap * torch.tanh(logits / call.softcap)
    weights = logits.exp() * keep.repeat_interleave(4 // len(keep), 0)
    output = weights / weights.sum(-1, keepdim=True) @ call.value[0].repeat_interleave(2, 0)
    return output.transpose(0, 1)[None], keep, keep[:, seen & (j < n)].mean()


@pytest.mark.parametrize("alpha", [1, 1.5, 3, 8, None])
@pytest.mark.parametrize(
    "layer", [{"sets": 2}, {"sets": 1, "window": 20, "softcap": 2}, {"sets": 2, "final": False, "tokens": 37}]
)
def test_output_sparsity_loss_and_gradients_follow_the_formulas(alpha, layer):
    call, gates = random_layer(**layer)
    gated = GatedAttention(lambda *_: gates, alpha)
    output = gated(call)
    expected, _, mean_keep = by_the_formulas(call, gates, alpha)
    assert 0.05 < mean_keep < 0.95
    assert_close(output, expected, 1e-5)
    assert_close(gated.tally.mean_keep, mean_keep, 1e-5)
    last = by_the_formulas(call, gates, None)[1][:, -1, -(call.window or 1000) :]
    assert_close(gated.tally.kept_last, last.mean(), 1e-6)
    inputs = [call.query, call.key, call.value, *([gates.query, gates.key, gates.bias] if alpha else [])]
    ours = torch.autograd.grad(output.square().mean() + gated.tally.mean_keep, inputs)
    theirs = torch.autograd.grad(expected.square().mean() + mean_keep, inputs)
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize("family", ["gpt2", "llama", "gemma2"])
@torch.no_grad()
def test_the_teacher_is_the_stock_model(family):
    model, window = tiny_model(family), random_tokens(1, 50)
    with routable(model):
        logits = run(model, window, dense_attention)
    assert_close(logits, model(window).logits[0])


@pytest.mark.parametrize(("family", "sets"), [("gpt2", 4), ("gpt2", 1), ("llama", 2), ("gemma2", 1)])
@torch.no_grad()
def test_inference_equals_the_training_pass_with_hard_gates(family, sets, tmp_path):
    model, window = tiny_model(family), random_tokens(1, 90)
    path = random_gates(model, tmp_path / "gates.safetensors", sets)
    gated = GatedAttention(stored(Gates.load(path)), alpha=None)
    with routable(model):
        logits = run(model, window, gated)
    assert 0.2 < gated.tally.kept_last < 0.9
    cache = kvprune.PrunedCache(model, kvprune.Learned(path))
    assert_close(read(model, cache, window, [50, 1, 1, 30, *[1] * 8])[0], logits)


def test_a_tokens_worth_is_the_damage_that_dropping_it_adds():
    torch.manual_seed(0)
    weights, value = torch.randn(2, 3, 9).softmax(-1).double(), torch.randn(2, 9, 4).double()
    mask = (torch.rand(2, 3, 9) < 0.5).double().index_fill(2, torch.tensor([0, 1]), 1)

    def damage(mask):
        kept = weights * mask
        return ((kept / kept.sum(-1, keepdim=True) - weights) @ value).square().sum(-1) / 2

    worth, found = token_worth(weights, value, mask)
    assert_close(found, damage(mask), 1e-7)
    for key in torch.arange(9):
        assert_close(
            worth[..., key], damage(mask.index_fill(2, key, 0)) - damage(mask.index_fill(2, key, 1)), 1e-6
        )


@pytest.mark.parametrize("final", [True, False])
@pytest.mark.parametrize(("gamma", "sign"), [(0, -1), (1e4, 1)])
def test_the_warmup_opens_gates_when_slots_are_free_and_shuts_them_when_dear(gamma, sign, final):
    call, gates = random_layer(sets=2, final=final)
    call = call._replace(query=call.query.detach(), key=call.key.detach(), value=call.value.detach())
    warmup = WarmupAttention(lambda *_: gates, torch.eye(8).expand(1, 4, 8, 8), gamma, seed=0)
    with torch.no_grad():
        assert_close(warmup(call), dense_attention(call))
    assert_close(warmup.tally.kept_last, by_the_formulas(call, gates, None)[1][:, -1].mean())
    warmup.surrogate.backward()
    assert (gates.bias.grad.sign() == sign).all()
