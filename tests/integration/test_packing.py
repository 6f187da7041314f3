import pytest
import torch
from transformers.pytorch_utils import Conv1D

import kvprune
from kvprune.integration import packing
from support import assert_close, tiny_model

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")


@pytest.mark.parametrize(("gaining_rows", "packed"), [(128, True), (200, False)])
def test_small_projections_follow_the_layers_of_their_block(monkeypatch, gaining_rows, packed):
    model = tiny_model("llama", intermediate_size=128, vocab_size=200)
    monkeypatch.setattr(packing, "_is_faster", lambda trial, _: gaining_rows in trial[0].layer.weight.shape)
    assert kvprune.pack_weights(model) > 0
    assert ("forward" in vars(model.model.layers[0].self_attn.k_proj)) == packed


@torch.no_grad()
@pytest.mark.parametrize("make", [lambda: torch.nn.Linear(16, 24), lambda: Conv1D(24, 16)])
def test_a_compiled_layer_is_packed_until_its_weights_change(monkeypatch, make):
    monkeypatch.setattr(packing, "_is_faster", lambda *_: True)
    layer, inputs = make(), torch.randn(2, 1, 16)
    kvprune.pack_weights(layer)
    compiled = torch.compile(torch.nn.Sequential(layer), fullgraph=True, backend="aot_eager")
    compiled(inputs)
    for packed in (True, False):
        with torch.profiler.profile() as profile:
            ours = compiled(inputs)
        assert_close(ours, type(layer).forward(layer, inputs))
        assert any("_linear_pointwise" in event.name for event in profile.events()) == packed
        layer.weight.mul_(2)
