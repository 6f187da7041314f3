"""The Triton backend: its results, when it is chosen, and when it gives way to the torch path."""

import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import torch

from kvprune.backends import Chooser
from kvprune.backends import triton as gpu
from kvprune.backends.torch import TorchBackend
from kvprune.backends.triton import TritonBackend, check
from kvprune.core.codecs import Codec
from kvprune.errors import KVPruneError, KVPruneWarning
from support import assert_passes_in_its_own_process, variant

needs_triton = pytest.mark.skipif(not gpu.installed(), reason="needs the gpu extra")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA or ROCm device")

VARIANT = variant(torch.device("cpu"), Codec(torch.float32), Codec(torch.float32), 2, 8, 4)


@needs_triton
@pytest.mark.parametrize("interpret", ["1", pytest.param("0", marks=needs_gpu)], ids=["interpreter", "gpu"])
def test_the_kernels(interpret):
    assert_passes_in_its_own_process(Path(__file__).with_name("gpu_cases.py"), TRITON_INTERPRET=interpret)


def chosen(name, device, dtype=torch.float16, group=2):
    layer = check.made_up_layer(
        variant(torch.device("cpu"), Codec(dtype), Codec(dtype), group, 8, 4), [3, 3], 1
    )
    layer.device = torch.device(device)
    return Chooser(name)(layer).name


portable = TorchBackend()


@needs_triton
@pytest.mark.parametrize("name", ["auto", "triton"])
def test_a_gpu_gets_the_kernels_if_they_pass_their_check(monkeypatch, name):
    monkeypatch.setattr(check, "passes", lambda variant: variant.group == 2)
    assert chosen(name, "cuda") == "triton"
    assert chosen(name, "cuda", group=3) == "torch"
    assert chosen("torch", "cuda") == "torch"


@needs_triton
@pytest.mark.parametrize("place", [("cuda", torch.float64), ("mps",), ("cpu",)])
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
def test_a_step_is_two_launches_with_no_wait_and_no_upload_after_the_first_layer(monkeypatch):
    """On the meta device tensors have no contents, so reading one back would fail."""
    from kvprune.backends.triton import launch

    kernels = MagicMock()
    for name in ("attend_parts", "join_parts"):
        monkeypatch.setattr(launch, name, kernels)
    kind = VARIANT._replace(device=torch.device("meta"))
    first, second = (check.made_up_layer(kind, counts, 8) for counts in ([3, 3], [5000, 7]))
    step, tokens = check.made_up_step(first, [3], [1]), check.made_up_tokens(kind, 1)
    TritonBackend().attend(first, step, tokens, None)
    kernels.reset_mock()
    monkeypatch.setattr(torch, "from_numpy", None)
    TritonBackend().attend(second, step, tokens, None)
    (heads, parts, _), _ = (call.args[0] for call in kernels.__getitem__.call_args_list)
    assert heads == 2
    assert parts > 10  # the long head is split


@pytest.fixture
def unchecked(monkeypatch):
    monkeypatch.setattr(check, "failures", [])
    pytest.importorskip("triton")
    check.passes.cache_clear()
    yield
    check.passes.cache_clear()


def blurred(_, layer, step, tokens, output):
    """What one TF32 product would give: ten bits of each query's mantissa."""
    query = (tokens.query.view(torch.int32) & ~0x1FFF).view(torch.float32)
    return portable.attend(layer, step, tokens._replace(query=query), output)


def wrong_when_decoding(_, layer, step, tokens, output):
    return portable.attend(layer, step, tokens, output) + 0.01 * (step.longest == 1)


def without_decay(_, layer, step, tokens, output):
    layer.heads.decay.fill_(1)
    return portable.attend(layer, step, tokens, output)


def not_a_number(_, *arguments):
    return portable.attend(*arguments) * torch.nan


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kernel", [blurred, wrong_when_decoding, without_decay, not_a_number])
def test_kernels_that_differ_give_way_with_one_warning(unchecked, monkeypatch, kernel):
    monkeypatch.setattr(TritonBackend, "attend", kernel)
    with pytest.warns(KVPruneWarning, match="differ from the torch path"):
        assert not check.passes(VARIANT)
    assert not check.passes(VARIANT)
    assert len(check.failures) == 1


@pytest.mark.skipif(gpu.interpreting(), reason="the interpreter can run them")
def test_kernels_that_cannot_run_give_way(unchecked):
    with pytest.warns(KVPruneWarning, match="failed to compile or run"):  # no driver takes CPU tensors
        assert not check.passes(VARIANT)


def test_an_old_triton_compiles_nothing(unchecked, monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.2.0+git35c6c7c6")
    monkeypatch.setattr(TritonBackend, "attend", lambda *_: pytest.fail("launched"))
    with pytest.warns(KVPruneWarning, match=r"need Triton 3\.5 or later"):
        assert not check.passes(VARIANT)


@pytest.mark.filterwarnings("error")
def test_running_out_of_memory_is_no_verdict(unchecked, monkeypatch):
    monkeypatch.setattr(TritonBackend, "attend", MagicMock(side_effect=torch.OutOfMemoryError))
    with pytest.raises(torch.OutOfMemoryError):
        check.passes(VARIANT)
    monkeypatch.setattr(TritonBackend, "attend", lambda _, *given: portable.attend(*given))
    assert check.passes(VARIANT)
