"""Under Auto, a prompt is read in long blocks, with one eviction after each."""

import copy

import pytest
import torch

import families
import reference
from kvprune import Auto, PrunedCache
from kvprune.evaluation.subject import Subject
from support import (
    assert_close,
    assert_close_but_for_rounding,
    auto_rules,
    kept,
    random_tokens,
    read,
    tiny_model,
    varied_profile,
)

BACKENDS = ["cpu", "torch"]


def long_model(family="llama", **sizes):
    return tiny_model(family, max_position_embeddings=2048, **sizes)


@pytest.mark.parametrize(
    ("family", "budget", "options", "bits", "calls", "blocks"),
    [
        ("llama", 300, {}, 32, [900, 1, 1, 140], [(256, 512), (512, 768), (768, 900)]),
        ("llama", 1030, {}, 32, [1100, 100, 600], [(1200, 1536), (1536, 1800)]),
        ("gemma2", 260, {}, 32, [700, 1], [(256, 512), (512, 700)]),
        ("llama", "10x", {"floor": 150}, 4, [700, 1, 1, 220], [(0, 256), (256, 512), (512, 700)]),
        ("llama", "3x", {"floor": 320}, 8, [800, 1], [(256, 512), (512, 768)]),
    ],
)
def test_long_blocks_equal_the_reference(family, budget, options, bits, calls, blocks):
    sizes = {"num_hidden_layers": 1, "head_dim": 64} if bits < 32 else {}
    model, tokens = long_model(family, **sizes), random_tokens(1, sum(calls))
    policy = Auto(budget, varied_profile(model), **options)
    rules = auto_rules(model, policy, calls[0], bits, calls)
    assert list(rules(0, 0).blocks)[: len(blocks)] == blocks
    logits, positions = reference.run(model, tokens[0], rules)
    for backend in BACKENDS:
        cache = PrunedCache(model, policy, backend=backend)
        found = read(model, cache, tokens, calls)[0]
        assert_close(found, logits) if bits == 32 else assert_close_but_for_rounding(found, logits)
        assert kept(cache) == positions


@pytest.mark.parametrize("options", [{"budget": 300, "every": 32}, {"budget": 250}], ids=["every", "small"])
def test_a_named_interval_and_a_small_budget_keep_short_blocks(options):
    model, tokens = long_model(), random_tokens(1, 700)
    whole, pieces = (PrunedCache(model, Auto(profile=varied_profile(model), **options)) for _ in range(2))
    assert_close(read(model, whole, tokens), read(model, pieces, tokens, 100))


