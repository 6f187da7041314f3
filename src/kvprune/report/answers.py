"""The page of `kvprune eval prompts`: each answer beside the full cache's, and its prompt in shades."""

from difflib import SequenceMatcher
from typing import Any

import regex

from kvprune.budget import format_bytes
from kvprune.report.pages import short_name
from kvprune.report.tables import cells, notes
from kvprune.report.verdict import caveats, verdict

Row = dict[str, Any]

_MOST_TOKENS = 1_000_000  # of the prompts that are shown, so that a browser opens the page at once
_LONGEST_CHARACTER = 4  # in tokens
_START, _END = 120, 280  # characters that are shown of a long question, which usually ends with what it asks
_MOST_WORDS = 2000  # of two texts that are compared exactly, which takes quadratic time
_WORDS = regex.compile(
    r"[\p{Han}\p{Hiragana}\p{Katakana}]|[\w--[\p{Han}\p{Hiragana}\p{Katakana}]]+|(?s:.)", regex.V1
)


def page_data(report: Row, prompts: list[list[int]], questions: list[str], tokenizer: Any) -> Row:
    full, *pruned = report["rows"]
    orders = [sorted(range(len(prompts)), key=lambda index: _rank(row, index)) for row in pruned]
    shown: set[int] = set()
    room = _MOST_TOKENS
    for index in dict.fromkeys(index for place in zip(*orders, strict=True) for index in place):
        if (room := room - len(prompts[index])) >= 0 or not shown:
            shown.add(index)
    headings, *lines = cells(report)
    best = next(iter(report.get("smallest", ())), pruned[0])
    return {
        "model": short_name(report["model"]),
        "headings": headings,
        "full": lines[0],
        "conclusion": verdict(report),
        "caveats": caveats(report),
        "skipped": report["skipped"],
        "notes": notes(report),
        "chosen": [(row["label"], row["budget"]) for row in pruned].index((best["label"], best["budget"])),
        "prompts": [
            each
            | {
                "question": _shortened(questions[index]),
                "pieces": _pieces(tokenizer, prompts[index]) if index in shown else None,
            }
            for index, each in enumerate(report["prompts"])
        ],
        "budgets": [
            {
                "name": " ".join(filter(None, (row["label"], row["budget"]))),
                "cells": line,
                "cases": [
                    _case(index, full["answers"][index], row["answers"][index], index in shown)
                    for index in order
                ],
            }
            for row, line, order in zip(pruned, lines[1:], orders, strict=True)
        ],
    }


def _shortened(question: str) -> str:
    text = regex.sub(r"\n\s*\n", "\n", question.strip())
    return text if len(text) <= _START + _END else f"{text[:_START]} […] {text[-_END:]}"


def _rank(row: Row, index: int) -> tuple[bool, float]:
    """The worst first."""
    return row["answers"][index]["same"], -row["answers"][index]["divergence"]


def _case(index: int, full: Row, pruned: Row, shaded: bool) -> Row:
    return {name: pruned[name] for name in ("same", "divergence", "reread")} | {
        "pins": pruned.get("pins", [(0, pruned["pinned"])]),  # a resumed run may have only their number
        "prompt": index,
        "bytes": f"{format_bytes(pruned['bytes'])} of {format_bytes(full['bytes'])}",
        "kept": pruned["kept"] if shaded else None,
        "cuts": [full["cut"], pruned["cut"]],
        "thoughts": marked(full["reasoning_content"], pruned["reasoning_content"]),
        "answers": marked(full["text"], pruned["text"]),
    }


def marked(*texts: str) -> list[list[tuple[str, bool]]]:
    """Each of two texts in stretches, with whether the other text differs there."""
    one, other = map(_WORDS.findall, texts)
    sides: list[list[tuple[str, bool]]] = [[], []]
    for kind, *ends in SequenceMatcher(
        None, one, other, autojunk=len(one + other) > _MOST_WORDS
    ).get_opcodes():
        stretches = "".join(one[ends[0] : ends[1]]), "".join(other[ends[2] : ends[3]])
        # A space that two different passages happen to share would only cut the mark to pieces.
        differs = kind != "equal" or (
            stretches[0] == " " and bool(sides[0] or sides[1]) and ends[1] < len(one)
        )
        for side, stretch in zip(sides, stretches, strict=True):
            if side and side[-1][1] == differs:
                side[-1] = side[-1][0] + stretch, differs
            elif stretch:
                side.append((stretch, differs))
    return sides


def _pieces(tokenizer: Any, tokens: list[int]) -> list[str]:
    """The characters of each token. A character of several tokens goes to the last."""
    pieces, before, start = [], 0, 0
    for end in range(1, len(tokens) + 1):
        # With the tokens before it, as a word's leading space is dropped at the start of a text.
        known, text = (
            tokenizer.decode(tokens[before:stop], clean_up_tokenization_spaces=False) for stop in (start, end)
        )
        if text.endswith("\ufffd") and end < len(tokens) and end - start < _LONGEST_CHARACTER:
            pieces.append("")
        else:
            pieces.append(text[len(known) :])
            before, start = start, end
    return pieces
