"""Reading a file in SQuAD's format: articles, of paragraphs, with questions."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from kvprune.errors import KVPruneError
from kvprune.files import PathLike, read_text

_SHAPE = '{"data": [{"paragraphs": [{"context", "qas": [{"question", "answers": [{"text"}]}]}]}]}'


class Paragraph(NamedTuple):
    text: str
    questions: list[tuple[str, str]]  # each with its first answer
    translations: tuple[list[str], ...] = ()  # of the questions, for each other language


def read_paragraphs(path: PathLike, encoding: str | None = None, skip: int = 0) -> list[Paragraph]:
    """Without the first `skip` articles. A question that has no answer, as in SQuAD 2.0, is left out."""
    try:
        articles = json.loads(read_text(path, encoding))["data"]
        found = [_paragraph(each) for article in articles[skip:] for each in article["paragraphs"]]
    except (json.JSONDecodeError, RecursionError) as error:
        raise KVPruneError(f"{path} is not valid JSON ({error}). Give one object: {_SHAPE}") from None
    except (LookupError, TypeError, AttributeError):
        raise KVPruneError(f"{path} is not in SQuAD's format, which is {_SHAPE}") from None
    if not any(each.text for each in found):
        fix = f"Lower --skip-articles: it has {len(articles)} articles." if skip else f"Give {_SHAPE}"
        raise KVPruneError(f"{path} has no paragraph to read. {fix}")
    return [each for each in found if each.text]


def with_translations(
    paragraphs: list[Paragraph], paths: Sequence[PathLike], encoding: str | None = None, skip: int = 0
) -> list[Paragraph]:
    """From files that hold the same questions in the same order."""
    for path in paths:
        others = read_paragraphs(path, encoding, skip)
        if [len(each.questions) for each in others] != [len(each.questions) for each in paragraphs]:
            raise KVPruneError(
                f"{path} does not hold the same questions as --file. Give a translation with as many "
                "paragraphs, and as many questions on each, as XQuAD's files are."
            )
        paragraphs = [
            own._replace(translations=(*own.translations, [question for question, _ in other.questions]))
            for own, other in zip(paragraphs, others, strict=True)
        ]
    return paragraphs


def _paragraph(given: Any) -> Paragraph:
    asked = [
        (each["question"].strip(), each["answers"][0]["text"].strip())
        for each in given.get("qas", ())
        if each.get("answers") and not each.get("is_impossible")
    ]
    return Paragraph(given["context"].lstrip("\ufeff").strip(), [pair for pair in asked if all(pair)])
