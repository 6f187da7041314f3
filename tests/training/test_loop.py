import math
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from transformers import AutoModelForCausalLM

import kvprune
from kvprune.errors import KVPruneError, KVPruneWarning
from kvprune.policies.learned.gates import Gates
from kvprune.training import loop
from kvprune.training.data import Corpus
from kvprune.training.loop import train
from kvprune.training.settings import Settings
from support import random_tokens, read, tiny_model

SHORT = Settings(length=48, recent=2, warmup_steps=4, steps=4, sparsity=0.6, validation_windows=2)
PAPER = replace(SHORT, all_weights=True, shared=True, warmup_steps=0, steps=8, sparsity=None, gamma=1.0)
WINDOWS = random_tokens(24, 48)

pytestmark = pytest.mark.filterwarnings("ignore:The gates prune")


@pytest.fixture
def output(tmp_path):
    return tmp_path / "gates"


class Stop(Exception):
    pass


def stop_after(steps):
    def report(step):
        if step.done == steps:
            raise Stop

    return report


def tensors_of(output):
    gates = Gates.load(output / "gates.safetensors" if output.is_dir() else output)
    weights = AutoModelForCausalLM.from_pretrained(output).parameters() if output.is_dir() else []
    return [gates.query, gates.key, gates.bias, *weights]


@pytest.mark.parametrize(
    ("family", "shared", "sets"), [("gpt2", False, 4), ("llama", False, 2), ("gemma2", True, 1)]
)
def test_the_model_is_untouched_and_the_cache_gives_the_validated_perplexity(family, shared, sets, output):
    model = tiny_model(family).train()
    validation = train(model, WINDOWS, output, replace(SHORT, shared=shared, rank=3))
    assert model.training
    assert all(parameter.requires_grad and parameter.grad is None for parameter in model.parameters())
    torch.testing.assert_close(model.state_dict(), tiny_model(family).state_dict(), atol=0, rtol=0)
    assert list(output.parent.iterdir()) == [output]
    assert Gates.load(output).query.shape == (2, sets, 64, 3)
    held_out = Corpus(WINDOWS, SHORT).validation
    logits = read(model.eval(), kvprune.PrunedCache(model, kvprune.Learned(output)), held_out)
    perplexity = F.cross_entropy(logits[:, :-1].mT, held_out[:, 1:]).exp().item()
    assert perplexity == pytest.approx(validation.perplexity, rel=1e-3)
    assert perplexity != pytest.approx(validation.dense_perplexity, rel=1e-3)


@pytest.mark.parametrize("target", [0.5, 0.8])
def test_a_target_sparsity_is_reached(llama, output, target):
    settings = replace(SHORT, warmup_steps=120, steps=0, sparsity=target, validation_windows=8)
    assert train(llama, random_tokens(130, 48), output, settings).sparsity == pytest.approx(target, abs=0.06)


def test_a_missed_target_is_a_warning(llama, output):
    with pytest.warns(KVPruneWarning, match="short of the target of 90%"):
        train(llama, WINDOWS, output, replace(SHORT, sparsity=0.9))


@pytest.mark.parametrize("stages", [{"warmup_steps": 20, "steps": 0}, {"warmup_steps": 0, "steps": 20}])
def test_a_higher_gamma_prunes_more(llama, output, stages):
    low, high = (
        train(llama, WINDOWS, output, replace(SHORT, sparsity=None, gamma=gamma, rate=0.05, **stages))
        for gamma in (0.01, 30)
    )
    assert high.sparsity > low.sparsity + 0.3


def test_the_papers_mode_learns_the_text_and_writes_a_model_that_runs_with_its_gates(llama, output):
    windows = WINDOWS[:1].repeat(4, 1)
    before = llama(windows, labels=windows).loss.exp().item()
    validation = train(llama, windows, output, replace(PAPER, model_rate=3e-3))
    assert validation.perplexity < before / 4
    trained = AutoModelForCausalLM.from_pretrained(output)
    cache = kvprune.PrunedCache(trained, kvprune.Learned(output / "gates.safetensors"))
    loss = F.cross_entropy(read(trained, cache, windows[:1])[0, :-1], windows[0, 1:])
    assert loss.exp().item() == pytest.approx(validation.perplexity, rel=1e-3)
    with pytest.raises(KVPruneError, match="in the way"):
        train(llama, windows, output, PAPER)


def test_gates_that_may_drop_nothing_train_the_dense_model(llama, output):
    validation = train(llama, WINDOWS, output, replace(PAPER, warmup_steps=2, steps=2, recent=48))
    assert validation.sparsity == 0
    assert validation.perplexity == pytest.approx(validation.dense_perplexity, rel=1e-5)


