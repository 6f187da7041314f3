"""A tiny random model of each family. "name:variant" is another configuration of the model type "name"."""
# ruff: noqa: C408

import inspect

import pytest
import torch
from transformers import CONFIG_MAPPING, AutoModelForCausalLM, AutoModelForImageTextToText

from kvprune.hf import versions

IMAGE = 99
IS_RECENT = versions.CACHES_RECURRENT_STATE
# Each is given only to the configurations that declare it.
COMMON = dict(
    vocab_size=128, hidden_size=64, num_hidden_layers=4, num_attention_heads=4, num_key_value_heads=2,
    head_dim=16, intermediate_size=64, ffn_dim=64, word_embed_proj_dim=64, max_position_embeddings=256,
    rotary_dim=8, original_max_position_embeddings=256, initializer_range=0.2, init_std=0.2,
    sliding_window=16, use_sliding_window=True, max_window_layers=2, pad_token_id=0, bos_token_id=1,
    eos_token_id=2, num_experts=4, num_local_experts=4, n_routed_experts=4, num_experts_per_tok=2, n_group=1,
    topk_group=1, moe_intermediate_size=32, shared_intermediate_size=32, shared_expert_intermediate_size=32,
    n_shared_experts=1, moe_shared_expert_intermediate_size=32, intermediate_size_mlp=64,
    first_k_dense_replace=1, vocab_size_per_layer_input=128, hidden_size_per_layer_input=8,
    query_pre_attn_scalar=16, linear_key_head_dim=16, linear_value_head_dim=16, linear_num_key_heads=2,
    linear_num_value_heads=4, mamba_n_heads=8, mamba_d_state=8, mamba_chunk_size=16, mamba_d_ssm=128,
    use_mamba_kernels=False,
)  # fmt: skip
MIXED = dict(layer_types=["sliding_attention", "full_attention"] * 2)
HYBRID = dict(layer_types=["linear_attention", "full_attention"] * 2)
LATENT = dict(kv_lora_rank=16, q_lora_rank=16, qk_rope_head_dim=8, qk_nope_head_dim=8, v_head_dim=16,
              head_dim=8, num_key_value_heads=4)  # fmt: skip
MROPE = dict(rope_parameters=dict(rope_type="default", rope_theta=1e4, mrope_section=[2, 3, 3]))
PLAIN = """llama mistral mixtral qwen2 qwen2_moe qwen3 qwen3_moe gemma gemma2 gpt_oss phi phi3 smollm3
olmo2 olmo3 granite glm4 glm4_moe cohere2 exaone4 starcoder2 minimax_m2 seed_oss ernie4_5 ministral3
gpt_neox gptj opt gpt2 gpt_bigcode falcon bloom qwen3_next qwen3_5_text falcon_h1"""
TEXT = {name: {} for name in PLAIN.split()} | {
    "ministral": MIXED,
    "gemma3_text": MIXED,
    "gemma3n_text": MIXED | dict(num_kv_shared_layers=2, laurel_rank=8,
                                 activation_sparsity_pattern=[0.0] * 4),
    "gemma4_text": MIXED | dict(global_head_dim=32, num_kv_shared_layers=2),
    "gemma4_text:unshared": MIXED | dict(global_head_dim=32, attention_k_eq_v=True,
                                         num_global_key_value_heads=1),
    "llama4_text": dict(attention_chunk_size=16),
    "deepseek_v3": LATENT,
    "qwen4_text": dict(hc_lowrank=8, indexer_n_heads=2, indexer_head_dim=16, indexer_budget=16),
    "granitemoehybrid": HYBRID,
    "lfm2": dict(layer_types=["conv", "full_attention"] * 2),
    "jamba": dict(attn_layer_period=2, attn_layer_offset=1),
    "nemotron_h": dict(layers_block_type=["mamba", "attention", "moe", "attention"], mamba_num_heads=8,
                       mamba_head_dim=16, ssm_state_size=8, n_groups=1, chunk_size=16, sliding_window=None),
}  # fmt: skip
VIT = dict(
    hidden_size=32,
    intermediate_size=32,
    num_hidden_layers=2,
    num_attention_heads=2,
    image_size=32,
    patch_size=8,
)
QWEN_VIT = dict(depth=2, hidden_size=32, intermediate_size=32, num_heads=2, patch_size=4, out_hidden_size=64)
# The text model's type and settings, the vision model's, the whole's, and the image's tokens.
VISION = {
    "llava": ("llama", {}, VIT | dict(model_type="clip_vision_model"), {}, 16),
    "idefics3": ("llama", {}, VIT, {}, 4),
    "smolvlm": ("llama", {}, VIT, {}, 4),
    "gemma3": ("gemma3_text", MIXED, VIT, dict(mm_tokens_per_image=16), 16),
    "qwen2_5_vl": (
        "qwen2_5_vl_text",
        MROPE,
        QWEN_VIT | dict(fullatt_block_indexes=[1], window_size=16),
        {},
        16,
    ),
    "qwen3_vl": (
        "qwen3_vl_text",
        MROPE,
        QWEN_VIT | dict(deepstack_visual_indexes=[0], num_position_embeddings=16),
        {},
        16,
    ),
}


