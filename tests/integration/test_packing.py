import pytest
import torch

import kvprune
from kvprune.integration import packing
from support import tiny_model

pytestmark = pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs oneDNN")


@pytest.mark.parametrize(("gaining_rows", "packed"), [(128, True), (200, False)])
def test_small_projections_follow_the_layers_of_their_block(monkeypatch, gaining_rows, packed):
    model = tiny_model("llama", intermediate_size=128, vocab_size=200)
    monkeypatch.setattr(packing, "_is_faster", lambda trial, _: gaining_rows in trial[0].layer.weight.shape)
    assert kvprune.pack_weights(model) > 0
    assert ("forward" in vars(model.model.layers[0].self_attn.k_proj)) == packed
