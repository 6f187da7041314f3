"""Runs the Triton kernels: on CUDA, or on the CPU under TRITON_INTERPRET=1.

Triton reads that variable when it is imported, so test_gpu.py runs this file in a process of its own.
"""

import os

import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from tests.kernels.gpu_races import RaceError, watch

import kvprune
import reference
from kvprune.cache import slots as relayout
from kvprune.cache.shape import Shape
from kvprune.kernels import backends, gpu, layout, portable
from kvprune.kernels.gpu import check, launch
from support import assert_close, kept, random_tokens, read, tiny_model

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
DEVICE = torch.device("cpu" if INTERPRETED else "cuda")

pytestmark = pytest.mark.filterwarnings("error::kvprune.errors.KVPruneWarning")


@pytest.fixture(autouse=True)
def watched(monkeypatch):
    if INTERPRETED:
        watch(monkeypatch)


@pytest.fixture
def small_tiles(monkeypatch):
    """So that a few tokens cross the edge of every tile and block."""
    sizes = {"BLOCK": 6, "MANY_ROWS": 16, "COLUMNS": 16, "DEPTH": 16, "SCAN_TILE": 16, "SPAN": 16}
    for name, size in sizes.items():
        monkeypatch.setattr(launch, name, size)


def blank(limits, dim, storage, device, rows=1, calibrated=False):
    """`limits` holds each task's slots, recent window and sinks."""
    shape = Shape(len(limits) // rows, dim, (None,), storage, int(calibrated), calibrated)
    slots = relayout.empty(shape, rows, device)
    slots.table[:, layout.LIMIT :] = limits
    slots.tuning[:] = [(0.9 - 0.2 * task, 0.7 * (task != 1), 0.4) for task in range(len(limits))]
    return relayout.resize(slots, slots.table[:, layout.LIMIT])


def draw(real, heads, group, dim, storage, dtype=torch.float32, softcap=None, window=None):
    generator = torch.Generator().manual_seed(dim)
    rows, length = real.shape
    query, key, value = (
        torch.randn(rows, length, count, dim, generator=generator).to(dtype).transpose(1, 2)
        for count in (heads * group, heads, heads)
    )
    positions = np.where(real, real.cumsum(1) - 1, -1).astype(np.int32)
    stored = layout.encode(key, value, storage)
    return layout.Tokens(query, *stored, positions, 2 * dim**-0.5, softcap, window, None)


def feed(kernel, slots, tokens, splits):
    outputs = []
    for part in np.split(np.arange(sum(splits)), np.cumsum(splits)[:-1]):
        cut = slice(part[0], part[-1] + 1)
        tensors = [None if t is None else t[:, :, cut].to(slots.keys.device) for t in tokens[:4]]
        outputs.append(kernel(slots, layout.Tokens(*tensors, tokens.positions[:, cut].copy(), *tokens[5:])))
    return torch.cat(outputs, 1).cpu()


def assert_same_state(ours, theirs):
    assert ours.table.tolist() == theirs.table.tolist()
    for name, tensor in ours.tensors().items():
        torch.testing.assert_close(tensor.cpu(), getattr(theirs, name), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("rule", "group", "dim", "storage", "softcap", "window"),
    [
        (reference.Rule(6, recent=0.5), 1, 16, torch.float32, None, None),
        (reference.Rule(5, alpha=0.2), 3, 20, torch.bfloat16, 2.0, None),
        (reference.Rule(5, recent=1.0, sinks=2), 2, 7, torch.float16, None, None),
        (reference.Rule(6, alpha=0.9, sinks=1), 4, 24, torch.int8, None, 9),
        (reference.Rule(1), 1, 1, torch.float32, None, None),
    ],
)
def test_equals_the_reference(small_tiles, rule, group, dim, storage, softcap, window):
    tokens = draw(np.ones((1, 15), bool), 1, group, dim, storage, softcap=softcap, window=window)
    recent = max(1, min(int(rule.slots * rule.recent), rule.slots - rule.sinks))
    slots = blank([(rule.slots, recent, rule.sinks)], dim, storage, DEVICE)
    slots.tuning[:, layout.ALPHA] = rule.alpha
    output = feed(launch.attend, slots, tokens, [13, 1, 1])

    scales = torch.ones(1, 1, 15, 2) if tokens.scales is None else tokens.scales
    key, value = tokens.key * scales[..., :1], tokens.value * scales[..., 1:]
    expected, positions = reference.masked_attention(
        tokens.query[0], key[0], value[0], rule, tokens.scaling, softcap, window
    )
    assert_close(output[0], expected, 2e-5)
    assert [sorted(slots.positions.tolist())] == positions


@pytest.mark.parametrize(
    ("storage", "dtype", "group", "dim", "softcap", "window"),
    [(torch.int8, torch.bfloat16, 3, 20, 3.0, None), (torch.float16, torch.float16, 1, 8, None, 6)],
)
def test_calibrated_ragged_and_padded_equals_the_torch_path(storage, dtype, group, dim, softcap, window):
    real = np.array([[1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 1], [0, 0, 0, 1, 1, 0, 1, 1, 0, 1, 1]], bool)
    tokens = draw(real, 2, group, dim, storage, dtype, softcap, window)
    limits = [(5, 2, 1), (2, 1, 0), (3, 1, 0), (6, 2, 1)]
    ours, theirs = (blank(limits, dim, storage, device, 2, True) for device in (DEVICE, torch.device("cpu")))
    output = feed(launch.attend, ours, tokens, [2, 7, 1, 1])
    assert_close(output, feed(portable.attend, theirs, tokens, [11]), 2e-5)
    assert_same_state(ours, theirs)


def test_a_head_longer_than_every_tile(small_tiles):
    tokens = draw(np.ones((1, 57), bool), 2, 2, 12, torch.float32)
    theirs = blank([(37, 4, 1), (9, 2, 0)], 12, torch.float32, torch.device("cpu"), calibrated=True)
    feed(portable.attend, theirs, tokens, [48])
    moved = {name: tensor.to(DEVICE, copy=True) for name, tensor in theirs.tensors().items()}
    ours = layout.Slots(**moved, table=theirs.table.copy(), tuning=theirs.tuning)
    rest = layout.Tokens(*(t[:, :, 48:] for t in tokens[:3]), None, tokens.positions[:, 48:], *tokens[5:])
    assert_close(feed(launch.attend, ours, rest, [8, 1]), feed(portable.attend, theirs, rest, [9]), 2e-5)
    assert_same_state(ours, theirs)


def test_a_tie_evicts_the_oldest_in_blocks_of_one(monkeypatch):
    monkeypatch.setattr(launch, "SCRATCH_BYTES", 1)
    monkeypatch.setattr(launch, "SCAN_TILE", 2)
    tokens = draw(np.ones((1, 8), bool), 1, 1, 4, torch.float32)
    tokens.query.zero_()
    slots = blank([(3, 1, 0)], 4, torch.float32, DEVICE)
    slots.tuning[:, layout.ALPHA] = 0
    feed(launch.attend, slots, tokens, [8])
    assert sorted(slots.positions.tolist()) == [5, 6, 7]


def test_padding_is_never_read():
    tokens = draw(np.array([[0, 1, 0, 1]], bool), 1, 2, 4, torch.float32)
    outputs = [feed(launch.attend, blank([(3, 1, 0)], 4, torch.float32, DEVICE), tokens, [4])]
    for tensor in tokens[:3]:
        tensor[:, :, ::2] = torch.nan
    outputs.append(feed(launch.attend, blank([(3, 1, 0)], 4, torch.float32, DEVICE), tokens, [4]))
    assert torch.equal(*outputs)


def test_a_window_reads_counts_back_only_if_a_limit_has_grown(monkeypatch):
    tokens = draw(np.array([[1] * 7, [0] * 5 + [1] * 2], bool), 1, 1, 4, torch.float32, window=4)
    slots = blank([(2, 1, 0), (4, 1, 0)], 4, torch.float32, DEVICE, rows=2)
    with monkeypatch.context() as patch:
        patch.setattr(layout, "count_used", lambda _: pytest.fail("waited for the device"))
        feed(launch.attend, slots, tokens, [5, 1])
    assert slots.table[:, layout.COUNT].tolist() == [2, 1]

    # Position 2 is stored, and expires as position 6 arrives: the head has room, and yet does not grow.
    slots.positions[:2] = torch.tensor([2, 5])
    slots.table[:, layout.LIMIT] = 4
    slots = relayout.resize(slots, slots.table[:, layout.LIMIT])
    last = layout.Tokens(*(t[:, :, 6:] for t in tokens[:3]), None, tokens.positions[:, 6:], *tokens[5:])
    feed(launch.attend, slots, last, [1])
    assert slots.table[:, layout.COUNT].tolist() == [2, 2]
    assert slots.positions[:4].tolist() == [6, 5, -1, -1]


def test_a_model_equals_the_reference():
    model, tokens = tiny_model("gemma2", sliding_window=6), random_tokens(1, 10)
    expected, positions = reference.run(model, tokens[0], reference.Rule(4, recent=0.5))
    cache = kvprune.PrunedCache(model.to(DEVICE), kvprune.H2O(4), backend="triton")
    assert_close(read(model, cache, tokens.to(DEVICE), [8, 1, 1])[0].cpu(), expected)
    assert kept(cache) == positions
    assert all("gpu" in layer.slots.derived for layer in cache._store.layers)


def test_gates_take_the_torch_path():
    tokens = draw(np.ones((1, 6), bool), 1, 1, 4, torch.float32)
    query, key, value = (tensor.to(DEVICE) for tensor in tokens[:3])
    gates = layout.GateInputs(query, key, torch.full((1,), -100.0, device=DEVICE), 0, 2)
    slots = relayout.empty(Shape(1, 4, (None,), torch.float32, mark_width=4), 1, DEVICE)
    slots.table[:, layout.LIMIT :] = 6, 1, 0
    slots = relayout.resize(slots, np.array([6]))
    kernel = backends.choose("triton", slots.keys, None)
    kernel(slots, tokens._replace(query=query, key=key, value=value, gates=gates))
    assert sorted(slots.positions.tolist()) == [-1, -1, -1, -1, 4, 5]


def test_the_kernels_pass_their_own_check(small_tiles, monkeypatch):
    monkeypatch.setattr(launch, "BLOCK", 3)
    slots = blank([(2, 1, 0)], 8, torch.int8, DEVICE, calibrated=True)
    feed(gpu.attend, slots, draw(np.ones((1, 1), bool), 1, 3, 8, torch.int8), [1])
    assert "gpu" in slots.derived
    assert check.passes.cache_info().misses == 1


@triton.jit
def _reverse(data, BARRIER: tl.constexpr, SIZE: tl.constexpr):
    numbers = tl.load(data + tl.arange(0, SIZE))
    if BARRIER:
        tl.debug_barrier()
    tl.store(data + SIZE - 1 - tl.arange(0, SIZE), numbers)


@pytest.mark.skipif(not INTERPRETED, reason="the watcher lives in the interpreter")
@pytest.mark.parametrize(
    ("programs", "barrier", "size", "complaint"),
    [(1, False, 4, "barrier"), (2, True, 4, "another program"), (1, True, 8, "outside")],
)
def test_the_watcher_sees_faults(programs, barrier, size, complaint):
    _reverse[(1,)](torch.zeros(4), True, 4)
    with pytest.raises(triton.TritonError, match=complaint) as caught:
        _reverse[(programs,)](torch.zeros(4), barrier, size)
    assert isinstance(caught.value.__cause__, RaceError)
