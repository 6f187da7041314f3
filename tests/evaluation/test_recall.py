import pytest
import torch

from kvprune.evaluation import recall
from kvprune.evaluation.candidates import combine
from kvprune.evaluation.facts import make_contexts
from kvprune.evaluation.subject import Subject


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
