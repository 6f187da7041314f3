"""Every backend against the masked reference."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import reference
from kvprune import A2SF, H2O, Auto, KVPruneError, PrunedCache, Window
from reference import Rule
from support import (
    assert_close,
    assert_close_but_for_rounding,
    auto_rules,
    kept,
    random_tokens,
    read,
    tiny_model,
    varied_profile,
)

BACKENDS = ["cpu", "torch"]
CASES = {
    "h2o": (H2O(24), Rule(24, recent=0.5)),
    "a2sf": (A2SF(24), Rule(24, alpha=0.2)),
    "window": (Window(24), Rule(24, recent=1, sinks=4)),
    "in blocks": (H2O(24, every=8), Rule(24, recent=0.5, every=8)),
    "dense prefill": (H2O(24, prefill="dense"), Rule(24, recent=0.5, dense=50)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["gpt2", "smollm2"])
def test_trained_models_equal_the_reference(name, case, request, document):
    model, tokenizer = (request.getfixturevalue(each) for each in (name, f"{name}_tokenizer"))
    tokens = torch.tensor([tokenizer(document[:900]).input_ids[:90]])
    policy, rule = CASES[case]
    logits, positions = reference.run(model, tokens[0], rule)
    for backend, splits in (("cpu", [50, 40]), ("cpu", [50, 1, 1, 3, 35]), ("torch", [50, 1, 39])):
        cache = PrunedCache(model, policy, backend=backend)
        assert_close(read(model, cache, tokens, splits)[0], logits, 2e-3)
        assert kept(cache) == positions


@pytest.mark.parametrize("name", ["gpt2", "smollm2"])
def test_a_large_budget_gives_the_stock_logits(name, request, document):
    model, tokenizer = (request.getfixturevalue(each) for each in (name, f"{name}_tokenizer"))
    tokens = torch.tensor([tokenizer(document[:900]).input_ids[:60]])
    with torch.no_grad():
        stock = model(tokens).logits
    for backend in BACKENDS:
        assert_close(
            read(model, PrunedCache(model, H2O(10**9), backend=backend), tokens, [58, 1, 1]), stock, 2e-3
        )


@st.composite
def splits_of(draw, length):
    ends = sorted({*draw(st.lists(st.integers(1, length), max_size=5)), length})
    return [end - start for start, end in zip([0, *ends], ends, strict=False)]


@settings(max_examples=25)  # for each of four cases
@given(data=st.data())
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["auto", "uniform"])
def test_any_shape_budget_split_and_padding(kind, backend, data):
    draw = data.draw
    heads, group, dim = draw(st.sampled_from([(1, 1, 16), (2, 1, 48), (1, 4, 32), (2, 2, 16), (4, 2, 64)]))
    window = draw(st.sampled_from([None, None, 6, 30]))
    model = tiny_model(
        "mistral",
        num_key_value_heads=heads,
        num_attention_heads=heads * group,
        head_dim=dim,
        sliding_window=window,
    )
    rows, length, slots = draw(st.integers(1, 3)), draw(st.integers(1, 90)), draw(st.integers(1, 70))
    alpha, recent = draw(st.sampled_from([0.0, 0.2, 0.9, 1.0])), draw(st.sampled_from([0.0, 0.3, 1.0]))
    sinks = draw(st.integers(0, min(3, slots - 1)))
    every = draw(st.just(1) | st.integers(1, slots - sinks))
    prefill = draw(st.sampled_from(["streaming", "streaming", "dense"]))
    policy, rule = draw(
        st.sampled_from(
            [
                (
                    A2SF(slots, alpha, recent, every=every, prefill=prefill),
                    Rule(slots, alpha, recent, every=every),
                ),
                (Window(slots, sinks, every=every, prefill=prefill), Rule(slots, 1, 1, sinks, every=every)),
            ]
        )
    )
    if kind == "auto":
        policy = Auto(
            slots, varied_profile(model, slots), every=draw(st.sampled_from([None, every])), prefill=prefill
        )
    seed, splits = draw(st.integers(0, 999)), draw(splits_of(length))
    tokens = random_tokens(rows, length, seed=seed)
    mask = torch.rand(rows, length, generator=torch.Generator().manual_seed(seed)) >= draw(
        st.sampled_from([0, 0.3])
    )
    mask[0, : draw(st.integers(0, length - 1))] = False

    cache = PrunedCache(model, policy, backend=backend)
    logits = read(model, cache, tokens, splits, mask)
    assert logits.isfinite().all()
    for row in mask.any(1).nonzero()[:, 0].tolist():
        prompt = next(int(part.sum()) for part in mask[row].split(splits) if part.any())
        rule.dense = prompt if prefill == "dense" else 0
        rules = auto_rules(model, policy, prompt) if kind == "auto" else rule
        expected, positions = reference.run(model, tokens[row, mask[row]], rules)
        assert_close(logits[row, mask[row]], expected, 1e-3)
        assert kept(cache, row) == positions
        assert sum(len(head) for layer in positions for head in layer) <= 2 * heads * slots


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_tie_evicts_the_oldest(llama, backend):
    for layer in llama.model.layers:
        layer.self_attn.q_proj.weight.data.zero_()  # all weights equal
    cache = PrunedCache(llama, A2SF(4, alpha=0), backend=backend)
    read(llama, cache, random_tokens(1, 20), [17, 1, 1, 1])
    assert cache.positions(0, 0) == [16, 17, 18, 19]


@pytest.mark.parametrize("length", [1, 2, 3, 7, 8, 9])
@pytest.mark.parametrize("slots", [1, 8])
def test_prompts_around_the_budget(llama, slots, length):
    tokens = random_tokens(1, length + 3)
    logits, positions = reference.run(llama, tokens[0], Rule(slots, recent=0.5))
    for backend in BACKENDS:
        cache = PrunedCache(llama, H2O(slots), backend=backend)
        assert_close(read(llama, cache, tokens, [length, 1, 1, 1])[0], logits)
        assert kept(cache) == positions


ROUNDINGS = {
    "bfloat16": lambda t: t.bfloat16().float(),
    "float16": lambda t: t.half().float(),
    "int8": lambda t: t,
    "int4": lambda t: t,
}


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("storage", ROUNDINGS)
def test_storage_types_equal_the_reference_on_rounded_keys(storage, backend):
    model = tiny_model("llama", num_hidden_layers=1)  # a second layer's keys could round the other way
    tokens = random_tokens(1, 60)
    bits = {"int8": 8, "int4": 4}.get(storage)
    rule = Rule(13, recent=0.5, fitted=bits and reference.Fitted(bits, model.model.rotary_emb.inv_freq, 13))
    logits, positions = reference.run(model, tokens[0], rule, ROUNDINGS[storage])
    cache = PrunedCache(model, H2O(13), storage=storage, backend=backend)
    assert_close(read(model, cache, tokens, [40, 1, 2, 17])[0], logits)
    assert kept(cache) == positions


@pytest.mark.parametrize(
    ("family", "sizes", "budget", "options", "prompt"),
    [
        ("llama", {}, "10x", {}, 330),
        ("llama", {"head_dim": 64}, "10x", {"floor": 40}, 20),
        ("llama", {"head_dim": 32}, "6x", {"every": 16, "floor": 60}, 420),
        ("gpt2", {}, "20x", {"floor": 80}, 90),
        ("mistral", {"sliding_window": 150, "head_dim": 32}, "10x", {"floor": 50}, 60),
        ("llama", {}, "3x", {}, 300),
    ],
)
def test_auto_with_a_factor_equals_the_reference(family, sizes, budget, options, prompt):
    """From the model's own precision, through 16 bits, to four or eight with eviction."""
    model, tokens = (
        tiny_model(family, num_hidden_layers=1, max_position_embeddings=1024, **sizes),
        random_tokens(1, 460),
    )
    policy = Auto(budget, varied_profile(model), **options)
    logits, positions = reference.run(
        model, tokens[0], auto_rules(model, policy, prompt, 8 if budget == "3x" else 4)
    )
    assert min(map(len, positions[0])) < (150 if family == "mistral" else 300)
    for backend in BACKENDS:
        cache = PrunedCache(model, policy, backend=backend)
        found = read(model, cache, tokens, [prompt, 1, 1, 448 - prompt] + [1] * 10)[0]
        assert_close_but_for_rounding(found, logits)
        assert kept(cache) == positions


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_large_budget_rounds_its_pages_only_when_it_must(backend):
    model, tokens = (
        tiny_model("llama", num_hidden_layers=1, max_position_embeddings=1024),
        random_tokens(1, 800),
    )
    policy = Auto("10x", varied_profile(model), floor=750)
    rules = auto_rules(model, policy, 200, 4)
    assert 256 < rules(0, 0).fitted.unrounded < 512 < rules(0, 0).fitted.at < 700
    logits = read(
        model, PrunedCache(model, policy, backend=backend), tokens, [200, 55, 1, 1, 255, 128, 128, 32]
    )[0]
    assert_close_but_for_rounding(logits, reference.run(model, tokens[0], rules)[0])


def test_an_odd_head_size_takes_the_torch_path():
    model, tokens = tiny_model("llama", head_dim=12), random_tokens(1, 30)
    assert_close(
        read(model, PrunedCache(model, H2O(9)), tokens)[0],
        reference.run(model, tokens[0], Rule(9, recent=0.5))[0],
    )
    with pytest.raises(ValueError, match="head size 12"):
        read(model, PrunedCache(model, H2O(9), backend="cpu"), tokens)


def test_the_cpu_kernel_refuses_tensors_of_another_device(llama):
    tokens, cache = random_tokens(1, 12), PrunedCache(llama, H2O(8), backend="cpu")
    read(llama, cache, tokens, [12])
    with pytest.raises(KVPruneError, match="moved to another device"):
        llama.to("meta")(tokens[:, :1].to("meta"), past_key_values=cache)
