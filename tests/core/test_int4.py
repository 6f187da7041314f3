"""Four-bit storage, and budgets that are a factor."""

import numpy as np
import pytest
import torch

import kvprune
from kvprune import H2O, Auto, PrunedCache, Window
from kvprune.core.codecs import Frame, Int4, Int8, hadamard
from kvprune.core.device import runs
from kvprune.core.spec import Rope, pairs_of, rotate
from support import (
    assert_close,
    assert_close_but_for_rounding,
    kept,
    random_tokens,
    read,
    tiny_model,
    varied_profile,
)


def rope(pairs, interleaved=False):
    return Rope(tuple(1e4 ** (-each / pairs) for each in range(pairs)), interleaved)


@pytest.mark.parametrize(
    ("dim", "rotation"),
    [(64, rope(32)), (80, rope(10)), (96, rope(48, True)), (128, None), (20, rope(4))],
    ids=["whole", "partial", "interleaved", "none", "odd"],
)
@pytest.mark.parametrize("bias", [0, 800])
def test_rounding_is_a_tenth_of_the_signal_whatever_the_bias(dim, rotation, bias):
    random = torch.Generator().manual_seed(0)
    signal = torch.randn(2, 2000, 2, dim, generator=random)
    direction = torch.randn(2, 1, 2, dim, generator=random)
    if rotation is not None:  # a key's bias may lie in any 16 of RoPE's pairs
        others = torch.randperm(len(rotation.frequencies), generator=random)[16:]
        direction[:, :, 0, pairs_of(rotation, direction.device)[:, others]] = 0
    vectors = signal + bias * torch.nn.functional.normalize(direction, dim=-1)
    frame = Frame(torch.arange(2000).expand(2, -1)[..., None], torch.ones(2, 2, 2, dim), rotation)
    rotate(vectors[:, :, 0], frame.positions, rotation)
    Int4().fit(vectors[:, :200], frame._replace(positions=frame.positions[:, :200]))
    stored = Int4().encode(vectors, lambda: frame)
    assert stored.vectors.nbytes == vectors.numel() // 2
    error = Int4().decode(stored, lambda: frame) - vectors
    assert 0.07 < error.square().mean().sqrt() < 0.115
    assert abs((error * signal).mean()) < 2e-3  # nothing is shrunk


@pytest.mark.parametrize("codec", [Int4(), Int8()], ids=["int4", "int8"])
def test_a_key_follows_a_shift_a_billion_tokens_into_a_stream(codec):
    random, rotation, start = torch.Generator().manual_seed(0), rope(32), 10**9
    vectors, steps = torch.randn(1, 300, 2, 64, generator=random) + 1, torch.arange(300)[None, :, None]
    frame = Frame(start + steps, torch.ones(1, 2, 2, 64), rotation, torch.tensor([[[start - 500]]]))
    codec.fit(vectors, frame)
    stored = codec.encode(vectors, lambda: frame)
    expected = codec.decode(stored, lambda: frame)
    rotate(expected[:, :, 0], torch.tensor([[[-400]]]), rotation)
    assert_close(codec.decode(stored, lambda: frame._replace(shift=frame.shift + 400)), expected, 1e-3)


def test_a_vectors_largest_number_is_not_clipped():
    mixed = torch.randn(1, 200, 2, 64, generator=torch.Generator().manual_seed(0))
    mixed[..., 5] = 7
    matrix = hadamard(64, mixed.device, 64)
    plain = torch.stack((torch.zeros(1, 2, 64), torch.ones(1, 2, 64)), 1)
    frame = Frame(torch.arange(200)[None, :, None], plain, None)
    stored = Int4().encode(mixed @ matrix / 64, lambda: frame)
    assert ((Int4().decode(stored, lambda: frame) @ matrix)[..., 5] > 6.2).all()


