"""Passages that are read again."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import families
import kvprune
from kvprune import H2O, Auto, KVPruneError, PrunedCache, Window
from support import ROOT, assert_close, kept, random_tokens, read, tiny_model, varied_profile

TEXT = random_tokens(1, 220)


def asking(at, text=TEXT):
    """A text, and then a question that quotes it."""
    return torch.cat((text, text[:, at : at + 16]), 1)


def covers(spans, start, stop):
    return any(first <= start and stop <= last for first, last in spans)


def generate(model, cache, prompt, new=6, **options):
    options = {"attention_mask": torch.ones_like(prompt), "output_logits": True} | options
    output = model.generate(prompt, cache=cache, max_new_tokens=new, return_dict_in_generate=True, **options)
    return torch.stack(output.logits, 1)


def write(model, cache, prompt, answer, **options):
    """The logits before each token of a given answer."""

    def allowed(_, tokens):
        return [int(answer[len(tokens) - prompt.shape[1]])]

    return generate(model, cache, prompt, len(answer), prefix_allowed_tokens_fn=allowed, **options)[0]


@pytest.fixture
def default(llama):
    return Auto("10x", varied_profile(llama), floor=100)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_a_question_attends_to_what_the_stock_model_makes_of_the_passages(llama, backend):
    cache = PrunedCache(llama, Window(64, sinks=0), reread=24, backend=backend)
    read(llama, cache, TEXT)
    before, question = copy.deepcopy(cache), TEXT[:, 60:76]
    ((start, stop),) = cache.reread(question)
    assert start <= 76 < stop == start + 24
    ours, newest = read(llama, cache, question[:, :1]), cache.positions(0, 0)[24:]
    # One pass: the text under the window's mask, the passage after the first token, and the question.
    at, again, window = (
        torch.arange(220),
        torch.tensor([0, *range(start - 16, stop)]),
        len(before.positions(0, 0)),
    )
    mask = torch.block_diag(at[:, None] - at < window, torch.ones(41, 41), torch.ones(1, 1)).tril().bool()
    mask[-1, newest[:-1]] = mask[-1, -25:] = True
    inputs = {"position_ids": torch.cat((at, again, torch.tensor([220])))[None]}
    inputs["attention_mask"] = torch.zeros(mask.shape).masked_fill(~mask, -torch.inf)[None, None]
    whole = PrunedCache(llama, Window(window, sinks=0), backend=backend)
    read(llama, whole, TEXT)
    with torch.no_grad():
        expected = llama(torch.cat((TEXT, TEXT[:, again], question[:, :1]), 1), **inputs).logits[:, -1:]
    assert_close(ours, expected, 2e-3)


@pytest.mark.parametrize("storage", [None, "int8", "int4"])
def test_every_policy_and_storage_brings_back_what_is_asked_within_its_budget(llama, policy, storage):
    policy = replace(policy, budget=112) if policy.budget else policy
    text = torch.cat((TEXT, random_tokens(1, 60, seed=1)), 1)  # past the tokens that a codec is fitted to
    cache, plain = (PrunedCache(llama, policy, storage=storage, reread=on) for on in (True, False))
    for each in (cache, plain):
        read(llama, each, text)
        generate(llama, each, asking(30, text))
    assert covers(cache.passages(), 44, 48) and not plain.passages()
    assert all({44, 47} <= set(head) for layer in kept(cache) for head in layer)
    assert cache.nbytes <= cache.max_nbytes(302, 280)
    assert not policy.budget or cache.max_nbytes(10**6, 280) <= plain.max_nbytes(10**6, 280)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_neither_chunks_nor_the_batch_change_a_result(llama, default, backend):
    prompts = [asking(30), asking(90, TEXT[:, 40:]), TEXT[:, :20]]
    blank = PrunedCache(llama, default, reread=True, backend=backend)
    batch = torch.stack([torch.nn.functional.pad(each[0], (236 - each.shape[1], 0)) for each in prompts])
    together = generate(llama, cache := copy.deepcopy(blank), batch, attention_mask=(batch > 0).long())
    for row, prompt in enumerate(prompts):
        alone = generate(llama, own := copy.deepcopy(blank), prompt, prefill_chunk_size=17)
        assert_close(together[row], alone[0], 0.02)
        assert cache.passages(row) == own.passages() and bool(own.passages()) == (row < 2)


def test_a_hand_written_loop_can_do_what_generate_does(llama, default):
    prompt, answer = asking(30), TEXT[0, 46:120]
    ours, theirs = (PrunedCache(llama, default, reread=True) for _ in range(2))
    ours.expect([236])
    read(llama, ours, prompt[:, :-48])
    assert not ours.passages()  # plain calls bring nothing back
    ours.reread(prompt[0])
    logits, followed = [read(llama, ours, prompt[:, -48:])[0, -1:]], []
    for token in answer[:-1]:
        followed += ours.follow()
        logits.append(read(llama, ours, token.view(1, 1))[0])
    assert_close(torch.cat(logits), write(llama, theirs, prompt, answer), 0.02)
    assert followed


def test_passages_stay_ahead_of_a_copy_and_an_answer_in_pieces_is_the_same(llama):
    cache, held = PrunedCache(llama, H2O(96), reread=True), []
    hook = llama.lm_head.register_forward_hook(lambda *_: held.append(cache.passages()))
    whole = write(llama, cache, TEXT, TEXT[0, 20:150])
    hook.remove()
    assert all(covers(spans, at, at + 1) for at, spans in enumerate(held[-130:], 20) if at > 28)
    pieces = PrunedCache(llama, H2O(96), reread=True)
    first = write(llama, pieces, TEXT, TEXT[0, 20:70])
    assert_close(
        torch.cat((first, write(llama, pieces, torch.cat((TEXT, TEXT[:, 20:70]), 1), TEXT[0, 70:150]))), whole
    )


@pytest.mark.parametrize("name", ["default", "h2o", "auto"])
def test_while_everything_fits_it_equals_stock_and_reads_nothing_again(llama, name):
    profile, prompt = varied_profile(llama), asking(30, TEXT[:, :90])
    policy = {"default": Auto(profile=profile), "h2o": H2O(120), "auto": Auto(120, profile)}[name]
    cache, calls = PrunedCache(llama, policy, reread=True), []
    expected = generate(llama, None, prompt)
    llama.model.register_forward_hook(lambda *_: calls.append(1))
    assert_close(generate(llama, cache, prompt), expected)
    assert len(calls) == 6 and cache.reread(prompt[0, 30:50]) == []
    assert cache.nbytes <= cache.max_nbytes(112, 106)


@pytest.mark.parametrize(("rest", "layers"), [(0.01, 12), (0.1, 24)])
def test_auto_holds_passages_in_half_the_layers_only_if_recall_hardly_needs_the_rest(rest, layers):
    model = tiny_model("llama", num_hidden_layers=24)
    profile = varied_profile(model)
    recall = np.ones_like(profile.curves.recall) * np.tile([1, 1, rest, rest], 12)[:, None]
    profile = replace(profile, curves=replace(profile.curves, recall=recall))
    chosen = PrunedCache(model, Auto("10x", profile), reread=True)._core.plan.passage_layers
    assert chosen == tuple(range(0, 24, 24 // layers))


def test_what_matches_nothing_leaves_the_passages_as_they_are():
    model = tiny_model("llama", vocab_size=200)
    read(model, cache := PrunedCache(model, H2O(96), reread=True), TEXT)
    spans = cache.reread(TEXT[0, 30:46].tolist())
    assert cache.reread([150, 151, 152, 10**9]) == cache.reread([]) == [] and cache.passages() == spans != []


def test_under_a_fixed_budget_the_oldest_ids_go(llama):
    tokens, cache, sizes = random_tokens(1, 6000), PrunedCache(llama, H2O(64, every=16), reread=True), []
    for part in tokens.split(1500, 1):
        read(llama, cache, part)
        assert cache.reread(part[0, -400:-384])  # also far past the trained length
        sizes.append(cache.nbytes)
    assert sizes[1] == sizes[3] <= PrunedCache(llama, H2O(64, every=16)).max_nbytes(6000)
    assert not covers(cache.reread(tokens[0, 100:116]), 110, 111)


def test_a_saved_cache_holds_the_text_and_goes_on(llama, default, tmp_path):
    cache = PrunedCache(llama, default, reread=True, pin=5)
    read(llama, cache, TEXT)
    cache.reread(TEXT[0, 100:116])
    cache.save(path := tmp_path / "cache")
    loaded = PrunedCache.load(path, llama)
    assert load_file(path)["text.ids"].tolist() == TEXT[0].tolist()
    assert (loaded.passages(), loaded.nbytes) == (cache.passages(), cache.nbytes)
    assert_close(generate(llama, loaded, asking(30)), generate(llama, cache, asking(30)))
    assert covers(loaded.passages(), 44, 48)


def test_rows_join_and_leave_with_their_text_and_passages(llama, default):
    first = PrunedCache(llama, default, reread=True)
    first.expect([220])
    second, other = copy.deepcopy(first), random_tokens(1, 220, seed=1)
    read(llama, first, TEXT[:, :30])
    read(llama, second, other)
    second.reread(other[0, 50:66])
    apart = [copy.deepcopy(each) for each in (first, second)]
    first.extend(second)
    expected = torch.cat([read(llama, each, TEXT[:, 30:200]) for each in apart])
    assert_close(read(llama, first, TEXT[:, 30:200].repeat(2, 1)), expected, 0.02)
    cues = [TEXT[0, 10:26], other[0, 120:136]]
    assert first.reread(cues) == [each.reread(cue) for each, cue in zip(apart, cues, strict=True)]


@pytest.mark.parametrize("options", [{"num_beams": 3}, {"prompt_lookup_num_tokens": 4, "eos_token_id": 999}])
def test_beams_and_drafts_get_the_questions_passages(llama, default, options):
    cache = PrunedCache(llama, default, reread=True)
    output = llama.generate(asking(30), cache=cache, max_new_tokens=8, **options)
    assert covers(cache.passages(), 44, 48)
    (text, *_) = cache._state.transcript.texts(cache._core)
    assert text.end == cache.get_seq_length() and text.ids[:236].tolist() == output[0, :236].tolist()


@pytest.mark.parametrize("name", ["auto", "h2o"])
def test_after_a_dense_prefill_passages_come_back_for_the_answer(llama, name):
    policy = H2O(112, prefill="dense") if name == "h2o" else Auto(112, varied_profile(llama), prefill="dense")
    generate(llama, cache := PrunedCache(llama, policy, reread=True), asking(60), new=1)
    assert covers(cache.passages(), 76, 84) and cache.nbytes <= cache.max_nbytes(236)


def test_positions_that_only_count_the_tokens_change_nothing(llama, default):
    caches = [PrunedCache(llama, default, reread=True) for _ in range(2)]
    plain = generate(llama, caches[0], asking(60))
    assert_close(generate(llama, caches[1], asking(60), position_ids=torch.arange(236)[None]), plain, 0)
    assert caches[0].passages() == caches[1].passages() != []


def test_embeddings_are_skipped(llama):
    cache = PrunedCache(llama, H2O(96), reread=True)
    with torch.no_grad():
        llama(inputs_embeds=llama.get_input_embeddings()(TEXT[:, :60]), cache=cache)
    read(llama, cache, TEXT[:, 60:])
    spans = cache.reread(TEXT[0, 50:76])
    assert covers(spans, 64, 80) and spans[0][0] >= 60


def test_a_windows_reach_still_holds():
    model = tiny_model("mistral", sliding_window=150)
    read(model, cache := PrunedCache(model, H2O(64), reread=True), TEXT)
    assert all(start > 70 for start, _ in cache.reread(TEXT[0, 60:76]))
    assert covers(cache.reread(TEXT[0, 100:116]), 116, 120)


def lasting_vectors(cache, index, slots):
    (stack,) = (each for each in cache._core.stacks if index in each.indices)
    layer = stack.layer(stack.indices.index(index))
    firsts = layer.exact.first_slots(layer.heads_of(np.arange(1)))
    return layer.exact.read(layer.exact.index(firsts[:, None] + np.array(slots))).vectors


@pytest.mark.parametrize("name", families.SUPPORTED)
def test_every_family_reads_passages_as_it_reads_a_text(name):
    """A passage at the very start gets the keys and values that it had, whatever state the model carries."""
    model, inputs = families.build(name)
    cache = PrunedCache(model, Window(88, sinks=0, every=8), reread=48)
    pinned = PrunedCache(model, Window(200), pin=8)
    more = random_tokens(1, 60, seed=3) % 87 + 3
    for each in (cache, pinned):
        with torch.no_grad():
            model(**inputs, cache=each)
            each.batch_select_indices([1])  # the row without padding
            model(more, cache=each)
    state = {name: each.clone() for name, each in cache._state.layers.tensors().items()}
    spans = cache.reread((ids := inputs["input_ids"][1])[:8])
    if cache._core.plan.spec.reach:  # no layer sees that far
        assert not spans
        return
    assert covers(spans, 4, 8)
    assert all(torch.equal(each, cache._state.layers.tensors()[name]) for name, each in state.items())
    slots = [cache._core.sequences.passages[0].tolist().index(at) for at in range(4, 8)]
    for index in cache._core.plan.passage_layers:
        assert_close(lasting_vectors(cache, index, slots), lasting_vectors(pinned, index, range(4, 8)), 2e-3)
    image = np.flatnonzero(ids == families.IMAGE) if len(inputs) > 2 else []
    assert not any(covers(cache.reread(ids[4:30]), at, at + 1) for at in image)


def test_each_row_is_read_again_under_its_own_adapter(llama):
    peft = pytest.importorskip("peft")
    model = peft.get_peft_model(
        llama, peft.LoraConfig(target_modules=["k_proj"], init_lora_weights=False)
    ).eval()
    prompts, names = torch.cat((torch.full((1, 236), 5), asking(30))), ["__base__", "default"]

    def logits(rows):
        cache, options = PrunedCache(model, H2O(96), reread=True), {"adapter_names": names[rows]}
        output = model.generate(
            input_ids=prompts[rows],
            cache=cache,
            max_new_tokens=2,
            output_logits=True,
            return_dict_in_generate=True,
            **options,
        )
        assert cache.passages(-1)
        return output.logits[-1][-1]

    assert_close(logits(slice(2)), logits(slice(1, 2)))


def test_it_is_on_without_a_policy_and_off_with_one(llama, monkeypatch):
    monkeypatch.setattr("kvprune.api.find_profile", lambda model, _: varied_profile(model))
    assert PrunedCache(llama).reread([1, 2]) == []
    with pytest.raises(KVPruneError, match="reread=True"):
        PrunedCache(llama, Auto()).reread([1, 2])
    kvprune.enable(llama, H2O(96), reread=True)
    output = llama.generate(asking(30), max_new_tokens=2, return_dict_in_generate=True)
    assert (output.get("cache") or output.past_key_values).passages()


def test_bad_input_is_refused(llama):
    for reread, cause in (
        (-1, "True, False or a number"),
        ("yes", "True, False or a number"),
        (64, "does not fit"),
    ):
        with pytest.raises(KVPruneError, match=cause):
            PrunedCache(llama, H2O(64), reread=reread)
    read(llama, cache := PrunedCache(llama, H2O(64), reread=True), TEXT)
    for cue, cause in (
        ("a question", "token ids"),
        ([0.5], "token ids"),
        (None, "token ids"),
        ([[1], [2]], "2 cues"),
    ):
        with pytest.raises(KVPruneError, match=cause):
            cache.reread(cue)


def test_a_trained_model_copies_300_tokens_of_a_function_that_it_has_evicted(smollm2, smollm2_tokenizer):
    code, prose = (
        smollm2_tokenizer((ROOT / name).read_text(encoding="utf-8"), return_tensors="pt").input_ids
        for name in ("tests/fixtures/function.txt", "examples/handbook.txt")
    )
    prompt, right = torch.cat((code, prose[:, :300], code[:, :24]), 1), []
    for reread in (True, False):
        cache = PrunedCache(smollm2, H2O(256, every=32), reread=reread)
        answer = code[0, 24 : 324 if reread else 64]
        right.append((write(smollm2, cache, prompt, answer).argmax(1) == answer).float().mean())
    assert right[0] >= 0.98 and right[1] < 0.9


@pytest.mark.parametrize("message", [1, 30, 200])
def test_a_row_that_goes_on_beside_one_with_a_new_message_equals_its_solo_run(message):
    model, text = tiny_model("llama", max_position_embeddings=1024), random_tokens(2, 300)
    text = torch.cat((text, text[:, 100:120]), 1)
    blank = PrunedCache(model, Auto(60, varied_profile(model)), reread=16)
    options = {"do_sample": False, "return_dict_in_generate": True, "output_logits": True}

    def logits_of(rows):
        cache, first = copy.deepcopy(blank), text[rows]
        answer = model.generate(first, attention_mask=torch.ones_like(first), cache=cache, max_new_tokens=3)
        tokens = torch.cat((answer, text[rows, 40 : 40 + message]), 1)
        mask = torch.ones_like(tokens)
        mask[torch.tensor(rows) == 1, -message:] = 0
        if rows == [1]:
            tokens, mask = answer, mask[:, :-message]
        output = model.generate(tokens, attention_mask=mask, cache=cache, max_new_tokens=4, **options)
        return torch.stack(output.logits, 1)

    assert_close(logits_of([0, 1]), torch.cat((logits_of([0]), logits_of([1]))), 1e-3)


@pytest.mark.parametrize(("factor", "first", "reread"), [(50, 40, True), (20, 600, True), (20, 40, 40)])
def test_a_chat_keeps_its_budget_and_can_be_saved_at_every_length(factor, first, reread, tmp_path):
    model, text = tiny_model("llama", head_dim=64, max_position_embeddings=8192), random_tokens(1, 3000)
    cache = PrunedCache(model, Auto(f"{factor}x", varied_profile(model)), reread=reread)
    read(model, cache, text[:, :first])
    for part in text[:, first:].split(61, 1):
        cache.reread(text[0, 10:30])
        read(model, cache, part)
        length = cache.get_seq_length()
        assert cache.nbytes <= min(1024 * max(length / factor, 100), cache.max_nbytes(length, first))
        cache.save(tmp_path / "cache")
        assert PrunedCache.load(tmp_path / "cache", model).kept == cache.kept
    assert cache.passages()


@pytest.mark.parametrize("factor", [4, 10])
def test_bytes_are_spent_as_well_as_a_factors(factor):
    model, text = tiny_model("llama", head_dim=128, max_position_embeddings=4096), random_tokens(1, 4000)
    allowed = 2048 * 4000 // factor
    by_factor, by_bytes = (
        PrunedCache(model, Auto(each, varied_profile(model)), reread=True)
        for each in (f"{factor}x", f"{allowed / 1000}kB")
    )
    assert_close(read(model, by_bytes, text[:, :100]), read(model, None, text[:, :100]))  # while all fits
    by_bytes.reset()
    for cache in (by_factor, by_bytes):
        read(model, cache, text)
        assert cache.reread(text[0, 10:30])
    assert by_bytes.nbytes <= allowed and by_bytes.kept > 0.93 * by_factor.kept
