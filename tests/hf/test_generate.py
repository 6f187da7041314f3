"""The ways in which people call generate(), each past the budget."""

import copy
import gc
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from transformers import GenerationConfig, LogitsProcessor, TextIteratorStreamer, generation, pipeline

import kvprune
import reference
from families import IS_RECENT
from kvprune import A2SF, H2O, KVPruneError, KVPruneWarning, PrunedCache
from reference import Rule
from support import assert_close, kept, random_tokens, read, tiny_model

GREEDY = {"max_new_tokens": 12, "do_sample": False}
# Early releases cannot look up without an end token. This one is outside the vocabulary.
LOOKUP = {"prompt_lookup_num_tokens": 4, "eos_token_id": 999}


def generate(model, policy, tokens, **options):
    cache = PrunedCache(model, policy)
    options = {"attention_mask": torch.ones_like(tokens)} | GREEDY | options
    return model.generate(tokens, cache=cache, **options), cache


def test_greedy_output_follows_the_reference(llama):
    output, cache = generate(llama, H2O(9), random_tokens(1, 30))
    logits, positions = reference.run(llama, output[0, :-1], Rule(9, recent=0.5))
    assert torch.equal(output[0, 30:], logits[29:].argmax(-1))
    assert kept(cache) == positions
    assert torch.equal(
        llama.generate(output[:, :30], past_key_values=PrunedCache(llama, H2O(9)), **GREEDY), output
    )


@pytest.mark.filterwarnings("ignore::kvprune.KVPruneWarning")
@pytest.mark.parametrize("padding", ["left", "right", "holes"])
def test_each_row_of_a_padded_batch_equals_its_solo_run(llama, policy, padding):
    tokens, mask = random_tokens(2, 200), torch.ones(2, 200, dtype=torch.long)
    mask[0] = 0
    mask[0, {"left": slice(190, None), "right": slice(10), "holes": slice(3, None, 20)}[padding]] = 1
    together, cache = generate(llama, policy, tokens, attention_mask=mask)
    held = 0
    for row in range(2):
        alone, own = generate(llama, policy, tokens[None, row, mask[row].bool()])
        assert torch.equal(together[row, 200:], alone[0, -12:])
        assert kept(cache, row) == kept(own)
        held += own._core.kept
    assert cache._core.kept == held


def test_beams_carry_their_scores_and_positions(llama, policy):
    tokens = random_tokens(1, 60)
    beams = {"num_beams": 3, "num_return_sequences": 3, "length_penalty": 0.0}
    output, _ = generate(llama, policy, tokens, return_dict_in_generate=True, output_scores=True, **beams)
    for sequence, score in zip(output.sequences, output.sequences_scores, strict=True):
        logits = read(llama, PrunedCache(llama, policy), sequence[None, :-1], [60, 11])[0, 59:]
        assert_close(logits.log_softmax(-1).gather(1, sequence[60:, None]).sum(), score, 1e-3)


@pytest.mark.parametrize("options", [{"num_beams": 3}, {"do_sample": True, "num_return_sequences": 3}])
def test_many_sequences_from_a_cache_filled_at_batch_one(llama, options):
    tokens, cache = random_tokens(1, 40), PrunedCache(llama, H2O(9))
    read(llama, cache, tokens[:, :35])
    torch.manual_seed(0)
    expected, _ = generate(llama, H2O(9), tokens, **options)
    torch.manual_seed(0)
    assert torch.equal(llama.generate(tokens, cache=cache, **GREEDY | options), expected)


@pytest.mark.parametrize("drafter", ["model", "lookup"])
def test_speculation_leaves_no_trace(llama, policy, drafter):
    tokens = random_tokens(1, 20).repeat(1, 3)
    draft = tiny_model("llama")
    draft.lm_head.weight.data += 0.1 * torch.randn_like(draft.lm_head.weight)
    draft.generation_config.assistant_confidence_threshold = 0
    options = {"assistant_model": draft} if drafter == "model" else LOOKUP
    plain, expected = generate(llama, policy, tokens, max_new_tokens=30)
    assisted, cache = generate(llama, policy, tokens, max_new_tokens=30, **options)
    assert torch.equal(assisted, plain)
    assert kept(cache) == kept(expected)
    assert cache._state.journal is None


