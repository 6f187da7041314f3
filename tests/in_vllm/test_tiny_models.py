"""`LLM(..., additional_config=...)` on tiny random models, beside kvprune in transformers."""

import gc
from contextlib import contextmanager

import pytest
import torch
from tests.plugin.engine import prompt_of
from vllm import LLM, EngineArgs, SamplingParams
from vllm.config import CompilationMode, CUDAGraphMode
from vllm.distributed import cleanup_dist_env_and_memory
from vllm.utils.import_utils import resolve_obj_by_qualname

from kvprune import Auto, PrunedCache
from kvprune.vllm.config import configure
from kvprune.vllm.settings import Settings
from support import read, tiny_model, varied_profile

LENGTHS, NEW = (300, 7, 150, 1, 420, 64), 24


def saved(folder, family="llama", **overrides):
    if family == "gpt2":  # vLLM lacks the first, and has GELU only as a compiled operation
        overrides |= {"scale_attn_by_inverse_layer_idx": False, "activation_function": "relu"}
    model = tiny_model(family, **{"max_position_embeddings": 1024} | overrides)
    model.save_pretrained(folder)
    varied_profile(model).save(folder / "profile.json")
    return model


@contextmanager
def engine(folder, settings, **options):
    if isinstance(settings, dict) and settings.get("policy", "auto") == "auto":
        settings.setdefault("profile", str(folder / "profile.json"))
    usual = {
        "dtype": "float32",
        "enforce_eager": True,
        "skip_tokenizer_init": True,
        "kv_cache_memory_bytes": 1 << 23,
        "max_num_batched_tokens": 128,
        "max_num_seqs": 8,
        "worker_extension_cls": "plain_torch.probe.Probe",
        "additional_config": {} if settings is None else {"kvprune": settings},
    }
    try:
        llm = LLM(str(folder), **usual | options)
        try:
            yield llm
        finally:
            llm.llm_engine.engine_core.shutdown()
    finally:
        cleanup_dist_env_and_memory()
        gc.collect()


def prompts(lengths=LENGTHS):
    return [prompt_of(length) for length in lengths]


def answers(llm, given, new=NEW):
    """For each prompt the tokens, and their log-probabilities."""
    wanted = SamplingParams(temperature=0, max_tokens=new, logprobs=0, detokenize=False)
    outputs = (each.outputs[0] for each in llm.generate(given, wanted, use_tqdm=False))
    return [
        (
            list(own.token_ids),
            [step[token].logprob for token, step in zip(own.token_ids, own.logprobs, strict=True)],
        )
        for own in outputs
    ]


def in_transformers(model, settings, prompt, new=NEW):
    options = {"max_new_tokens": new, "output_logits": True, "return_dict_in_generate": True}
    if (own := Settings.of({"kvprune": settings})) is not None:
        options["cache"] = PrunedCache(
            model, own.policy, storage=own.storage, reread=own.rereads, pin=own.pin
        )
    output = model.generate(torch.tensor([prompt]), do_sample=False, **options)
    tokens = output.sequences[0, len(prompt) :]
    return tokens.tolist(), torch.cat(output.logits).log_softmax(1)[range(new), tokens].tolist()


