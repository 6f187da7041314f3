"""Policies that rank at a review."""

from dataclasses import dataclass

import pytest
import torch

import kvprune
import reference
from kvprune import KeyDiff, KVPruneError, PrunedCache, SnapKV
from reference import Rule
from support import assert_close, backends_of, kept, random_tokens, read, tiny_model


class Mine(kvprune.Policy):
    def rank(self, review):
        return review.scores * review.values.norm(dim=-1)


def snapkv(positions, keys, values, scores):
    by_position = torch.zeros(int(positions.max()) + 1).index_put_((positions,), scores)
    pooled = torch.nn.functional.avg_pool1d(by_position[None], 7, 1, 3)[0, positions]
    return pooled.masked_fill(positions > positions.max() - 32, torch.inf)


RANKS = {
    Mine: lambda positions, keys, values, scores: scores * values.norm(dim=-1),
    KeyDiff: lambda positions, keys, values, scores: -torch.cosine_similarity(keys, keys.mean(0)[None]),
    SnapKV: snapkv,
}


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("options", [{}, {"every": 8}, {"every": 40}, {"prefill": "dense"}], ids=str)
@pytest.mark.parametrize("kind", RANKS)
def test_equals_the_reference(llama, kind, options, backend):
    tokens, mask = random_tokens(2, 200), torch.ones(2, 200, dtype=torch.bool)
    mask[1, :11] = False
    cache = PrunedCache(llama, kind(90, **options), backend=backend)
    logits = read(llama, cache, tokens, [141, 1, 1, 57], mask)
    assert backends_of(cache) == {backend}
    for row in range(2):
        rule = Rule(90, every=options.get("every", 32), observed=kind.observed, rank=RANKS[kind])
        rule.dense = int(mask[row, :141].sum()) * ("prefill" in options)
        expected, positions = reference.run(llama, tokens[row, mask[row]], rule)
        assert_close(logits[row, mask[row]], expected, 1e-3)
        assert kept(cache, row) == positions


def test_what_a_review_holds():
    reviews = []

    class Watching(kvprune.Policy):
        def rank(self, review):
            reviews.append(review)
            return review.positions.float()

    model = tiny_model("mistral", num_hidden_layers=1, sliding_window=70)
    cache = PrunedCache(model, Watching(80))
    read(model, cache, random_tokens(3, 100))
    assert [int(each.positions.max()) for each in reviews] == [63, 95]
    last = reviews[-1]
    assert isinstance(last, kvprune.Review)
    assert last.keys.shape == last.values.shape == (*last.scores.shape, 16) == (6, 80, 16)
    assert sorted(last.positions[0].tolist()) == [-1] * 11 + list(range(27, 96))  # the window has moved on
    assert not last.keys[last.positions < 0].any()
    assert cache.positions(0, 0) == list(range(48, 100))


def test_the_default_block():
    assert [each.every for each in (Mine(256), SnapKV(0.2), Mine(20), kvprune.H2O(256))] == [32, 32, 10, 1]


def test_a_subclass_orders_its_own_arguments():
    @dataclass(frozen=True)
    class Ordered(kvprune.Policy):
        sinks: int = 0
        alpha: float = 1.0

    assert (Ordered(9, 2, 0.5).sinks, Ordered(9, 2, 0.5).alpha) == (2, 0.5)


@pytest.mark.parametrize("kind", RANKS)
def test_saved_and_loaded(llama, kind, tmp_path):
    tokens, cache = random_tokens(1, 200), PrunedCache(llama, kind(80))
    read(llama, cache, tokens[:, :110])
    cache.save(tmp_path / "cache")
    loaded = PrunedCache.load(tmp_path / "cache", llama, policy=Mine(80) if kind is Mine else None)
    assert torch.equal(read(llama, loaded, tokens[:, 110:]), read(llama, cache, tokens[:, 110:]))


def test_a_rank_of_the_wrong_shape_is_refused(llama):
    class Wrong(kvprune.Policy):
        def rank(self, review):
            return review.keys

    with pytest.raises(KVPruneError, match=r"Wrong\.rank must return a tensor shaped like review\.scores"):
        read(llama, PrunedCache(llama, Wrong(8)), random_tokens(1, 30))
