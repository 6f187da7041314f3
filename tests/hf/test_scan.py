"""The model finds a question in its prompt, and heads that hold the whole text vote for the passages."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from tests.backends.test_launches import Operations, Reads
from tests.plugin.engine import Engine

import families
from kvprune import Auto, PrunedCache, Window
from kvprune.core import reread, search
from kvprune.core.cue import cue_of
from kvprune.core.votes import votes_of
from kvprune.hf import dense
from kvprune.hf import reread as rereading
from kvprune.hf.cache import held_by, plan_of
from kvprune.serving.config import Settings
from kvprune.serving.service import Service
from serving.tools import byte_tokenizer, finish, submit
from support import ROOT, assert_close, random_tokens, read, tiny_model, varied_profile

TEXT = random_tokens(1, 1300)


@pytest.fixture(scope="module")
def model():
    return tiny_model("llama", num_hidden_layers=8, head_dim=64, max_position_embeddings=2048)


@pytest.fixture(scope="module")
def profile(model):
    """Recall needs the first layer's second head most, though not so much that it would get every token."""
    own = varied_profile(model)
    recall = np.full_like(own.curves.recall, 1e-6)
    recall[1], recall[6] = 3e-6, 2e-6
    return replace(own, curves=replace(own.curves, recall=recall))


@pytest.fixture
def scans(monkeypatch):
    found, relevance = [], search.relevance
    monkeypatch.setattr(search, "relevance", lambda *given: found.append(given[2]) or relevance(*given))
    return found


@pytest.mark.parametrize(
    ("budget", "reread", "heads"),
    [("3x", True, [(0, 1), (3, 0)]), ("8x", True, [(0, 1)]), ("8x", False, []), (100, True, [])],
)
def test_index_heads_keep_every_token_within_the_budget(model, profile, budget, reread, heads):
    read(model, cache := PrunedCache(model, Auto(budget, profile), reread=reread), TEXT)
    whole = [each for each in ((0, 1), (3, 0)) if len(cache.positions(*each)) == 1300]
    assert plan_of(cache).index_heads(1300, 1299) == whole == heads
    assert cache.nbytes <= cache.max_nbytes(1300)


