"""The Triton backend: its results, when it is chosen, and when it gives way to the torch path."""

import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import torch

from kvprune.backends import Chooser
from kvprune.backends import triton as gpu
from kvprune.backends.torch import TorchBackend
from kvprune.backends.triton import TritonBackend, check, made_up, tiles
from kvprune.core.codecs import Codec, Int4
from kvprune.core.fields import PRIOR
from kvprune.core.parts import Scorer
from kvprune.core.spec import Rope
from kvprune.errors import KVPruneError, KVPruneWarning
from support import assert_passes_in_its_own_process, variant

needs_triton = pytest.mark.skipif(not gpu.installed(), reason="needs the gpu extra")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA or ROCm device")

CPU = torch.device("cpu")
FLOATS = variant(CPU, Codec(torch.float32), Codec(torch.float32), 2, 8, 4, 1, (PRIOR,))
FOUR_BITS = variant(CPU, Int4(), Codec(torch.bfloat16), 4, 128, 32, 1, (PRIOR,), rope=Rope((0.5,) * 64))


@needs_triton
@pytest.mark.parametrize("interpret", ["1", pytest.param("0", marks=needs_gpu)], ids=["interpreter", "gpu"])
@pytest.mark.parametrize("cases", ["gpu_cases.py", "graph_cases.py"])
def test_the_kernels(cases, interpret):
    assert_passes_in_its_own_process(Path(__file__).with_name(cases), TRITON_INTERPRET=interpret)


def layer_of(kind):
    return made_up.layer(kind, [3, 3], [0], 1)


def chosen(name, device, dtype=torch.float16, group=2, dim=8):
    layer = layer_of(variant(CPU, Codec(dtype), Codec(dtype), group, dim, 4))
    layer.device = torch.device(device)
    return Chooser(name)(layer, Scorer()).name


@pytest.fixture(autouse=True)
def an_a100(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))


@needs_triton
@pytest.mark.parametrize("name", ["auto", "triton"])
def test_a_gpu_gets_the_kernels_if_they_pass_their_check(monkeypatch, name):
    monkeypatch.setattr(check, "passes", lambda layer, _: layer.group == 2)
    monkeypatch.setattr(tiles, "target_of", lambda _: tiles.nvidia((8, 0)))
    assert chosen(name, "cuda") == "triton"
    assert chosen(name, "cuda", group=3) == "torch"
    assert chosen("torch", "cuda") == "torch"


@needs_triton
@pytest.mark.parametrize(
    "place", [("cuda", torch.float64), ("cuda", torch.float16, 2, 520), ("mps",), ("cpu",)]
)
def test_what_the_kernels_cannot_run(monkeypatch, place):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    assert chosen("auto", *place) == "torch"
    with pytest.raises(KVPruneError, match=r'cannot run this cache.*backend="auto"'):
        chosen("triton", *place)


def test_without_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert chosen("auto", "cuda") == "torch"
    with pytest.raises(KVPruneError, match=r"\[gpu\]"):
        chosen("triton", "cuda")


@needs_triton
def test_an_older_gpu_gets_the_torch_path(monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 5))
    assert chosen("auto", "cuda") == "torch"
    with pytest.raises(KVPruneError, match=r"compute capability 8\.0"):
        chosen("triton", "cuda")


class Kernels(TorchBackend):
    def __init__(self, layer, scorer):
        super().__init__(scorer)


def passes(kind):
    return check.passes(layer_of(kind), Scorer())


@pytest.fixture
def unchecked(monkeypatch):
    """The torch path stands in for the kernels."""
    pytest.importorskip("triton")
    monkeypatch.setattr(check, "failures", [])
    monkeypatch.setattr(check, "verdicts", {})
    monkeypatch.setattr(check, "TritonBackend", Kernels)


class Blurred(Kernels):
    """What one TF32 product would give: ten bits of each query's mantissa."""

    def attend(self, layer, step, tokens, output):
        query = (tokens.query.view(torch.int32) & ~0x1FFF).view(torch.float32)
        return super().attend(layer, step, tokens._replace(query=query), output)


class WrongWhenDecoding(Kernels):
    def attend(self, layer, step, tokens, output):
        scaling = tokens.scaling * (1.1 if step.longest == 1 else 1)
        return super().attend(layer, step, tokens._replace(scaling=scaling), output)


def with_another(name, value, attend, layer, *arguments):
    field, pages = getattr(layer.state.pool.fields, name), layer.state.table
    former, field[pages] = field[pages], value
    output = attend(layer, *arguments)
    field[pages] = former
    return output


class WithoutDecay(Kernels):
    def attend(self, layer, *arguments):
        return with_another("decay", 1, super().attend, layer, *arguments)


class WithoutPrior(Kernels):
    def attend(self, layer, *arguments):
        return with_another("prior", 0, super().attend, layer, *arguments)


class NotANumber(Kernels):
    def attend(self, *arguments):
        return super().attend(*arguments) * torch.nan


class WrongVictims(Kernels):
    def evict(self, layer, step, entering=None):
        step.stages[0].limits[layer.index][1] += 9
        super().evict(layer, step, entering)


class WronglyRounded(Kernels):
    def encoded(self, layer, offered):
        fields = super().encoded(layer, offered)
        fields.scales *= 1.2
        return fields


WRONG = WrongWhenDecoding, WithoutDecay, WithoutPrior, NotANumber, WrongVictims


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kind", "kernels"),
    [
        *((FLOATS, each) for each in (*WRONG, Blurred)),
        *((FOUR_BITS, each) for each in (*WRONG, WronglyRounded)),
    ],
)
def test_kernels_that_differ_give_way_with_one_warning(unchecked, monkeypatch, kind, kernels):
    monkeypatch.setattr(check, "TritonBackend", kernels)
    with pytest.warns(KVPruneWarning, match="differ from the torch path"):
        assert not passes(kind)
    assert not passes(kind)
    assert len(check.failures) == 1


@pytest.mark.filterwarnings("error")
def test_a_callers_autocast_does_not_fail_the_check(unchecked):
    layer = layer_of(variant(CPU, Int4(), Codec(torch.float16), 2, 16, 4))
    with torch.autocast("cpu"):
        assert check.passes(layer, Scorer())


@pytest.mark.skipif(gpu.interpreting(), reason="the interpreter can run them")
def test_kernels_that_cannot_run_give_way(unchecked, monkeypatch):
    monkeypatch.setattr(check, "TritonBackend", TritonBackend)
    with pytest.warns(KVPruneWarning, match="failed to compile or run"):  # no driver takes CPU tensors
        assert not passes(FLOATS)


def test_an_old_triton_compiles_nothing(unchecked, monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0+git35c6c7c6")
    monkeypatch.setattr(check, "TritonBackend", lambda *_, **__: pytest.fail("launched"))
    with pytest.warns(KVPruneWarning, match=r"need Triton 3\.5 or later"):
        assert not passes(FLOATS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [FLOATS, FOUR_BITS])
def test_running_out_of_memory_is_no_verdict(unchecked, monkeypatch, kind):
    monkeypatch.setattr(check, "TritonBackend", MagicMock(side_effect=torch.OutOfMemoryError))
    with pytest.raises(torch.OutOfMemoryError):
        passes(kind)
    monkeypatch.setattr(check, "TritonBackend", Kernels)
    assert passes(kind)