def assert_same(found, model, settings, given, new=NEW, tolerance=2e-2):
    for (tokens, scores), prompt in zip(found, given, strict=True):
        wanted, wanted_scores = in_transformers(model, settings, prompt, new)
        assert tokens == wanted
        assert scores == pytest.approx(wanted_scores, abs=tolerance)


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("llama", {"budget": "10x"}),
        ("llama", {"budget": "4x", "pin": 12, "backend": "torch"}),
        ("llama", {"policy": "h2o", "budget": 0.3, "storage": "int8", "every": 8}),
        ("llama", {"policy": "snapkv", "budget": 96, "prefill": "dense", "reread": True}),
        ("llama", {"policy": "window", "budget": 48, "storage": "float16", "pin": 5}),
        ("qwen3", {"policy": "keydiff", "budget": "60kB", "storage": "int4"}),
        ("gpt2", {"policy": "a2sf", "budget": 40}),
        ("mistral", {"budget": 16}),
        ("gemma2", {"budget": "10x"}),
        ("gemma3_text", {}),
    ],
    ids=str,
)
def test_it_answers_as_in_transformers(family, settings, tmp_path):
    model = saved(tmp_path, family)
    with engine(tmp_path, settings) as llm:
        llm.collective_rpc("watch")
        found = answers(llm, prompts())
        (held,) = llm.collective_rpc("held")
    assert_same(found, model, settings, prompts())
    assert held["mixed_steps"] and not held["pool"]


@pytest.mark.parametrize("settings", [None, {"policy": "h2o", "budget": 1024}, {"budget": 1024}], ids=str)
def test_it_is_stock_unless_asked_and_with_room_for_all(settings, tmp_path):
    model = saved(tmp_path, "gemma2")
    with engine(tmp_path, settings) as llm:
        config = llm.llm_engine.vllm_config
        assert config.cache_config.enable_prefix_caching == (settings is None)
        assert ("kvprune" in config.parallel_config.worker_cls) == (settings is not None)
        assert_same(answers(llm, prompts()), model, None, prompts(), tolerance=1e-3)


@pytest.mark.parametrize("settings", [{"budget": "3x"}, {"policy": "h2o", "budget": 200}], ids=str)
def test_requests_that_outgrow_the_memory_are_preempted_and_answer_the_same(settings, tmp_path):
    model, given, memory = saved(tmp_path), prompts((110, 30, 120, 60, 20, 105)), 400_000
    with engine(tmp_path, settings, kv_cache_memory_bytes=memory, disable_log_stats=False) as llm:
        llm.collective_rpc("watch")
        found = answers(llm, given, 700)
        metrics = {each.name: each for each in llm.get_metrics()}
        (held,) = llm.collective_rpc("held")
    assert metrics["vllm:num_preemptions"].value > 0 and held["requests"] > 1
    assert held["bytes"] <= memory
    assert_same(found, model, settings, given, 700)


def test_a_traced_model_answers_the_same(tmp_path):
    """As one graph, by Dynamo alone: vLLM's own compiler needs its compiled operations."""
    model, settings = saved(tmp_path), {"budget": "10x"}
    traced = {"backend": "eager", "mode": CompilationMode.DYNAMO_TRACE_ONCE}
    with engine(
        tmp_path, settings, enforce_eager=False, optimization_level=0, compilation_config=traced
    ) as llm:
        assert llm.llm_engine.vllm_config.compilation_config.mode == CompilationMode.DYNAMO_TRACE_ONCE
        assert_same(answers(llm, prompts()), model, settings, prompts())


def test_a_model_in_16_bits_comes_close(tmp_path):
    model, settings = saved(tmp_path).bfloat16(), {"budget": "2x"}
    with engine(tmp_path, settings, dtype="bfloat16") as llm:
        found = answers(llm, prompts(), 1)
    wanted = [in_transformers(model, settings, prompt, 1) for prompt in prompts()]
    assert [own[0] for _, own in found] == pytest.approx([own[0] for _, own in wanted], abs=0.15)


def test_full_graphs_give_way_to_piecewise_ones(tmp_path):
    def as_on_a_gpu(config):
        config.compilation_config.cudagraph_mode = CUDAGraphMode.FULL_AND_PIECEWISE
        config.parallel_config.worker_cls = "vllm.v1.worker.gpu_worker.Worker"

    saved(tmp_path)
    config = EngineArgs(str(tmp_path), skip_tokenizer_init=True).create_engine_config()
    configure(config, Settings(Auto()), as_on_a_gpu)
    assert config.compilation_config.cudagraph_mode == CUDAGraphMode.PIECEWISE
    assert resolve_obj_by_qualname(config.parallel_config.worker_cls).__bases__[1].__name__ == "Worker"