@pytest.mark.parametrize("drafter", ["model", "lookup"])
def test_speculation_on_gpt2(gpt2, distilgpt2, gpt2_tokenizer, document, drafter):
    tokens = torch.tensor([gpt2_tokenizer(document[:1000]).input_ids[:120]])
    options = {"assistant_model": distilgpt2} if drafter == "model" else {"prompt_lookup_num_tokens": 5}
    plain, expected = generate(gpt2, A2SF(0.2), tokens, max_new_tokens=20)
    assisted, cache = generate(gpt2, A2SF(0.2), tokens, max_new_tokens=20, **options)
    assert torch.equal(assisted, plain)
    assert kept(cache) == kept(expected)


def test_speculation_continues_a_filled_cache(llama):
    tokens, cache = random_tokens(1, 20).repeat(1, 3), PrunedCache(llama, H2O(9))
    read(llama, cache, tokens[:, :50])
    assisted = llama.generate(tokens, cache=cache, **LOOKUP, **GREEDY)
    assert torch.equal(assisted, generate(llama, H2O(9), tokens)[0])


def test_crop_undoes_only_what_was_recorded(llama):
    tokens, cache, expected = random_tokens(1, 40), PrunedCache(llama, H2O(9)), PrunedCache(llama, H2O(9))
    read(llama, cache, tokens[:, :30])
    with pytest.raises(KVPruneError, match="only 0 can be undone"):
        cache.crop(-1)
    cache.activate_past_recording()
    read(llama, cache, tokens[:, 30:], [4, 1, 5])
    with pytest.raises(KVPruneError, match="only 10 can be undone"):
        cache.crop(-11)
    cache.crop(-7)
    read(llama, expected, tokens[:, :33])
    assert (cache.get_seq_length(), kept(cache)) == (33, kept(expected))


def test_inputs_embeds(llama, policy):
    tokens = random_tokens(1, 60)
    written = llama.generate(
        inputs_embeds=llama.model.embed_tokens(tokens), past_key_values=PrunedCache(llama, policy), **GREEDY
    )
    assert torch.equal(written, generate(llama, policy, tokens)[0][:, 60:])


def test_a_share_means_the_whole_prompt_when_it_is_read_in_chunks(llama, policy):
    tokens, widths = random_tokens(1, 100), []
    whole, expected = generate(llama, policy, tokens)
    llama.model.embed_tokens.register_forward_hook(lambda _, inputs, __: widths.append(inputs[0].shape[1]))
    chunked, cache = generate(llama, policy, tokens, prefill_chunk_size=16)
    assert torch.equal(chunked, whole)
    assert kept(cache) == kept(expected)
    assert max(widths) == 16


@pytest.mark.parametrize(
    "options", [{"prefill_chunk_size": 16}, LOOKUP, {"num_beams": 2}, {"right padding": 9}]
)
def test_a_cache_made_in_the_call_itself(llama, options):
    tokens, mask = random_tokens(1, 20).repeat(1, 3), torch.ones(1, 60, dtype=torch.long)
    mask[:, 60 - options.get("right padding", 0) :] = 0
    options = {"attention_mask": mask} | GREEDY | ({} if "right padding" in options else options)
    expected, held = generate(tiny_model("llama"), H2O(0.2), tokens, **options)
    output = llama.generate(tokens, past_key_values=(cache := PrunedCache(llama, H2O(0.2))), **options)
    assert torch.equal(output, expected)
    assert (kept(cache), cache.nbytes, cache._state.request) == (kept(held), held.nbytes, None)


def test_long_prompts_are_read_in_chunks_unasked():
    model, widths = tiny_model("llama", max_position_embeddings=4096), []
    model.model.embed_tokens.register_forward_hook(lambda _, inputs, __: widths.append(inputs[0].shape[1]))
    kvprune.enable(model, H2O(16))
    model.generate(random_tokens(1, 1300), max_new_tokens=1)
    assert widths == [512, 512, 276]


def test_pipeline_and_streamer(distilgpt2, gpt2_tokenizer, document):
    prompt, streamer = document[:400], TextIteratorStreamer(gpt2_tokenizer, skip_prompt=True)
    tokens = torch.tensor([gpt2_tokenizer(prompt).input_ids])
    output, _ = generate(distilgpt2, A2SF(8), tokens, streamer=streamer)
    text = gpt2_tokenizer.decode(output[0, -12:])
    assert "".join(streamer) == text
    writer = pipeline("text-generation", model=distilgpt2, tokenizer=gpt2_tokenizer, device="cpu")
    kvprune.enable(distilgpt2, A2SF(8))
    try:
        pruned = writer(prompt, return_full_text=False, **GREEDY)[0]["generated_text"]
    finally:
        kvprune.disable(distilgpt2)
    assert pruned == text != writer(prompt, return_full_text=False, **GREEDY)[0]["generated_text"]


