import pytest
import torch
from transformers.pytorch_utils import Conv1D

import kvprune
from kvprune import packing
from kvprune.native import build
from kvprune.packing.panels import Panels
from support import assert_close, tiny_model


@pytest.fixture
def products(monkeypatch):
    """Packs every layer, and lists the rows of each product that the kernel takes."""
    rows, times = [], Panels.times

    def counted(panels, inputs, bias):
        rows.append(inputs.shape[:-1].numel())
        return times(panels, inputs, bias)

    monkeypatch.setattr(packing, "_is_faster", lambda *_: True)
    monkeypatch.setattr(Panels, "times", counted)
    return rows


@pytest.fixture
def rebuilt():
    build._attempt.cache_clear()
    yield
    build._attempt.cache_clear()


@pytest.mark.parametrize("lanes", [8, 16])
@pytest.mark.parametrize("trained_in", [torch.float32, torch.bfloat16])
def test_panels_equal_torchs_product(lanes, trained_in, rebuilt, monkeypatch):
    monkeypatch.setattr(build, "_FLAGS", [*build._FLAGS, f"-DLANES={lanes}"])
    torch.manual_seed(0)
    for width, depth in ((1, 1), (31, 7), (64, 48), (200, 33)):
        weight, bias = torch.randn(width, depth).to(trained_in).float(), torch.randn(width)
        panels = Panels(weight)
        assert width != 64 or panels.nbytes == weight.numel() * trained_in.itemsize
        for rows in (0, 1, 7, 15, 150):
            inputs = torch.randn(depth, rows).T
            assert_close(panels.times(inputs, bias), inputs @ weight.T + bias)
            assert_close(panels.times(inputs[None], None), inputs[None] @ weight.T)


@torch.no_grad()
def test_input_that_does_not_fit_gets_torchs_error(products):
    kvprune.pack_weights(layer := torch.nn.Linear(16, 24))
    for inputs in (torch.ones(2, 8), torch.ones(2, 16, dtype=torch.float64)):
        with pytest.raises(RuntimeError):
            layer(inputs)
    assert not products


@torch.no_grad()
def test_prompts_stay_with_torch_where_it_is_faster(products, monkeypatch):
    monkeypatch.setattr(packing, "_is_faster", lambda _, rows: rows < 100)
    kvprune.pack_weights(layers := torch.nn.Sequential(torch.nn.Linear(16, 16), torch.nn.Linear(16, 16)))
    layers(torch.ones(100, 16))
    layers(torch.ones(3, 16))
    assert products == [3, 3]


def test_a_failed_build_warns_and_packs_nothing(llama, rebuilt, monkeypatch):
    monkeypatch.setattr(build, "_FLAGS", [*build._FLAGS, "--no-such-flag"])
    with pytest.warns(kvprune.KVPruneWarning, match="stay unpacked"):
        assert kvprune.pack_weights(llama) == 0


@pytest.mark.parametrize(("gaining_rows", "packed"), [(128, True), (200, False)])
def test_small_projections_follow_the_layers_of_their_block(monkeypatch, gaining_rows, packed):
    model = tiny_model("llama", intermediate_size=128, vocab_size=200)
    monkeypatch.setattr(packing, "_is_faster", lambda trial, _: gaining_rows in trial[0].layer.weight.shape)
    assert kvprune.pack_weights(model) > 0
    assert ("forward" in vars(model.model.layers[0].self_attn.k_proj)) == packed


@torch.no_grad()
@pytest.mark.parametrize("make", [lambda: torch.nn.Linear(16, 24), lambda: Conv1D(24, 16)])
def test_a_compiled_layer_is_packed_until_its_weights_change(products, make):
    layer, inputs = make(), torch.randn(2, 1, 16)
    kvprune.pack_weights(layer)
    compiled = torch.compile(torch.nn.Sequential(layer), fullgraph=True, backend="aot_eager")
    compiled(inputs)
    for packed in (True, False):
        products.clear()
        assert_close(compiled(inputs), type(layer).forward(layer, inputs))
        assert products == [2] * packed
        layer.weight.mul_(2)