@pytest.mark.parametrize(("budget", "storage"), [("8x", None), ("4x", "int8"), (500, "float32")])
def test_a_query_votes_for_the_block_of_its_key(model, profile, budget, storage):
    read(model, cache := PrunedCache(model, Auto(budget, profile), storage=storage, reread=True), TEXT)
    state, keys = held_by(cache), []
    assert (0, 1) in plan_of(cache).index_heads(1300, 1299)
    with torch.no_grad():
        dense.run(model, TEXT, lambda call: keys.append(call.key[0, 1]) or dense.dense_attention(call))
    (text,), new = state.transcript.texts(state.core), TEXT[0, :16].numpy()
    question = reread.Question(0, text, new, cue_of(text.ids, new))
    query = torch.zeros((2, len(question.cue.tokens), 64))
    # The last three blocks of the cue; what is near a query gets no vote.
    for at, place in ((-1, 403), (-9, 805), (-17, 1200)):
        query[:, at] = 60 * keys[0][place] / keys[0][place].square().sum()
    votes = votes_of(state.core, question, 0, 1, query, keys[0][0])
    assert votes[:2].argmax(1).tolist() == [403 // 8, 805 // 8] and not votes[:3, 1100 // 8 :].any()


def written(model, cache, prompts, **options):
    width = max(map(len, prompts))
    batch = torch.tensor([[0] * (width - len(each)) + each for each in prompts])
    return model.generate(batch, attention_mask=(batch > 0).long(), cache=cache, max_new_tokens=2, **options)


def test_a_batch_the_plugin_and_the_server_scan_as_one_row_does(model, profile, scans):
    blank = PrunedCache(model, policy := Auto("7x", profile, every=32), reread=True)
    prompts = [TEXT[0].tolist(), TEXT[0, 100:1250].tolist(), TEXT[0, :700].tolist()]
    for prompt in prompts:
        written(model, copy.deepcopy(blank), [prompt])
    written(model, copy.deepcopy(blank), prompts)
    (engine := Engine(model, plan_of(blank))).add("first", prompts[0])
    while engine.read["first"] < 1300:
        engine.step({"first": 512})
    service = Service(model, byte_tokenizer(), Settings("tiny", policy, reread=True, reuse=False))
    submit(service, prompt=prompts[0], max_tokens=1, kv_budget="7x")
    finish(service)
    first, second, short, *together = scans
    assert short is None and first.votes.any()
    by_shape = {each.votes.shape: each for each in (first, second)}
    others = [each for each in together if each is not None]
    assert len(others) == 4
    for found in others:
        for ours, alone in zip(found, by_shape[found.votes.shape], strict=True):
            assert_close(torch.tensor(ours), torch.tensor(alone), 0.02)


def test_it_waits_once_for_all_rows_and_leaves_the_later_layers_out(model, profile):
    read(model, cache := PrunedCache(model, Auto("8x", profile), reread=True), TEXT.repeat(3, 1))
    ran = []
    hooks = [each.register_forward_hook(lambda *_: ran.append(1)) for each in model.model.layers]
    with Reads() as reads, Operations() as operations:
        found = rereading.search(model, held_by(cache), [TEXT[0, 500:516].numpy()] * 3)
    for each in hooks:
        each.remove()
    assert reads.waits + operations.waits == 1 and len(ran) == 3
    assert all(516 in each.positions for each in found)


@pytest.mark.parametrize("policy", [Auto(), Auto("2x")], ids=["default", "roomy"])
def test_there_is_none_while_the_mean_head_holds_half_the_text(model, profile, scans, policy):
    written(model, PrunedCache(model, replace(policy, profile=profile), reread=True), [TEXT[0].tolist()])
    assert scans == [None]


@pytest.mark.parametrize("name", families.SUPPORTED)
def test_every_family_can_be_scanned_and_is_left_as_it_was(name, scans, monkeypatch):
    monkeypatch.setattr(reread, "_SCANNED", 0)
    model, text = families.build(name)[0], random_tokens(1, 120, seed=3) % 87 + 3
    read(model, cache := PrunedCache(model, Window(48, every=8), reread=16), text)
    twin = copy.deepcopy(cache)
    rereading.search(model, held_by(cache), [text[0, 100:110].numpy()])
    assert all(each.attention.min() >= 0 < each.attention.sum() for each in scans)
    assert scans or not held_by(cache).core.lost(0)
    assert_close(read(model, cache, text[:, :2]), read(model, twin, text[:, :2]), 0)


@pytest.mark.parametrize("place", ["before instructions", "before the document", "in capitals"])
def test_a_trained_model_finds_its_passage_wherever_the_question_stands(smollm2, smollm2_tokenizer, place):
    handbook, other, rules = (
        (ROOT / "examples" / f"{each}.txt").read_text(encoding="utf-8")
        for each in ("handbook", "document", "instructions")
    )
    text, question = f"{other}\n\n{handbook}", "Where is the key to the generator shed kept?"
    parts = {
        "before instructions": (text, question, rules),
        "before the document": (question, text),
        "in capitals": (text, question.upper()),
    }
    messages = [{"role": "user", "content": "\n\n".join(parts[place])}]
    chat = smollm2_tokenizer.apply_chat_template(messages, add_generation_prompt=True, tokenize=False)
    ids = smollm2_tokenizer(chat, return_tensors="pt").input_ids
    cache = PrunedCache(smollm2, Auto("15x"), reread=True)
    smollm2.generate(ids, attention_mask=torch.ones_like(ids), cache=cache, max_new_tokens=1)
    again = "".join(smollm2_tokenizer.decode(ids[0, slice(*each)]) for each in cache.passages())
    assert "blue teapot" in again and ("key to the generator shed kept" in again) == (place != "in capitals")
