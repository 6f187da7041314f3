"""Prompts with images. test_families.py holds the plain cases."""

import pytest
import torch
from transformers import AutoConfig, AutoModelForImageTextToText

import kvprune
from families import IMAGE, IS_RECENT, VISION, build, run
from kvprune import H2O, KVPruneError, PrunedCache
from support import assert_close, random_tokens, varied_profile


def with_two_images(name):
    """Both of the batch's rows, without their padding, as one."""
    model, inputs = build(name)
    real = inputs.pop("attention_mask").bool()
    inputs = {key: given[real][None] if given.shape == real.shape else given for key, given in inputs.items()}
    if inputs["pixel_values"].ndim == 5:
        inputs["pixel_values"] = inputs["pixel_values"].transpose(0, 1)
    return model, inputs


@pytest.mark.parametrize("name", VISION)
def test_two_images_in_chunks_equal_stock(name):
    model, inputs = with_two_images(name)
    stock = run(model, inputs, 3)[0]
    kvprune.enable(model, H2O(512))
    assert_close(run(model, inputs, 3, prefill_chunk_size=5)[0], stock, 1e-3)


@pytest.mark.parametrize("name", ["smolvlm", "gemma3", "qwen3_vl"])
@torch.no_grad()
def test_direct_calls_go_on_after_an_image(name):
    model, inputs = build(name)
    stock = run(model, inputs, 2)[0]
    cache = PrunedCache(model, H2O(512))
    first = model(**inputs, past_key_values=cache).logits[:, -1]
    token = first.index_fill(1, torch.tensor(IMAGE), -torch.inf).argmax(-1, keepdim=True)
    cache.batch_select_indices([1, 0])
    second = model(token.flip(0), past_key_values=cache).logits[:, -1].flip(0)
    assert_close(torch.stack((first, second), 1), stock, 1e-3)


@pytest.mark.parametrize("name", ["llava", "gemma3", "qwen3_vl"])
def test_chunks_do_not_change_what_a_small_budget_gives(name):
    model, inputs = with_two_images(name)
    stock = run(model, inputs, 3)[0]
    for policy in (H2O(10), kvprune.Auto(12, varied_profile(model))):
        kvprune.enable(model, policy)
        whole, cache = run(model, inputs, 3)
        assert_close(run(model, inputs, 3, prefill_chunk_size=5)[0], whole, 1e-3)
        assert (whole - stock).abs().max() > 0.05
        assert cache.kept <= 4 * 2 * policy.budget  # an image beyond the budget is cut once it is read


@pytest.mark.skipif(not IS_RECENT, reason="early releases give generate() no positions")
@pytest.mark.parametrize("name", ["qwen3_vl", "qwen3_vl:text"])
def test_a_cache_made_in_the_call_itself(name):
    model, inputs = build(name)
    inputs["attention_mask"].fill_(1)
    stock = run(model, inputs, 3)[0]
    options = {"max_new_tokens": 3, "suppress_tokens": [IMAGE], "output_logits": True, "eos_token_id": None}
    ours = model.generate(
        **inputs, cache=PrunedCache(model, H2O(512)), return_dict_in_generate=True, **options
    )
    assert_close(torch.stack(ours.logits, 1), stock, 1e-3)


def test_an_image_that_the_model_rejects_leaves_the_cache_usable():
    model, inputs = build("llava")
    cache = PrunedCache(model, H2O(512))
    with pytest.raises(ValueError, match="do not match") as caught:
        model(**inputs | {"pixel_values": inputs["pixel_values"][:1]}, past_key_values=cache)
    assert not isinstance(caught.value, KVPruneError)
    assert_close(run(model, inputs, 1, past_key_values=cache)[0], run(model, inputs, 1)[0], 1e-3)


@pytest.mark.trained
def test_smolvlm_in_a_pipeline():
    from PIL import Image
    from transformers import pipeline

    asker = pipeline("image-text-to-text", model="HuggingFaceTB/SmolVLM-256M-Instruct", dtype=torch.float32)
    asker.processor.image_processor.do_image_splitting = False  # 64 tokens, where tiles would make 1,088
    picture, question = Image.new("RGB", (64, 64), "red"), "What colour is this? Answer with one word."
    content = [{"type": "image", "image": picture}, {"type": "text", "text": question}]
    widths = []
    asker.model.model.text_model.norm.register_forward_hook(lambda _, x, __: widths.append(x[0].shape[1]))
    kvprune.enable(asker.model, H2O(48))
    options = {"max_new_tokens": 2, "prefill_chunk_size": 32}
    answer = asker(
        text=[{"role": "user", "content": content}], generate_kwargs=options, return_full_text=False
    )
    assert "red" in answer[0]["generated_text"].lower()
    assert max(widths) == 32


@torch.no_grad()
def test_gemma_4_looks_both_ways_in_its_sliding_layers_only():
    text = build("gemma4_text", use_bidirectional_attention="vision")[0].config
    config = AutoConfig.for_model("gemma4", text_config=text, vision_config=None, audio_config=None)
    model = AutoModelForImageTextToText.from_config(config, attn_implementation="eager").eval()
    tokens, types = random_tokens(1, 40), torch.zeros(1, 40, dtype=torch.long)
    types[:, 10:22] = 1
    stock = model(tokens, mm_token_type_ids=types).logits
    assert (stock - model(tokens).logits).abs().max() > 0.01
    assert_close(
        model(tokens, mm_token_type_ids=types, cache=PrunedCache(model, H2O(64))).logits, stock, 1e-3
    )
