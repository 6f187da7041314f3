"""Four-bit storage, and budgets that are a factor."""

import pytest
import torch

import kvprune
from kvprune import H2O, Auto, PrunedCache, Window
from kvprune.kernels import codecs
from kvprune.kernels.turning import Rotary, turn
from support import assert_close, kept, random_tokens, read, tiny_model, varied_profile


def rotary(pairs, interleaved=False):
    return Rotary(tuple(1e4 ** (-each / pairs) for each in range(pairs)), interleaved)


@pytest.mark.parametrize(
    ("dim", "turning"),
    [(64, rotary(32)), (80, rotary(10)), (96, rotary(48, True)), (128, None), (20, rotary(4))],
    ids=["whole", "partial", "interleaved", "none", "odd"],
)
@pytest.mark.parametrize("bias", [0, 800])
def test_rounding_is_a_tenth_of_the_signal_whatever_the_bias(dim, turning, bias):
    random = torch.Generator().manual_seed(0)
    signal = torch.randn(2, 2000, 2, dim, generator=random)
    vectors = signal + bias * torch.nn.functional.normalize(
        torch.randn(2, 1, 2, dim, generator=random), dim=-1
    )
    positions = torch.arange(2000).expand(2, -1)
    turn(vectors[:, :, 0], positions[..., None], turning)
    statistics = codecs.fit(vectors[:, :200], positions[:, :200], torch.ones(2, dim), turning, codecs.INT4)
    stored, scales = codecs.encode_fitted(vectors.clone(), positions, statistics, turning, codecs.INT4)
    assert stored.nbytes == vectors.numel() // 2
    error = codecs.decode_fitted(stored, scales, positions, statistics, turning) - vectors
    assert 0.07 < error.square().mean().sqrt() < 0.115
    assert abs((error * signal).mean()) < 2e-3  # nothing is shrunk


def test_a_vectors_largest_number_is_not_clipped():
    mixed = torch.randn(1, 200, 2, 64, generator=torch.Generator().manual_seed(0))
    mixed[..., 5] = 7
    matrix, positions = codecs.hadamard(64, mixed.device), torch.arange(200)[None]
    plain = torch.stack((torch.zeros(1, 2, 64), torch.ones(1, 2, 64)), 1)
    stored = codecs.encode_fitted(mixed @ matrix / 8, positions, plain, None, codecs.INT4)
    assert ((codecs.decode_fitted(*stored, positions, plain, None) @ matrix)[..., 5] > 6.2).all()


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
    tokens, mask = random_tokens(2, 120), torch.ones(2, 120)
    mask[0, :13] = 0
    for policy in (Auto(40, varied_profile(model)), H2O(30), H2O(40, every=8)):
        fused, plain = (PrunedCache(model, policy, storage="int4", backend=name) for name in ("cpu", "torch"))
        logits = read(model, fused, tokens, [50, 1, 2, 67], mask)[0, 13:]
        assert_close(logits, read(model, plain, tokens[:1, 13:], [70] + [1] * 37)[0], 2e-3)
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
        stored = cache._store.layers[0].stored
        slots = stored.positions[: stored.counts[0]].argsort()[:11]
        return stored.pool[slots].clone(), stored.scales[slots].clone()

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


@pytest.mark.parametrize(("factor", "kind"), [("2x", torch.int8), ("10x", codecs.INT4)])
def test_auto_picks_the_bits_and_enable_keeps_them(wide, factor, kind):

    kvprune.enable(wide, Auto(factor, varied_profile(wide)))
    try:
        output = wide.generate(random_tokens(1, 20), max_new_tokens=2, return_dict_in_generate=True)
    finally:
        kvprune.disable(wide)
    assert list(output.values())[-1]._store.layers[0].stored.pool.dtype == kind
