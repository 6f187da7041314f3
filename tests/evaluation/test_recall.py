import hashlib
import json
from collections import Counter

import pytest
import torch

from kvprune.evaluation.candidates import combine
from kvprune.evaluation.measures.accuracy import answers_kept
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.tasks import recall
from kvprune.evaluation.tasks.contexts import make_contexts
from kvprune.evaluation.tasks.facts import KINDS


def test_facts_lie_at_their_depths_and_no_question_is_in_the_context(llama, gpt2_tokenizer, document):
    subject, decode = Subject(llama, gpt2_tokenizer, []), gpt2_tokenizer.decode
    contexts = make_contexts(subject, document, 8, 2048, seed=0)
    for context in contexts:
        text = decode(context.tokens)
        assert len(context.tokens) + max(len(f.question + f.answer) for f in context.facts) == 2048
        for fact in context.facts:
            question, _, lead = decode(fact.question).partition("?")
            assert question.strip() not in text and text.count(lead + decode(fact.answer)) == 1
            assert text.index(lead) / len(text) == pytest.approx(fact.depth, abs=0.04)
    depths = sorted(fact.depth for context in contexts for fact in context.facts)
    assert depths == pytest.approx([(index + 0.5) / 40 for index in range(40)])
    assert (
        contexts
        == make_contexts(subject, document, 8, 2048, 0)
        != make_contexts(subject, document, 8, 2048, 1)
    )


@torch.no_grad()
def test_each_question_is_asked_as_if_it_were_the_only_one(subject_for, document):
    subject = subject_for(budgets=["100"])
    rows = recall.evaluate(subject, document, 1, [640], seed=0)["rows"]
    (context,) = make_contexts(subject, document, 1, 640, seed=0)
    for row, candidate in zip(rows, subject.candidates, strict=True):
        fact = context.facts[-1]
        tokens = torch.tensor([context.tokens + fact.question + fact.answer])
        labels = tokens.clone()
        labels[:, : -len(fact.answer)] = -100
        loss = subject.model(tokens, cache=subject.new_cache(candidate), labels=labels).loss
        assert row["cases"][-1]["log_probability"] == pytest.approx(-loss.item() * len(fact.answer), abs=0.01)


def test_a_trained_model_recalls_old_facts_only_with_its_full_cache(smollm2, smollm2_tokenizer, document):
    subject = Subject(smollm2, smollm2_tokenizer, combine(["window"], ["40%"], []))
    full, window = recall.evaluate(subject, document, 1, [160], seed=0)["rows"]
    assert sum(full["by_depth"][:3]) >= 2 and window["by_depth"][:3] == [0, 0, 0]
    assert window["kept"]["count"] <= 2 <= window["kept"]["of"] == full["recalled"]


def test_the_default_facts_are_the_released_ones(llama, gpt2_tokenizer, document):
    contexts = make_contexts(Subject(llama, gpt2_tokenizer, []), document, 3, 400, seed=5)
    assert hashlib.sha256(json.dumps(contexts).encode()).hexdigest()[:16] == "d358c923fdc7dab9"


def test_every_kind_of_answer_stands_once_and_before_the_clear_end(llama, gpt2_tokenizer, document):
    decode = gpt2_tokenizer.decode
    for context in make_contexts(Subject(llama, gpt2_tokenizer, []), document, 4, 900, 0, list(KINDS), 192):
        early = decode(context.tokens[:-192])
        assert Counter(fact.kind for fact in context.facts).items() >= {("table", 5), ("needle", 5)}
        for fact in context.facts:
            last_words = " ".join(decode(fact.question).split()[-2:])
            assert early.count(last_words + decode(fact.answer)) == 1


@torch.no_grad()
def test_divergence_is_over_the_contexts_last_tokens(subject_for, document):
    subject = subject_for(budgets=["100"])
    full, pruned = recall.evaluate(subject, document, 1, [640], 0, ["table"], tail=30)["rows"]
    tokens = torch.tensor([make_contexts(subject, document, 1, 640, 0, ["table"])[0].tokens])
    theirs, ours = (
        subject.model(tokens, cache=subject.new_cache(each)).logits[0, -31:-1].log_softmax(1)
        for each in subject.candidates
    )
    divergence = torch.nn.functional.kl_div(ours, theirs, log_target=True, reduction="batchmean").item()
    assert pruned["tail_divergence"]["value"] == pytest.approx(divergence, rel=1e-3)
    assert full["tail_divergence"]["value"] == 0 and pruned["by_depth"] == [None, None, 0, None, None]


def test_a_lucky_answer_does_not_make_up_for_a_lost_one():
    kept = answers_kept([True, False, True, True], [True, True, False, True])
    assert (kept["count"], kept["of"]) == (2, 3)
    assert answers_kept([True], [False]) == {"count": 0, "of": 0, "share": None}