def test_prompts_in_a_row_do_not_affect_each_other(llama, policy):
    prompts = [random_tokens(1, length, seed=length) for length in (50, 90, 70)]
    expected = [generate(llama, policy, prompt)[0] for prompt in prompts]
    kvprune.enable(llama, policy)
    for index in (0, 1, 2, 2, 0, 1):
        assert torch.equal(llama.generate(prompts[index], **GREEDY), expected[index])


def test_threads_get_their_solo_results(llama):
    def job(index):
        tokens = random_tokens(1, 40, seed=index)
        cache = None if index % 3 == 0 else PrunedCache(llama, H2O(5 + index))
        return llama.generate(tokens, past_key_values=cache, max_new_tokens=40, do_sample=False).tolist()

    solo = [job(index) for index in range(9)]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(job, range(9))) == solo


def test_five_turns_each_read_only_their_new_tokens(llama, tmp_path):
    cache, text, widths = PrunedCache(llama, H2O(16)), torch.empty((1, 0), dtype=torch.long), []
    hook = llama.model.embed_tokens.register_forward_hook(
        lambda _, inputs, __: widths.append(inputs[0].shape[1])
    )
    for turn in range(5):
        text = llama.generate(torch.cat((text, random_tokens(1, 10, seed=turn)), 1), cache=cache, **GREEDY)
    hook.remove()
    assert sum(widths) == text.shape[1] - 1
    logits, positions = reference.run(llama, text[0, :-1], Rule(16, recent=0.5))
    assert torch.equal(text[0, -12:], logits[-12:].argmax(-1))
    assert kept(cache) == positions


def test_a_used_cache_refuses_a_prompt_with_nothing_new(llama):
    _, cache = generate(llama, H2O(9), random_tokens(1, 30))
    with pytest.raises(KVPruneError, match="at least one new token"):
        llama.generate(random_tokens(1, 20), cache=cache, **GREEDY)


def test_the_model_is_as_it_was(llama):
    tokens = random_tokens(1, 40)

    def state():
        return [
            (set(vars(m)), len(m._forward_pre_hooks), id(getattr(m, "config", None))) for m in llama.modules()
        ]

    stock, written, before = read(llama, None, tokens), llama.generate(tokens, **GREEDY), state()
    kvprune.enable(llama, H2O(5))
    assert not torch.equal(llama.generate(tokens, **GREEDY), written)
    assert torch.equal(read(llama, None, tokens), stock)
    cache = PrunedCache(llama, H2O(5))
    kvprune.disable(llama)
    assert torch.equal(llama.generate(tokens, **GREEDY), written)
    assert not torch.equal(llama.generate(tokens, cache=cache, **GREEDY), written)
    del cache
    gc.collect()
    assert state() == before


def test_a_copy_of_an_enabled_model_is_its_own(llama):
    tokens = random_tokens(1, 40)
    stock = llama.generate(tokens, **GREEDY)
    kvprune.enable(llama, H2O(5))
    twin, pruned = copy.deepcopy(llama), llama.generate(tokens, **GREEDY)
    kvprune.disable(llama)
    assert torch.equal(twin.generate(tokens, **GREEDY), pruned)
    kvprune.disable(twin)
    assert torch.equal(twin.generate(tokens, **GREEDY), stock)
    assert "generate" not in vars(twin)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output_attentions": True, "return_dict_in_generate": True}, "output_attentions"),
        ({"use_cache": False}, "use_cache"),
        ({"cache_implementation": "static"}, "cache_implementation"),
        ({"max_new_tokens": 10**12}, "memory"),
        ({"attention_mask": torch.zeros(1, 9)}, "empty"),
    ],
)
def test_refused_options(llama, options, message):
    kvprune.enable(llama, H2O(10**9))
    with pytest.raises(KVPruneError, match=message):
        llama.generate(random_tokens(1, 9), **GREEDY | options)


