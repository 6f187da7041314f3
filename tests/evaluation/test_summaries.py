import torch

import kvprune
from kvprune.evaluation.tasks import summaries
from kvprune.evaluation.tasks.questions import Article


def test_summaries_are_what_generate_writes_on_the_pruned_cache(subject_for, document):
    subject = subject_for(budgets=["16", "500"])
    tokens = torch.tensor([subject.encode(document)[:81] + subject.encode("\nTL;DR:")])
    output = subject.model.generate(
        tokens, cache=kvprune.PrunedCache(subject.model, kvprune.H2O(16)), max_new_tokens=12
    )
    written = subject.tokenizer.decode(output[0, 88:], skip_special_tokens=True).lstrip().partition("\n")[0]

    full, small, large = summaries.evaluate(subject, [Article(document, written)], 100, 12, 0)["rows"]
    assert small["texts"] == [written] != full["texts"] == large["texts"]
    assert small["rougeL"]["value"] == 1 and small["change"]["value"] == 1 - full["rougeL"]["value"]
    assert small["likeness"]["value"] < large["likeness"]["value"] == 1


def test_a_chat_model_is_asked_through_its_template(subject_for, smollm2_tokenizer):
    subject = subject_for()
    subject.tokenizer = smollm2_tokenizer
    before, after = map(smollm2_tokenizer.decode, summaries._frame(subject))
    assert before.endswith("user\n") and "one sentence" in after and after.endswith("assistant\n")
