"""From `additional_config` and a model's files to a worker's plan, without vLLM."""

import subprocess
import sys
from importlib.metadata import entry_points
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoConfig

import kvprune.vllm
from kvprune import A2SF, H2O, Auto, KVPruneError, Profile
from kvprune.calibration.library import find_profile
from kvprune.core.spec import LayerSpec
from kvprune.hf.architecture import spec_of
from kvprune.hf.fingerprint import fingerprint_from_files, fingerprint_of
from kvprune.loading import without_weights
from kvprune.vllm import config as fitting
from kvprune.vllm.ledger import USABLE, Ledger
from kvprune.vllm.plans import Shard, worker_plan
from kvprune.vllm.settings import Settings
from support import tiny_model, varied_profile


def settings_of(given):
    return Settings.of({"kvprune": given})


def planned(folder, given, shard=Shard(), dtype=torch.float32):  # noqa: B008
    model = without_weights(AutoConfig.from_pretrained(folder), str(folder))
    built = [LayerSpec(len(shard.heads(own.heads)), own.dim, own.window) for own in spec_of(model).layers]
    return worker_plan(
        model, lambda: list(folder.glob("*.safetensors")), settings_of(given), built, dtype, shard
    )


def test_the_entry_point_loads_neither_torch_nor_vllm():
    (entry,) = entry_points(group="vllm.general_plugins", name="kvprune")
    code = f"import sys, {entry.module}; sys.exit('torch' in sys.modules)"
    assert (
        entry.load() is kvprune.vllm.register and not subprocess.run([sys.executable, "-c", code]).returncode
    )


def test_another_release_is_refused_by_name():
    kvprune.vllm.require_release("0.35.2+cu130")
    for version in ("0.34.0", "0.36.0", "0.3.5", "dev"):
        with pytest.raises(KVPruneError, match=f"this is vLLM {version}"):
            kvprune.vllm.require_release(version)


@pytest.mark.parametrize(
    "given", [{}, None, {"other": 1}, {"kvprune": False}, {"kvprune": {"policy": "none"}}]
)
def test_nothing_is_done_unless_asked(given):
    assert Settings.of(given) is None


def test_settings_have_the_commands_defaults():
    assert settings_of(True) == settings_of({}) == settings_of({"budget": None}) == Settings(Auto())
    assert settings_of({"budget": "10x"}).rereads and not settings_of({"budget": 256}).rereads
    assert settings_of({"policy": "H2O"}) == Settings(H2O("20%"))
    given = {"policy": "a2sf", "budget": 64, "alpha": 0.5, "storage": "int8", "pin": 9, "reread": True}
    assert settings_of(given) == Settings(A2SF(64, alpha=0.5), "int8", reread=True, pin=9)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("10x", "takes an object"),
        ({"budget": "lots"}, "not valid"),
        ({"budget": 0}, "not valid"),
        ({"policy": "best"}, "no policy"),
        ({"policy": 3}, "takes a name"),
        ({"policy": "learned"}, "hidden states"),
        ({"alpha": 0.5}, 'auto has no setting "alpha"'),
        ({"reread": "false"}, "true or false"),
        ({"pin": -1}, "pin"),
        ({"profile": 3}, "profile"),
    ],
)
def test_bad_settings_are_named(given, message):
    with pytest.raises(KVPruneError, match=message):
        settings_of(given)


@pytest.mark.parametrize("family", ["llama", "gpt2", "gpt_neox", "gemma3_text", "phi3"])
def test_a_model_is_known_by_its_files_and_has_no_weights(family, tmp_path):
    (model := tiny_model(family)).save_pretrained(tmp_path, max_shard_size="50kB")
    empty = without_weights(AutoConfig.from_pretrained(tmp_path), str(tmp_path))
    assert all(each.is_meta for each in empty.parameters()) and spec_of(empty) == spec_of(model)
    found = fingerprint_from_files(empty, tmp_path.glob("*.safetensors"))
    assert found.is_same(fingerprint_of(model)) and not found.is_related(
        fingerprint_of(tiny_model(family, seed=1))
    )


def test_a_missing_profile_names_the_command(tmp_path):
    tiny_model("llama", seed=29).save_pretrained(tmp_path)
    with pytest.raises(KVPruneError, match=f"kvprune calibrate --model {tmp_path}"):
        planned(tmp_path, {})
    (tmp_path / "model.safetensors").unlink()
    with pytest.raises(KVPruneError, match="safetensors"):
        planned(tmp_path, {})
    assert planned(tmp_path, {"policy": "h2o"})[1].rule.recent == 0.5