def test_an_interruption_between_steps_leaves_a_usable_cache(llama):
    class Interrupt(LogitsProcessor):
        def __call__(self, input_ids, scores):
            if input_ids.shape[1] == 34:
                raise KeyboardInterrupt
            return scores

    expected, cache = generate(llama, H2O(9), random_tokens(1, 30))[0], PrunedCache(llama, H2O(9))
    with pytest.raises(KeyboardInterrupt):
        llama.generate(expected[:, :30], cache=cache, logits_processor=[Interrupt()], **GREEDY)
    assert torch.equal(llama.generate(expected[:, :35], cache=cache, max_new_tokens=7), expected)


@pytest.mark.parametrize("padding", [slice(12, None), slice(17, 19)])
def test_processors_and_hidden_states_see_rows_as_their_solo_runs_do(llama, padding):
    tokens, mask = random_tokens(2, 20), torch.ones(2, 20, dtype=torch.long)
    mask[0, padding] = 0
    own = tokens[:1, mask[0].bool()]
    first = int(generate(llama, H2O(9), own)[0][0, own.shape[1]])
    options = {"output_hidden_states": True, "output_scores": True, "return_dict_in_generate": True}
    options |= {"bad_words_ids": [[*own[0, -2:].tolist(), first]], "max_new_tokens": 3}
    if IS_RECENT:  # early releases penalise padding wherever it is
        options["repetition_penalty"] = 1.5
    alone = generate(llama, H2O(9), own, **options)[0]
    together = generate(llama, H2O(9), tokens * mask, attention_mask=mask, **options)[0]
    assert alone.scores[0][0, first] == -torch.inf
    assert_close(torch.stack(together.scores)[:, :1], torch.stack(alone.scores))
    assert_close(
        torch.stack(together.hidden_states[0])[:, :1, mask[0].bool()], torch.stack(alone.hidden_states[0])
    )


def test_stop_strings(distilgpt2, gpt2_tokenizer):
    tokens = torch.tensor([gpt2_tokenizer("One, two, three, four,").input_ids])
    free = generate(distilgpt2, H2O(64), tokens, max_new_tokens=4)[0]
    stop = gpt2_tokenizer.decode(free[0, -4])
    stopped = generate(distilgpt2, H2O(64), tokens, stop_strings=[stop], tokenizer=gpt2_tokenizer)[0]
    assert torch.equal(stopped, free[:, :-3])


def test_a_pipelines_stop_sequence(distilgpt2, gpt2_tokenizer):
    writer = pipeline("text-generation", model=distilgpt2, tokenizer=gpt2_tokenizer, device="cpu")
    options = {"return_full_text": False} | GREEDY
    free = writer("One, two, three, four,", **options)[0]["generated_text"]
    options["stop_sequence"] = gpt2_tokenizer.decode(gpt2_tokenizer(free).input_ids[2])
    stock = writer("One, two, three, four,", **options)[0]["generated_text"]
    kvprune.enable(distilgpt2, kvprune.Auto(64))
    try:
        assert writer("One, two, three, four,", **options)[0]["generated_text"] == stock != free
    finally:
        kvprune.disable(distilgpt2)


def test_continuous_batching_says_that_it_is_not_pruned(llama):
    kvprune.enable(llama, H2O(9))
    with warnings.catch_warnings(), pytest.raises(KVPruneWarning, match="not pruned"):
        warnings.simplefilter("error", KVPruneWarning)
        llama.generate_batch([[3, 4, 5]], GenerationConfig(max_new_tokens=1))


@pytest.mark.parametrize("forced", [False, True])
def test_a_recording_cache_survives_the_deferred_stop_check_of_mps(llama, monkeypatch, forced):
    check = getattr(generation.utils, "DeferredStopCheck", None) or pytest.skip("this release has none")
    stock = check.is_supported
    on_mps = staticmethod(
        lambda device, *args, **kwargs: forced or stock(torch.device("mps"), *args, **kwargs)
    )
    tokens = random_tokens(1, 30)
    end = {"eos_token_id": int(generate(llama, H2O(9), tokens)[0][0, 34])}
    expected, held = generate(llama, H2O(9), tokens, **end)
    monkeypatch.setattr(check, "is_supported", on_mps)
    monkeypatch.setattr(torch, "Event", mock.Mock())
    cache = PrunedCache(llama, H2O(9))
    cache.activate_past_recording()
    assert torch.equal(llama.generate(tokens, cache=cache, **GREEDY, **end), expected)
    assert (cache.get_seq_length(), kept(cache)) == (held.get_seq_length(), kept(held))
    if not forced:
        cache.crop(30 - cache.get_seq_length())
        assert cache.get_seq_length() == 30