@pytest.mark.parametrize("budget", [300, "10x", "3x"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_budget_holds_between_chunks_and_every_length_can_be_saved(budget, backend, tmp_path):
    model = long_model(head_dim=64)
    policy = Auto(budget, varied_profile(model), **{"floor": 200} if budget != 300 else {})
    cache, sizes = PrunedCache(model, policy, backend=backend, reread=True), []
    cache.on_progress = lambda *_: sizes.append(cache.nbytes)
    for part in random_tokens(1, 1900).split([900, 129, 1, 511, 359], 1):
        read(model, cache, part)
        assert max(sizes) <= cache.max_nbytes(cache.get_seq_length(), 900)
        cache.save(tmp_path / "cache")
        assert kept(PrunedCache.load(tmp_path / "cache", model)) == kept(cache)


def generated(model, cache, tokens, mask, **options):
    options |= {"max_new_tokens": 4, "do_sample": False, "return_dict_in_generate": True}
    output = model.generate(tokens, attention_mask=mask, cache=cache, output_logits=True, **options)
    return torch.stack(output.logits, 1)


@pytest.mark.parametrize("family", ["llama", "mistral", "granitemoehybrid"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_neither_our_chunks_nor_the_rest_of_the_batch_change_a_row(family, backend):
    model = (
        families.build(family, max_position_embeddings=2048)[0] if "hybrid" in family else long_model(family)
    )
    lengths, tokens = torch.tensor([[40], [700], [700], [563], [150], [90]]), random_tokens(6, 700)
    tokens[:, -20:] = tokens[:, 200:220]  # a passage comes back
    mask = (torch.arange(700).flip(0) < lengths).long()
    blank = PrunedCache(model, Auto(320, varied_profile(model)), backend=backend, reread=16)
    together, progress = copy.deepcopy(blank), []
    together.on_progress = lambda done, _: progress.append(done)
    logits = generated(model, together, tokens, mask, prefill_chunk_size=100)
    assert progress == sorted(progress) and progress[-1] == 700
    for row, length in enumerate(lengths[:, 0].tolist()):
        alone, own = copy.deepcopy(blank), (slice(row, row + 1), slice(-length, None))
        assert_close(generated(model, alone, tokens[own], mask[own])[0], logits[row], 1e-3)
        assert (kept(alone), alone.passages()) == (kept(together, row), together.passages(row))


@torch.no_grad()
def test_a_later_call_of_many_rows_is_read_in_groups_with_all_its_outputs():
    model, tokens, rows = long_model(), random_tokens(10, 600), []
    blank = PrunedCache(model, Auto(260, varied_profile(model)))
    together, alone = copy.deepcopy(blank), copy.deepcopy(blank)
    for cache, own in ((together, tokens), (alone, tokens[9:])):
        model(own[:, :256], cache=cache)
    hook = model.lm_head.register_forward_hook(lambda _, given, __: rows.append(given[0].shape[:2].numel()))
    output = model(tokens[:, 256:], cache=together, output_hidden_states=True)
    hook.remove()
    expected = model(tokens[9:, 256:], cache=alone, output_hidden_states=True)
    assert max(rows) <= 2048 and any(each is together for each in output.values())
    assert_close(output.logits[9], expected.logits[0])
    assert_close(output.hidden_states[1][9], expected.hidden_states[1][0])
    assert together.nbytes <= 10 * alone.nbytes and together.get_seq_length() == 600


def test_a_draft_changes_nothing():
    model, tokens = long_model(eos_token_id=96), random_tokens(1, 350).repeat(1, 2)
    caches = [PrunedCache(model, Auto(260, varied_profile(model))) for _ in range(2)]
    plain, drafted = (
        model.generate(tokens, cache=cache, max_new_tokens=12, **own)
        for cache, own in zip(caches, ({}, {"prompt_lookup_num_tokens": 4}), strict=True)
    )
    assert torch.equal(plain, drafted)


@pytest.mark.parametrize("storage", [None, "int8"])
def test_past_the_trained_length_and_with_pins_the_backends_agree(storage):
    model, tokens = (
        tiny_model("llama", max_position_embeddings=1600, num_hidden_layers=1),
        random_tokens(1, 2300),
    )
    policy, spans = Auto(260, varied_profile(model)), [(0, 5), (500, 530), (1790, 1810)]
    fused, plain = (PrunedCache(model, policy, storage=storage, backend=name, pin=spans) for name in BACKENDS)
    assert_close(
        *(read(model, each, tokens, [2299, 1]) for each in (fused, plain)), 0.02 if storage else 1e-3
    )
    assert fused.pinned() == spans and {*range(500, 530)} <= {*fused.positions(0, 0)}


@pytest.mark.parametrize("family", ["gemma3", "qwen3_vl"])
def test_rows_with_images_are_read_apart_as_if_alone(family):
    """Each image straddles the end of a block."""
    model, inputs = families.build(family, length=720, image_at=510, max_position_embeddings=2048)
    blank = PrunedCache(model, Auto(260, varied_profile(model)))
    tokens, mask = inputs.pop("input_ids"), inputs.pop("attention_mask")
    logits = generated(model, copy.deepcopy(blank), tokens, mask, **inputs)
    for row, first in enumerate((9, 0)):
        own = {name: each.chunk(2)[row] for name, each in inputs.items()}
        own |= {name: each[:, first:] for name, each in own.items() if name.endswith("type_ids")}
        text = (each[row : row + 1, first:] for each in (tokens, mask))
        assert_close(generated(model, copy.deepcopy(blank), *text, **own)[0], logits[row], 1e-3)


def test_rows_keep_their_own_adapters_and_may_be_padded_on_the_right():
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(target_modules=["k_proj"], init_lora_weights=False, task_type="CAUSAL_LM")
    profile = varied_profile(base := long_model())
    blank, model = PrunedCache(base, Auto(260, profile)), peft.get_peft_model(base, config).eval()
    tokens, mask, names = random_tokens(2, 500), torch.ones(2, 500, dtype=torch.long), ["default", "__base__"]
    mask[1, 470:] = 0
    logits = generated(model, copy.deepcopy(blank), tokens, mask, adapter_names=names)
    for row, length in enumerate((500, 470)):
        text = (each[row : row + 1, :length] for each in (tokens, mask))
        alone = generated(model, copy.deepcopy(blank), *text, adapter_names=names[row : row + 1])
        assert_close(alone[0], logits[row], 1e-3)


def test_a_row_that_reads_nothing_waits_for_the_others_blocks():
    model, tokens, mask = long_model(), random_tokens(2, 901), torch.ones(2, 901)
    mask[1, 300:900] = 0
    together, alone = (PrunedCache(model, Auto(260, varied_profile(model))) for _ in range(2))
    logits = read(model, together, tokens, [300, 600, 1], mask)
    assert_close(logits[1, -1], read(model, alone, tokens[1:, mask[1].bool()], [300, 1])[0, -1])


def test_an_evaluation_scores_tokens_as_an_answer_would_see_them():
    model, tokens = long_model(), random_tokens(900)
    policy = Auto(260, varied_profile(model))
    subject, cache = Subject(model, None, []), PrunedCache(model, policy)
    cache.expect([900])
    expected = read(model, cache, tokens[None], [601] + [1] * 299)[0].log_softmax(1)
    assert_close(subject.read(PrunedCache(model, policy), tokens, last=300), expected[600:])
    assert (
        read(model, PrunedCache(model, policy), tokens[None])[0].log_softmax(1) - expected
    ).abs().max() > 0.1


def test_no_chunk_cuts_the_first_long_block_of_a_budget_that_has_grown():
    model, tokens = long_model(head_dim=64, num_hidden_layers=1), random_tokens(1, 1900)
    blank, found = PrunedCache(model, Auto("10x", varied_profile(model), floor=40)), []
    for chunk in (2000, 1100, 1340, 1600):
        read(model, cache := copy.deepcopy(blank), tokens[:, :100])
        logits = generated(model, cache, tokens, torch.ones_like(tokens), prefill_chunk_size=chunk)
        found.append((logits, kept(cache)))
    for logits, positions in found[1:]:
        assert_close(logits, found[0][0], 0.02)  # a number may round the other way
        assert positions == found[0][1]
