"""The core driven with tensors alone, as another engine would."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

import reference
from kvprune import H2O, KVPruneError, Window
from kvprune.backends import Chooser
from kvprune.core import saving
from kvprune.core.cache import KVCache
from kvprune.core.fields import Field, Place, Tensors
from kvprune.core.parts import Scorer, Tokens
from kvprune.core.spec import LayerSpec, ModelSpec
from kvprune.policies.planning import make_plan
from support import ROOT, assert_close

BACKENDS = ["cpu", "torch"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_ragged_batch_equals_the_reference(backend):
    cache = KVCache(make_plan(ModelSpec((LayerSpec(heads=2, dim=16),)), H2O(12, every=4)), Chooser(backend))
    torch.manual_seed(0)
    query, vectors = torch.randn(2, 40, 4, 16), torch.randn(2, 40, 2, 2, 16)  # two sequences
    cache.expect([30, 7])
    outputs = [[], []]
    for lengths in ([30, 7], [1, 20], [0, 1], [9, 12]):  # prefill and decode, mixed
        spans = [slice(seen, seen + count) for seen, count in zip(cache.sequences.seen, lengths, strict=True)]
        ragged = (torch.cat([each[0, spans[0]], each[1, spans[1]]]) for each in (query, vectors))
        chunk = cache.schedule(lengths)
        output = cache.attend(0, chunk, Tokens(*ragged, scaling=0.25))
        cache.finish(chunk)
        for own, part in zip(outputs, output.split(lengths), strict=True):
            own.append(part)
    for index, own in enumerate(outputs):
        given = (each.transpose(0, 1) for each in (query[index], *vectors[index].unbind(2)))
        expected, positions = reference.masked_attention(
            *given, reference.Rule(12, recent=0.5, every=4), 0.25
        )
        assert_close(torch.cat(own), expected)
        assert [cache.positions(0, head, index) for head in range(2)] == positions


def test_the_example_in_the_docs_runs_without_transformers():
    example = (
        (ROOT / "docs" / "internals.md").read_text(encoding="utf-8").split("```python\n")[1].split("```")[0]
    )
    script = f"import sys\nsys.modules['transformers'] = None\n{example}"
    printed = subprocess.check_output([sys.executable, "-c", script], text=True).strip()
    assert f"# {printed}\n" in example


def state_of(cache):
    state = cache.stacks[0].whole.state
    return state.read(state.index(state.first_slots(np.arange(len(state.owned)))))


def feed(cache, lengths, seed, device="cpu"):
    random, total = torch.Generator().manual_seed(seed), sum(lengths)
    query, vectors = (
        torch.randn(total, 2, 16, generator=random),
        torch.randn(total, 2, 2, 16, generator=random),
    )
    output = cache.attend(
        0, chunk := cache.schedule(lengths), Tokens(query.to(device), vectors.to(device), 0.25)
    )
    cache.finish(chunk)
    return query.split(lengths), vectors.split(lengths), output.cpu().split(lengths)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_engine_may_change_the_output_in_place(backend):
    cache = KVCache(make_plan(ModelSpec((LayerSpec(heads=2, dim=16),)), H2O(8, every=4)), Chooser(backend))
    cache.expect([20])
    for lengths in ([20], [1]):
        (output,) = feed(cache, lengths, 0)[2]
        assert not output.mul_(0).any()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_codec_observes_each_early_query_once_but_the_first(backend):
    plan = make_plan(ModelSpec((LayerSpec(heads=2, dim=16),)), H2O(400, every=300), "int4")
    cache, queries = KVCache(plan, Chooser(backend)), []
    cache.expect([300, 300])
    for seed, lengths in enumerate(([1, 7], [1, 1], [250, 0], [1, 1], [20, 3])):
        queries.append(feed(cache, lengths, seed)[0])
    expected = [torch.cat(own)[1:256].square().sum(0) for own in zip(*queries, strict=True)]
    assert torch.allclose(state_of(cache).statistics[:, 1, 0], torch.cat(expected))


def assert_passages_are_attended_to(backend, device="cpu"):
    """Under a window of 30 positions, so that it matters where each of them is."""
    spec = ModelSpec((LayerSpec(heads=2, dim=16, window=30),))
    cache = KVCache(
        make_plan(spec, Window(1, sinks=0), reread=True), Chooser(backend), [torch.device(device)]
    )  # it keeps no other
    cache.expect([4, 2])
    feed(cache, [4, 2], 0, device)
    cache.sequences = cache.sequences._replace(
        **{name: getattr(cache.sequences, name) + 96 for name in ("seen", "residual", "due")}
    )
    positions = np.array([np.arange(0, 100), np.where(np.arange(100) % 3, -1, np.arange(100))])[:, 30:]
    positions[1, -2:] = -1  # which it has not read
    pinned = torch.randn(2, 2, 70, 2, 16, generator=torch.Generator().manual_seed(1))
    for index, own in enumerate(positions):
        vectors = pinned[index][:, own >= 0].transpose(0, 1).to(device)
        cache.bring_back(index, 0, own[own >= 0], [vectors], twice_until=200)
    for seed, lengths in enumerate(([3, 2], [1, 1])):
        first = cache.sequences.seen
        for index, (query, vectors, output) in enumerate(
            zip(*feed(cache, lengths, seed, device), strict=True)
        ):
            for token, position in enumerate(first[index] + np.arange(len(query))):
                seen = (positions[index] > position - 30) & (positions[index] <= position)
                keys, values = torch.cat((pinned[index][:, seen], vectors[token, :, None]), 1).unbind(2)
                weights = (0.25 * query[token, :, None] @ keys.mT).softmax(-1)
                assert_close(output[token], (weights @ values)[:, 0])
    assert cache.positions(0, 1, 1) == [*range(72, 99, 3), 100]
    return cache


@pytest.mark.parametrize("backend", BACKENDS)
def test_passages_carry_their_own_positions_and_are_never_evicted(backend):
    cache = assert_passages_are_attended_to(backend)
    loaded, joined = cache.blank(), cache.blank()
    saving.restore(loaded, {name: each.clone() for name, each in saving.to_tensors(cache).items()}, True)
    joined.expect([5])
    feed(joined, [5], 2)
    joined.extend(cache.clone())
    joined.select(np.array([1, 2]))
    expected = feed(cache, [2, 4], 3)[2]
    for other in (loaded, joined):
        assert_close(feed(other, [2, 4], 3)[2], expected)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_head_that_still_holds_a_token_sees_it_twice_only_for_a_while(backend):
    plan = make_plan(ModelSpec((LayerSpec(heads=2, dim=16),)), H2O(64, recent=0), reread=8)
    cache = KVCache(plan, Chooser(backend))
    cache.expect([100])
    feed(cache, [100], 0)
    first, second = (set(cache.positions(0, head, 0)) for head in range(2))
    wanted, plain = np.array(sorted(first - second)), cache.clone()
    cache.bring_back(0, 0, wanted, [torch.ones(len(wanted), 2, 2, 16)])
    (twice := plain.clone()).bring_back(0, 0, wanted, [torch.ones(len(wanted), 2, 2, 16)], twice_until=101)
    ours, theirs = (feed(each, [2], 1)[2][0][:, 0] for each in (twice, cache.clone()))
    assert torch.isclose(ours, theirs, atol=1e-4).all(1).tolist() == [False, True]
    assert [set(cache.positions(0, head, 0)) for head in range(2)] == [first, first | second]
    assert cache.kept == len(first) + len(first | second)
    for count in (3, 1):
        (ours,), (theirs,) = (feed(each, [count], 1)[2] for each in (cache, plain))
        assert_close(ours[:, 0], theirs[:, 0])
        assert not torch.allclose(ours[:, 1], theirs[:, 1], atol=1e-3)


class Tagging(Scorer):
    """Notes the first number of each token's key."""

    def fields(self, dim):
        return (Field("tag", Place.PAGES | Place.EXACT, torch.float16, (3,)),)

    def read(self, layer, backend, schedule, tokens, output):
        notes = Tensors(tag=tokens.vectors[:, :, 0, :3].half())
        return backend.run(layer, schedule, tokens._replace(notes=notes), output)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_new_field_is_one_line(backend):
    plain = make_plan(ModelSpec((LayerSpec(heads=2, dim=16),)), H2O(20, every=4))
    cache = KVCache(replace(plain, scorer=Tagging()), Chooser(backend))
    cache.expect([50, 9])
    feed(cache, [50, 9], 0)
    cache.extend(cache.clone())
    loaded = cache.blank()
    saving.restore(loaded, saving.to_tensors(cache), True)
    feed(loaded, [1, 30, 0, 5], 1)
    pages = loaded.stacks[0].whole.paged
    held = pages.read(pages.leading(np.arange(8), pages.counts))
    assert len(held.tag) > 100 and torch.equal(held.tag, held.vectors[:, 0, :3].half())
    assert cache.plan.max_bytes(50, 50) - plain.max_bytes(50, 50) >= 2 * 20 * 4


