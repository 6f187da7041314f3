"""ROUGE of generated summaries, where eviction during decoding shows."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kvprune.errors import KVPruneError
from kvprune.evaluation import statistics
from kvprune.evaluation.measures.rouge import rouge
from kvprune.evaluation.subject import Subject
from kvprune.evaluation.sweep import Record, column, report, sweep
from kvprune.evaluation.tasks.questions import Article
from kvprune.evaluation.writing import Prompt, write

_PLACE = "<<article>>"


def evaluate(
    subject: Subject, articles: Sequence[Article], length: int | None, new: int, seed: int
) -> Record:
    length = subject.fit_length(length)
    before, after = _frame(subject)
    room = length - new - len(before + after)
    if room < 1:
        raise KVPruneError(f"{length} tokens leave no room for an article. Raise --length, or write fewer.")
    prompts = [
        Prompt(before + subject.encode(article.text)[:room] + after, new, ["\n"], {}, strip=True)
        for article in articles
    ]
    results = sweep(subject, "summaries", prompts, lambda prompt: partial(write, subject, prompt))
    references = [article.summary for article in articles]
    rows = [
        candidate.to_json() | _summary(records, column(results[0], "text"), references)
        for candidate, records in zip(subject.candidates, results, strict=True)
    ]
    settings = {"articles": len(articles), "length": length, "max_new_tokens": new, "seed": seed}
    return report(subject, "summaries", settings, rows)


def _frame(subject: Subject) -> tuple[list[int], list[int]]:
    """The tokens before and after an article."""
    if not subject.tokenizer.chat_template:
        return subject.start, subject.encode("\nTL;DR:")
    request = [{"role": "user", "content": f"{_PLACE}\n\nSummarise this article in one sentence."}]
    text = subject.tokenizer.apply_chat_template(
        request, tokenize=False, add_generation_prompt=True, enable_thinking=False
    )
    before, _, after = text.partition(_PLACE)
    return subject.encode(before), subject.encode(after)


def _summary(records: list[Record], full: list[str], references: list[str]) -> Record:
    texts = column(records, "text")
    ours, theirs = (list(map(rouge, each, references)) for each in (texts, full))
    likeness = [1.0 if a == b else rouge(a, b)["rougeL"] for a, b in zip(texts, full, strict=True)]
    return {
        "bytes": round(np.mean(column(records, "bytes"))),
        **{name: statistics.mean(column(ours, name)) for name in ours[0]},
        "change": statistics.mean(np.subtract(column(ours, "rougeL"), column(theirs, "rougeL"))),
        "likeness": statistics.mean(likeness),
        "texts": texts,
    }