REFUSED = {"bloom": "ALiBi", "deepseek_v3": "latent attention", "qwen4_text": "indexed_attention"}
HYBRIDS = ("qwen3_next", "qwen3_5_text", "lfm2", "jamba", "nemotron_h", "granitemoehybrid", "falcon_h1")
SUPPORTED = [name for name in (*TEXT, *VISION, "gemma3:text", "qwen3_vl:text") if name not in REFUSED]
# Early releases lack these, or what kvprune needs of them.
NEWER = (*HYBRIDS, "gemma3n_text", "falcon", "gptj")


def require(name):
    """Skips a test of a family that the installed transformers cannot give us."""
    kind = name.partition(":")[0]
    if kind not in CONFIG_MAPPING or (kind in NEWER and not IS_RECENT):
        pytest.skip(f"this transformers is too early for {kind}")


def _settings(kind, own):
    cls = CONFIG_MAPPING[kind]
    known = {*inspect.signature(cls.__init__).parameters, *cls.attribute_map, "pad_token_id"}
    return {cls.attribute_map.get(k, k): v for k, v in COMMON.items() if k in known} | own


def build(name, length=40, image_at=12, **own):
    """A model, and the arguments of its generate()."""
    require(name)
    torch.manual_seed(0)
    kind = name.partition(":")[0]
    ids, mask = torch.randint(3, 90, (2, length)), torch.ones(2, length, dtype=torch.long)
    ids[0, :9] = mask[0, :9] = 0
    inputs = dict(input_ids=ids, attention_mask=mask)
    if kind not in VISION:
        config = CONFIG_MAPPING[kind](**_settings(kind, TEXT.get(name, {}) | own))
        model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    else:
        text, extra, vision, whole, count = VISION[kind]
        text = _settings(text, extra | own) | dict(model_type=text)
        config = CONFIG_MAPPING[kind](
            text_config=text, vision_config=dict(vision), image_token_id=IMAGE, **whole
        )
        model = AutoModelForImageTextToText.from_config(config, attn_implementation="eager")
        if kind == "gemma3":  # starts as zeros, which would make all image tokens alike
            torch.nn.init.normal_(model.model.multi_modal_projector.mm_input_projection_weight, std=0.2)
    if kind in VISION and not name.endswith(":text"):
        ids[:, image_at : image_at + count] = IMAGE
        inputs["pixel_values"] = torch.randn((2, 1, 3, 32, 32) if count == 4 else (2, 3, 32, 32))
        if kind == "gemma3":
            inputs["token_type_ids"] = (ids == IMAGE).long()
        if kind.startswith("qwen"):
            inputs |= dict(pixel_values=torch.randn(128, 96), image_grid_thw=torch.tensor([[1, 8, 8]] * 2))
            inputs["mm_token_type_ids"] = (ids == IMAGE).long()
            if "mm_token_type_ids" not in inspect.signature(model.forward).parameters:
                del inputs["mm_token_type_ids"]
    return model.eval(), inputs


def run(model, inputs, new, **more):
    """[rows, new, vocabulary] logits of greedy generation, and the cache."""
    options = dict(do_sample=False, eos_token_id=None, pad_token_id=0, suppress_tokens=[IMAGE]) | more
    output = model.generate(
        **inputs, max_new_tokens=new, output_logits=True, return_dict_in_generate=True, **options
    )
    return torch.stack(output.logits, 1), output.get("cache", output.get("past_key_values"))