SHAPES = {
    "plain": ("llama", {}),
    "80 wide": ("llama", {"head_dim": 80}),
    "96 wide, windowed": ("mistral", {"head_dim": 96, "sliding_window": 50}),
    "partly turned": ("gpt_neox", {}),
    "interleaved": ("cohere", {}),
    "not turned": ("gpt2", {}),
    "endless": ("llama", {"max_position_embeddings": 48}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_backends_splits_and_padding_agree(shape):
    family, sizes = SHAPES[shape]
    model = tiny_model(
        family, num_hidden_layers=1, **sizes
    )  # a second layer's keys could round the other way
    tokens, mask = random_tokens(2, 120, seed=1), torch.ones(2, 120)  # no scale lies between two float16s
    mask[0, :13] = 0
    for policy in (Auto(40, varied_profile(model)), H2O(30), H2O(40, every=8)):
        fused, plain = (PrunedCache(model, policy, storage="int4", backend=name) for name in ("cpu", "torch"))
        logits = read(model, fused, tokens, [50, 1, 2, 67], mask)[0, 13:]
        assert_close_but_for_rounding(logits, read(model, plain, tokens[:1, 13:], [70] + [1] * 37)[0], 0.01)
        assert kept(fused) == kept(plain)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_with_room_for_every_token_only_rounding_is_left(backend):
    model = tiny_model("qwen2", initializer_range=0.1, max_position_embeddings=1024, use_sliding_window=False,
                       layer_types=["full_attention"] * 2)  # fmt: skip
    for layer in model.model.layers:
        layer.self_attn.k_proj.bias.data[[7, 15, 23, 31]] = 300  # on slow channels, as in Qwen2.5
    tokens = random_tokens(1, 600)
    stock = read(model, None, tokens)
    for policy in (Auto(700, varied_profile(model)), H2O(700, every=32)):
        cache = PrunedCache(model, policy, storage="int4", backend=backend)
        error = read(model, cache, tokens) - stock
        assert cache.positions(1, 1) == list(range(600))
        assert 0 < error.std() < 0.1 * stock.std()


def test_an_endless_stream_never_rounds_again():
    model = tiny_model("llama", max_position_embeddings=64)
    cache = PrunedCache(model, Window(24, sinks=12, every=4), storage="int4")

    def first_tokens():
        pages = cache._core.stacks[0].whole.paged
        held = pages.read(pages.leading(np.arange(1), pages.counts[:1]))
        return [each[held.positions.argsort()[:11]] for each in (held.vectors, held.scales)]

    read(model, cache, random_tokens(1, 40))
    before = first_tokens()
    read(model, cache, random_tokens(1, 400))
    assert all(map(torch.equal, first_tokens(), before))

    # And the keys are where an unmoved cache has them.
    tokens, long = random_tokens(1, 200), tiny_model("llama", num_hidden_layers=1)
    short = tiny_model("llama", num_hidden_layers=1, max_position_embeddings=64)
    for each in (short, long):
        each.model.embed_tokens.weight.data[2] = 0  # a first token whose key is nothing, wherever it is
    tokens[0, 0] = 2
    moved, unmoved = (
        read(each, PrunedCache(each, Window(24, sinks=0, every=4), storage="int4"), tokens)
        for each in (short, long)
    )
    assert (moved - unmoved).abs().mean() < 0.01 * unmoved.std()


@pytest.fixture(scope="module")
def wide():
    return tiny_model("llama", head_dim=64, max_position_embeddings=8192)


def stock_bytes(tokens):
    return tokens * 2 * 2 * 2 * 64 * 2


@pytest.mark.parametrize(
    ("factor", "storage"), [(10, None), (20, None), (3, None), (10, "float16"), (4, "int4")]
)
@pytest.mark.parametrize("kind", ["auto", "h2o"])
def test_a_factor_holds_and_grows_with_the_text(wide, kind, factor, storage):
    policy = Auto(f"{factor}x", varied_profile(wide)) if kind == "auto" else H2O(f"{factor}×", every=8)
    cache = PrunedCache(wide, policy, storage=storage)
    promised = cache.max_nbytes(3700, 2400)
    read(wide, cache, random_tokens(1, 2400))
    assert 0.9 * stock_bytes(2400) / factor < cache.nbytes <= stock_bytes(2400) / factor
    for part in random_tokens(1, 1300).split(100, 1):
        read(wide, cache, part)
        assert cache.nbytes <= min(stock_bytes(cache.get_seq_length()) / factor, promised)
    assert cache.nbytes > 0.8 * stock_bytes(3700) / factor


def test_a_short_prompt_loses_nothing(wide):
    tokens, cache = random_tokens(1, 200), PrunedCache(wide, Auto("10x", varied_profile(wide)))
    stock = read(wide, None, tokens)
    assert_close(read(wide, cache, tokens[:, :64], [45] + [1] * 19), stock[:, :64], 0.05)  # 16 bits
    for token in tokens[:, 64:].split(17, 1):
        read(wide, cache, token)
        assert cache.nbytes <= stock_bytes(100)
    assert cache.kept == 4 * 200


@pytest.mark.parametrize(("factor", "kind"), [("2x", Int8()), ("10x", Int4())])
def test_auto_picks_the_bits_and_enable_keeps_them(wide, factor, kind):

    kvprune.enable(wide, Auto(factor, varied_profile(wide)))
    try:
        output = wide.generate(random_tokens(1, 20), max_new_tokens=2, return_dict_in_generate=True)
    finally:
        kvprune.disable(wide)
    assert list(output.values())[-1]._core.plan.storage.paged == kind


def test_a_step_ignores_the_positions_that_a_longer_row_has_left_in_empty_slots():
    model, tokens = tiny_model("llama", max_position_embeddings=1024), random_tokens(2, 602)
    mask = torch.ones(2, 600)
    mask[1, :450] = 0
    logits = []
    for stale in (0, 599):
        cache = PrunedCache(model, H2O(100, every=8), storage="int4", backend="torch")
        read(model, cache, tokens[:, :600], [600], mask)
        cache.batch_select_indices([1])
        pages = cache._core.stacks[0].whole.paged
        empty = np.setdiff1d(np.arange(pages.discard), runs(pages.starts * pages.size, pages.counts))
        assert len(empty)
        pages.pool.fields.positions[pages.index(empty)] = stale
        logits.append(read(model, cache, tokens[1:, 600:], [1, 1]))
    assert torch.equal(*logits)