@pytest.mark.parametrize(("workers", "heads"), [(1, [[0, 1]]), (2, [[0], [1]]), (4, [[0], [0], [1], [1]])])
def test_each_worker_takes_its_own_heads(workers, heads, tmp_path):
    (model := tiny_model("llama")).save_pretrained(tmp_path)
    (profile := varied_profile(model)).save(path := tmp_path / "profile.json")
    given = {"budget": "200kB", "profile": str(path), "reread": True}
    outlines, plans = zip(
        *(planned(tmp_path, given, Shard(rank, workers)) for rank in range(workers)), strict=True
    )
    assert len(set(outlines)) == 1 and Profile.load(path) == profile
    for plan, own in zip(plans, heads, strict=True):
        assert [list(plan.rules(layer)) for layer in range(2)] == [
            [profile.settings[2 * layer + head] for head in own] for layer in range(2)
        ]
        assert plan.max_bytes(250, 250) <= 200_000 / workers
        assert plan.surely_held(250, 2000, 1990) == plans[0].surely_held(250, 2000, 1990)
        assert plan.footprint(250, 2000, 16) == outlines[0].plan().footprint(250, 2000, 16)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_smollm2_finds_its_profile_and_fits_eight_times_the_requests(smollm2, smollm2_path, dtype):
    outline, plan = planned(smollm2_path, {"budget": "10x"}, dtype=dtype)
    assert plan.profile == find_profile(smollm2, None)
    ledger = Ledger(outline.plan(), 8192)
    for name in map(str, range(80)):
        ledger.expect(name, 4000 + int(name))
        assert ledger.peak(name, 4096) <= USABLE * 10 * plan.spec.stock_bytes(4096)
        ledger.charge(name, 4096)


def a_config(**changes):
    """What the plugin reads of vLLM's, with its defaults."""
    parts = {
        "model_config": dict.fromkeys(
            ("is_hybrid", "is_attention_free", "is_encoder_decoder", "use_mla", "is_moe", "uses_mrope"), False
        )
        | {"runner_type": "generate", "multimodal_config": None, "enable_prompt_embeds": False},
        "parallel_config": {
            f"{kind}_parallel_size": 1 for kind in ("pipeline", "decode_context", "prefill_context", "data")
        }
        | {"use_ubatching": False, "worker_cls": "vllm.v1.worker.gpu_worker.Worker"},
        "cache_config": {"cache_dtype": "auto", "kv_offloading_size": None, "enable_prefix_caching": True}
        | {"enable_extensible_kv_cache": None},
        "scheduler_config": {"scheduler_cls": None, "async_scheduling": None},
        "attention_config": {"backend": None},
    }
    config = SimpleNamespace(speculative_config=None, kv_transfer_config=None, lora_config=None)
    vars(config).update({name: SimpleNamespace(**own) for name, own in parts.items()})
    for name, value in changes.items():
        (owner,) = (each for each in (config, *vars(config).values()) if hasattr(each, name))
        setattr(owner, name, value)
    return config


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"speculative_config": object()}, "speculative"),
        ({"is_hybrid": True}, "hybrid"),
        (
            {"multimodal_config": SimpleNamespace(language_model_only=False, enable_mm_embeds=False)},
            "language-model-only",
        ),
        ({"decode_context_parallel_size": 2}, "context parallelism"),
        ({"kv_offloading_size": 4}, "offloaded"),
        ({"scheduler_cls": "my.Scheduler"}, "scheduler-cls"),
        ({"worker_cls": "my.Worker"}, "my.Worker"),
    ],
)
def test_obstacles_are_refused(changes, message):
    with pytest.raises(KVPruneError, match=message):
        fitting.refuse_obstacles(config := a_config(**changes))
        fitting.put_in_place(config)


def test_what_is_switched_off_is_logged_once(caplog):
    config = a_config()
    with caplog.at_level("INFO", fitting.log.name):
        for _ in range(2):
            for step in (fitting.refuse_obstacles, fitting.switch_off, fitting.put_in_place):
                step(config)
    assert len(caplog.messages) == 3 and "prefix caching" in caplog.messages[0]
    assert config.cache_config.enable_prefix_caching is config.scheduler_config.async_scheduling is False
    assert config.parallel_config.worker_cls == "kvprune.vllm.worker.GpuWorker"


def test_rereading_gives_way_to_adapters_unless_it_was_asked_for():
    config = a_config(lora_config=object())
    assert fitting.with_rereading(a_config(), settings_of({})).rereads
    assert not fitting.with_rereading(config, settings_of({})).rereads
    with pytest.raises(KVPruneError, match="LoRA"):
        fitting.with_rereading(config, settings_of({"reread": True}))