def test_a_prompts_log_probabilities_are_those_without_passages(tmp_path):
    model, (prompt,) = saved(tmp_path), prompts([400])
    with engine(tmp_path, settings := {"budget": "10x"}) as llm:
        wanted = SamplingParams(temperature=0, max_tokens=1, prompt_logprobs=0, detokenize=False)
        scored = llm.generate([prompt], wanted, use_tqdm=False)[0].prompt_logprobs[1:]
    cache = PrunedCache(model, Auto("10x", settings["profile"]), reread=True)
    expected = read(model, cache, torch.tensor([prompt]))[0].log_softmax(1)[range(399), prompt[1:]]
    assert [step[token].logprob for token, step in zip(prompt[1:], scored, strict=True)] == pytest.approx(
        expected.tolist(), abs=2e-2
    )


@pytest.mark.parametrize(
    ("heads", "settings"),
    [(2, {"policy": "a2sf", "budget": 40}), (1, {"policy": "window", "budget": 160, "reread": True})],
    ids=["a head each", "a copy of one head"],
)
def test_two_workers_answer_as_one_does(heads, settings, tmp_path):
    model = saved(tmp_path, num_key_value_heads=heads)
    with engine(tmp_path, settings, tensor_parallel_size=2) as llm:
        assert_same(answers(llm, prompts()), model, settings, prompts())


def test_two_workers_take_their_own_heads_of_a_profile_and_read_the_same_passages(tmp_path):
    model = saved(tmp_path)
    with engine(tmp_path, {"budget": "10x"}, tensor_parallel_size=2) as llm:
        llm.collective_rpc("watch")
        found = answers(llm, given := prompts((7, 20, 420)))
        held, alphas = llm.collective_rpc("held"), llm.collective_rpc("alphas")
    settings = varied_profile(model).settings
    assert alphas == [[[settings[2 * layer + rank].alpha] for layer in range(2)] for rank in range(2)]
    assert held[0]["passages"] == held[1]["passages"] > 0
    assert_same(found[:2], model, None, given[:2])  # short enough to lose nothing


@pytest.mark.parametrize("workers", [1, 2])
def test_a_long_prompt_is_scanned_and_all_workers_read_the_same_passages(workers, tmp_path):
    model = saved(tmp_path, max_position_embeddings=2048, num_hidden_layers=12, head_dim=64)
    settings = {"budget": "7x", "every": 32}
    with engine(tmp_path, settings, tensor_parallel_size=workers, max_num_batched_tokens=512) as llm:
        llm.collective_rpc("watch")
        found = answers(llm, given := prompts((1300,)), 2)
        held = llm.collective_rpc("held")
    assert held[0]["passages"] == held[-1]["passages"] > 0
    if workers == 1:
        assert_same(found, model, settings, given, 2)


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"profile": None}, {}, "kvprune calibrate --model"),
        ({"policy": "learned"}, {}, "hidden states"),
        ({"storage": "int3"}, {}, "storage must be"),
        ({"budgett": 8}, {}, 'no setting "budgett"'),
        ({}, {"speculative_config": {"method": "ngram", "num_speculative_tokens": 2}}, "speculative"),
        ({}, {"pipeline_parallel_size": 2}, "pipeline"),
        ({}, {"kv_cache_dtype": "fp8"}, "storage"),
        ({}, {"attention_backend": "TRITON_ATTN"}, "attention-backend"),
        ({}, {"kv_cache_memory_bytes": 100_000}, "KV cache is needed"),
    ],
)
def test_what_it_cannot_honour_is_refused_at_start(settings, options, message, tmp_path):
    saved(tmp_path)
    with pytest.raises(ValueError, match=message), engine(tmp_path, settings, **options):
        pass
