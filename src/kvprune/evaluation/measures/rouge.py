"""ROUGE's F-measures (Lin, 2004), on lower-case words of any script, without stemming."""

import re
from collections import Counter


def rouge(text: str, reference: str) -> dict[str, float]:
    ours, theirs = (re.findall(r"[^\W_]+", each.lower()) for each in (text, reference))
    scores = {}
    for size in (1, 2):
        a, b = (Counter(zip(*(words[i:] for i in range(size)), strict=False)) for words in (ours, theirs))
        scores[f"rouge{size}"] = 2 * (a & b).total() / max(1, a.total() + b.total())
    return scores | {"rougeL": 2 * _longest_common(ours, theirs) / max(1, len(ours) + len(theirs))}


def _longest_common(ours: list[str], theirs: list[str]) -> int:
    above = [0] * (len(theirs) + 1)
    for word in ours:
        row = [0]
        for index, other in enumerate(theirs):
            row.append(above[index] + 1 if word == other else max(row[-1], above[index + 1]))
        above = row
    return above[-1]