class Oldest(Scorer):
    """Keeps the first tokens, by a field that only pages have, and counts those that go."""

    def fields(self, dim):
        return Field("rank", Place.PAGES), Field("gone", Place.HEADS)

    def entering(self, layer, schedule, tokens):
        first, count = int(schedule.steps[0].flushed[0]), int(schedule.evictions.offered[0])
        return Tensors(rank=-torch.arange(first, first + count).float().expand(2, -1))

    def worth(self, candidates):
        return candidates.field("rank")

    def evicting(self, candidates, verdict):
        candidates.heads.set("gone", candidates.heads.get("gone") + torch.from_numpy(verdict.dropped))


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_backend_honours_a_new_scorer(backend):
    plain = make_plan(ModelSpec((LayerSpec(heads=2, dim=16),)), H2O(8, recent=0, every=4))
    cache = KVCache(replace(plain, scorer=Oldest()), Chooser(backend))
    cache.expect([30])
    feed(cache, [30], 0)
    assert cache.positions(0, 1, 0) == [0, 1, 2, 3, 28, 29]
    assert state_of(cache).gone.tolist() == [24, 24]


def test_what_the_kernels_would_not_notice_is_refused():
    cache = KVCache(make_plan(ModelSpec((LayerSpec(heads=2, dim=16),)), H2O(8)), Chooser())
    cache.expect([5, 5])
    feed(cache, [5, 5], 0)
    short = Tokens(torch.ones(1, 2, 16), torch.ones(1, 2, 2, 16), 1.0)
    for misuse in (
        lambda: cache.expect([5]),
        lambda: cache.extend(cache.blank()),
        lambda: cache.blank().extend(cache),
        lambda: cache.schedule([1]),
        lambda: cache.attend(0, cache.schedule([1, 1]), short),
    ):
        with pytest.raises(KVPruneError):
            misuse()
    assert cache.positions(0, 0, 1) == [0, 1, 2, 3, 4]
