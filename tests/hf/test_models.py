"""Model families, number types and wrappers."""

import pytest
import torch
from transformers import AutoConfig, AutoModel, AutoModelForCausalLM, AutoModelForSeq2SeqLM

import kvprune
import reference
from kvprune import H2O, KVPruneError, PrunedCache
from kvprune.core.parts import Tokens
from reference import Rule
from support import FAMILIES, assert_close, kept, random_tokens, read, tiny_model

GREEDY = {"max_new_tokens": 12, "do_sample": False}


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("family", FAMILIES)
def test_family(family, backend):
    model, tokens, splits = tiny_model(family), random_tokens(1, 50), [30, 1, 1, 18]
    with torch.no_grad():
        stock = model(tokens).logits
    assert_close(read(model, PrunedCache(model, H2O(500), backend=backend), tokens, splits), stock)

    logits, positions = reference.run(model, tokens[0], Rule(11, recent=0.5))
    cache = PrunedCache(model, H2O(11), backend=backend)
    assert_close(read(model, cache, tokens, splits)[0], logits)
    assert kept(cache) == positions
    assert (logits - stock[0]).abs().max() > 0.01


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_types_on_the_fused_kernel(dtype, gpt2_tokenizer, document):
    tokens = torch.tensor(gpt2_tokenizer(document[:500]).input_ids[:80]).view(2, 40)
    mask = torch.ones_like(tokens)
    mask[0, :25] = 0
    model = AutoModelForCausalLM.from_pretrained("distilbert/distilgpt2", n_layer=2)
    head = model.lm_head.weight.detach().clone()
    model.lm_head = torch.nn.Identity()  # a CPU takes many seconds for it in 16 bits
    exact = read(model, PrunedCache(model, kvprune.Window(12)), tokens, [38, 1, 1], mask)
    model.to(dtype)
    hidden = read(model, PrunedCache(model, kvprune.Window(12), backend="cpu"), tokens, [38, 1, 1], mask)
    assert hidden.dtype == dtype
    assert hidden.isfinite().all()
    exact, logits = (exact @ head.T).log_softmax(-1), hidden.float() @ head.T
    divergence = (exact.exp() * (exact - logits.log_softmax(-1))).sum(-1)
    assert divergence[mask.bool()].mean() < 0.05


def test_enable_follows_a_later_change_of_type(llama):
    kvprune.enable(llama, H2O(8))
    output = llama.bfloat16().generate(random_tokens(1, 20), return_dict_in_generate=True, **GREEDY)
    assert list(output.values())[-1]._core.plan.storage.paged.dtype == torch.bfloat16


def test_slots_stay_beside_offloaded_layers(tmp_path):
    tiny_model("llama").save_pretrained(tmp_path / "model")
    places = {"model.layers.1": "disk"} | dict.fromkeys(
        ("model.embed_tokens", "model.layers.0", "model.norm", "model.rotary_emb", "lm_head"), "cpu"
    )
    model = AutoModelForCausalLM.from_pretrained(
        tmp_path / "model", device_map=places, offload_folder=tmp_path
    )
    tokens, cache = random_tokens(1, 40), PrunedCache(model, H2O(9))
    first = read(model, cache, tokens[:, :30])
    cache.save(tmp_path / "cache")
    rest = read(model, PrunedCache.load(tmp_path / "cache", model), tokens[:, 30:])
    assert_close(
        torch.cat((first, rest), 1)[0], reference.run(tiny_model("llama"), tokens[0], Rule(9, recent=0.5))[0]
    )


def test_each_layer_allocates_on_its_own_device(llama):
    core = PrunedCache(llama, H2O(4), backend="torch")._core
    core.devices = [torch.device("cpu"), torch.device("meta")]
    core.expect([6])
    chunk = core.schedule([6])
    for layer, device in enumerate(("cpu", "meta")):
        query, vectors = torch.ones(6, 4, 16, device=device), torch.ones(6, 2, 2, 16, device=device)
        output = core.attend(layer, chunk, Tokens(query, vectors, 1.0))
        assert {output.device.type, core.stacks[layer].arena.buffer.device.type} == {device}


def test_lora(llama):
    from peft import LoraConfig, get_peft_model

    lora = LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj", "k_proj"], init_lora_weights=False)
    model, tokens = get_peft_model(llama, lora).eval(), random_tokens(1, 40)
    expected = reference.run(llama, tokens[0], Rule(9, recent=0.5))[0]
    assert_close(read(model, PrunedCache(model, H2O(9)), tokens, [30, 10])[0], expected)
    kvprune.enable(model, H2O(9))
    written = model.generate(input_ids=tokens, **GREEDY)[0]
    assert torch.equal(
        written[40:], reference.run(llama, written[:-1], Rule(9, recent=0.5))[0][39:].argmax(-1)
    )


@pytest.mark.parametrize(
    ("family", "loader", "settings", "reason"),
    [
        ("bloom", AutoModelForCausalLM, {}, "ALiBi"),
        ("falcon", AutoModelForCausalLM, {"alibi": True}, "ALiBi"),
        ("deepseek_v3", AutoModelForCausalLM, {}, "latent attention"),
        ("moshi", AutoModelForCausalLM, {"sliding_window": 16}, "(sliding_window that|attention interface)"),
        ("mamba", AutoModelForCausalLM, {}, "recurrent"),
        ("t5", AutoModelForSeq2SeqLM, {}, "encoder-decoder"),
        ("bert", AutoModel, {}, "encoder"),
        ("bert", AutoModelForCausalLM, {}, "encoder"),
        ("gpt2", AutoModel, {}, "without its head"),
    ],
)
def test_refused_by_name(family, loader, settings, reason):
    with torch.device("meta"):
        model = loader.from_config(AutoConfig.for_model(family, num_hidden_layers=1, **settings))
    before = set(vars(model))
    for make in (PrunedCache, kvprune.enable):
        with pytest.raises(KVPruneError, match=f"{type(model).__name__} is not supported.*{reason}"):
            make(model, H2O(8))
    assert set(vars(model)) == before


def test_an_unknown_attention_argument_is_refused(llama):
    with pytest.raises(KVPruneError, match="cannot honour: position_bias"):
        llama(random_tokens(1, 5), cache=PrunedCache(llama, H2O(8)), position_bias=torch.ones(4))


def test_dropout_is_refused():
    model = tiny_model("gpt2").train()
    with pytest.raises(KVPruneError, match=r"model\.eval"):
        read(model, PrunedCache(model, H2O(8)), random_tokens(1, 5))


def test_packed_weights_compute_the_same(monkeypatch):
    monkeypatch.setattr("kvprune.packing._LEAST_GAIN", 0)
    for family in ("gpt2", "llama"):
        model, tokens = tiny_model(family), random_tokens(2, 20)
        before = read(model, None, tokens)
        assert kvprune.pack_weights(model, 2) > 0
        assert_close(read(model, None, tokens), before)
        with torch.no_grad():
            model.lm_head.weight.zero_()
        assert not read(model, None, tokens).any()