def test_non_final_gates_are_measured_but_never_written(llama, output):
    assert train(llama, WINDOWS, output, replace(SHORT, final=False)).sparsity > 0
    assert not list(output.parent.iterdir())


@pytest.mark.parametrize(
    ("settings", "stop", "resumed"),
    [(SHORT, 1, 0), (SHORT, 4, 3), (SHORT, 5, 4), (SHORT, 8, 6), (PAPER, 5, 3)],
)
def test_an_interrupted_run_resumes_to_the_same_bits(settings, stop, resumed, tmp_path, output):
    train(tiny_model("gpt2"), WINDOWS, tmp_path / "whole", settings)
    with pytest.raises(Stop):
        train(tiny_model("gpt2"), WINDOWS, output, settings, save_every=3, report=stop_after(stop))
    assert not output.exists()
    steps = []
    train(tiny_model("gpt2"), WINDOWS, output, settings, report=steps.append)
    assert steps[0].done == resumed + 1
    torch.testing.assert_close(tensors_of(output), tensors_of(tmp_path / "whole"), atol=0, rtol=0)


def test_another_runs_checkpoint_is_refused_and_left_alone(llama, output):
    with pytest.raises(Stop):
        train(llama, WINDOWS, output, SHORT, report=stop_after(1))
    checkpoint = output.with_suffix(".checkpoint")
    saved = checkpoint.read_bytes()
    for model, windows, settings, message in [
        (llama, WINDOWS, replace(SHORT, rank=8), "other rank"),
        (llama, WINDOWS[1:], SHORT, "other text"),
        (tiny_model("llama", seed=1), WINDOWS, SHORT, "another model"),
    ]:
        with pytest.raises(KVPruneError, match=message):
            train(model, windows, output, settings)
    assert checkpoint.read_bytes() == saved
    checkpoint.write_bytes(saved[:-100])
    with pytest.raises(KVPruneError, match="cut short"):
        train(llama, WINDOWS, output, SHORT)


@pytest.mark.parametrize("good_steps", [2, 6])
def test_a_loss_that_is_not_finite_ends_the_run_and_keeps_a_good_checkpoint(
    llama, output, tmp_path, good_steps
):
    def spoil(step):
        if step.done == good_steps:
            llama.model.layers[0].mlp.up_proj.weight.fill_(math.nan)

    with pytest.raises(KVPruneError, match=f"finite at step {good_steps + 1}.*of step {good_steps - 1}"):
        train(llama, WINDOWS, output, SHORT, save_every=1, report=spoil)
    assert not output.exists()
    for path in (output, tmp_path / "whole"):
        train(tiny_model("llama"), WINDOWS, path, SHORT)
    torch.testing.assert_close(tensors_of(output), tensors_of(tmp_path / "whole"), atol=0, rtol=0)


def test_alpha_follows_its_schedule_and_validation_its_interval(llama, output, monkeypatch):
    alphas, steps, cost = [], [], loop.gated_cost
    monkeypatch.setattr(
        loop, "gated_cost", lambda *given, **named: alphas.append(given[3]) or cost(*given, **named)
    )
    train(llama, WINDOWS, output, replace(SHORT, warmup_steps=0), validate_every=3, report=steps.append)
    assert alphas == pytest.approx([1, 2.75, 6.25, 8])
    assert [step.done for step in steps if step.validation] == [3, 4]


def test_a_bfloat16_model_trains_gates_but_not_its_weights(llama, output):
    assert train(llama.bfloat16(), WINDOWS, output, SHORT).sparsity > 0
    with pytest.raises(KVPruneError, match="--dtype float32"):
        train(llama, WINDOWS, output, PAPER)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rank": 0}, "--rank"),
        ({"recent": 0}, "--recent"),
        ({"batch": 0}, "--batch"),
        ({"length": 50}, "multiple of 16"),
        ({"length": 512}, "256 positions"),
        ({"gamma": 0.1}, "either --gamma or --sparsity"),
        ({"sparsity": 80}, "between 0 and 1"),
        ({"sparsity": 0.99}, "out of reach"),
        ({"rate": math.nan}, "--rate must be finite"),
        ({"warmup_steps": 0, "steps": 0}, "nothing to train"),
        ({"validation_windows": 24}, "Give more text"),
    ],
)
def test_bad_settings_are_refused(llama, output, changes, message):
    with pytest.raises(KVPruneError, match=message):
        train(llama, WINDOWS, output, replace(SHORT, **changes))
