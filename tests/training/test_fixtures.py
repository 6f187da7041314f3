"""Gates and checkpoints that the first release wrote."""

import shutil

import pytest
import torch
from transformers import AutoModelForCausalLM

from kvprune import Learned, PrunedCache
from kvprune.policies.learned.gates import Gates
from kvprune.training.loop import train
from kvprune.training.settings import Settings
from support import ROOT, random_tokens, read

FIXTURES = ROOT / "tests" / "fixtures"
GATES = FIXTURES / "gates-v1.safetensors"


@pytest.fixture
def model():
    return AutoModelForCausalLM.from_pretrained(FIXTURES / "model")


def test_gates_of_format_version_1_prune(model):
    cache = PrunedCache(model, Learned(GATES))
    read(model, cache, random_tokens(1, 48))
    assert 4 * 3 < cache.kept < 4 * 40
    assert Gates.load(GATES).training["warmup_steps"] == 4


@pytest.mark.filterwarnings("ignore:The gates prune")
def test_a_checkpoint_of_format_version_1_ends_where_its_run_did(model, tmp_path):
    shutil.copy(FIXTURES / "checkpoint-v1.safetensors", tmp_path / "gates.checkpoint")
    settings = Settings(length=48, recent=2, warmup_steps=4, steps=4, sparsity=0.6, validation_windows=2)
    steps = []
    train(model, random_tokens(24, 48), tmp_path / "gates", settings, report=steps.append)
    assert [step.done for step in steps] == [7, 8]
    resumed, whole = Gates.load(tmp_path / "gates"), Gates.load(GATES)
    for name in ("query", "key", "bias"):
        torch.testing.assert_close(getattr(resumed, name), getattr(whole, name), atol=2e-3, rtol=2e-3)
