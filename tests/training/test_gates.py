from dataclasses import replace
from pathlib import Path

import pytest
import torch

import kvprune
from kvprune.errors import KVPruneError
from kvprune.formats import Format
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.policies.learned.gates import Gates
from kvprune.training.settings import Settings
from support import random_gates

SHIPPED = Path(kvprune.__file__).parent / "data" / "gates" / "gpt2.safetensors"


@pytest.fixture
def path(llama, tmp_path):
    return random_gates(llama, tmp_path / "gates.safetensors")


@pytest.mark.parametrize("scale", [1, 2**20])
def test_gates_survive_saving_even_beyond_the_range_of_float16(llama, path, scale):
    gates = Gates.load(path)
    gates = replace(gates, key=gates.key * scale, training={"steps": 3})
    gates.save(path)
    loaded = Gates.load(path)
    assert all(torch.equal(getattr(loaded, name), getattr(gates, name)) for name in ("query", "key", "bias"))
    assert (loaded.first, loaded.recent, loaded.rank, loaded.training) == (1, 3, 4, {"steps": 3})
    loaded.fingerprint.require(fingerprint_of(llama), "gates", "")


@pytest.mark.parametrize(
    "damage",
    [
        lambda tensors, fields: tensors.pop("key"),
        lambda tensors, fields: tensors["query"].fill_(torch.nan),
        lambda tensors, fields: tensors.update(bias=torch.zeros(3)),
        lambda tensors, fields: fields.update(recent=0),
        lambda tensors, fields: fields.pop("fingerprint"),
    ],
)
def test_a_damaged_file_is_refused_by_name(path, damage):
    tensors, fields = Format("gates", 2).read_tensors(path)
    damage(tensors, fields)
    Format("gates", 2).write_tensors(path, tensors, fields)
    with pytest.raises(KVPruneError, match=r"gates\.safetensors is .*damaged"):
        Gates.load(path)


def test_a_newer_format_is_refused(path):
    Format("gates", 3).write_tensors(path, *Format("gates", 2).read_tensors(path))
    with pytest.raises(KVPruneError, match="Upgrade"):
        Gates.load(path)


def test_the_shipped_gates_are_small_and_made_with_the_documented_settings():
    assert SHIPPED.stat().st_size <= 5_000_000
    assert vars(Settings(steps=0, batch=1)).items() <= Gates.load(SHIPPED).training.items()
