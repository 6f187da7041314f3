"""Reading tasks from JSONL files. The fields of a row tell its format."""

import random
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from kvprune.errors import KVPruneError
from kvprune.files import PathLike, read_jsonl

Row = TypeVar("Row")

_FORMATS = '{"query", "choices", "gold"}, {"sentence", "option1", "option2", "answer"} or {"text"}'


class Question(NamedTuple):
    choices: list[tuple[str, str]]  # context and continuation; only one if the last word is to be guessed
    gold: int


class Article(NamedTuple):
    text: str
    summary: str


class _BadRow(Exception):
    pass


def read_questions(path: PathLike, encoding: str | None = None) -> list[Question]:
    questions: list[Question] = []
    for number, row in _rows(path, encoding):
        try:
            questions.append(_question(row))
            if (len(questions[0].choices) == 1) != (len(questions[-1].choices) == 1):
                raise _BadRow("its format differs from the first row's. Keep one task in a file")
        except _BadRow as error:
            raise KVPruneError(f"{path}, line {number}: {error}.") from None
    return questions


def read_articles(path: PathLike, encoding: str | None = None) -> list[Article]:
    articles = []
    for number, row in _rows(path, encoding):
        try:
            articles.append(Article(_text(row, "article").strip(), _text(row, "summary").strip()))
        except _BadRow as error:
            raise KVPruneError(f"{path}, line {number}: {error}.") from None
    return articles


def _rows(path: PathLike, encoding: str | None) -> Iterator[tuple[int, dict[str, Any]]]:
    rows = list(read_jsonl(path, encoding))
    if not rows:
        raise KVPruneError(f"{path} has no rows. Give one JSON object a line.")
    for number, row in rows:
        if not isinstance(row, dict):
            raise KVPruneError(f"{path}, line {number}: not a JSON object. Give one object a line.")
        yield number, row


def _question(row: dict[str, Any]) -> Question:
    if row.keys() & {"query", "choices", "gold"}:
        query, choices = _text(row, "query"), row.get("choices")
        if not isinstance(choices, list) or len(choices) < 2:
            raise _BadRow('"choices" must be a list of at least two strings')
        endings = [_text({"choices": choice}, "choices").strip() for choice in choices]
        context = f"{query.rstrip()}\nAnswer:" if query.startswith("Question:") else query.rstrip()
        return Question([(context, f" {each}") for each in endings], _index(row, "gold", 0, len(endings)))
    if row.keys() & {"sentence", "option1", "option2"}:
        before, blank, after = _text(row, "sentence").partition("_")
        if not blank or not after.strip():
            raise _BadRow('"sentence" needs a _ for the blank, with some text after it')
        options = [before + _text(row, name).strip() for name in ("option1", "option2")]
        return Question([(option, after) for option in options], _index(row, "answer", 1, 2))
    if "text" in row:
        context, _, word = _text(row, "text").rstrip().rpartition(" ")
        if not context.strip():
            raise _BadRow('"text" needs at least two words, since the last is to be guessed')
        return Question([(context, f" {word}")], 0)
    raise _BadRow(f"no known format has these fields. Give {_FORMATS}")


def _text(row: dict[str, Any], name: str) -> str:
    if not isinstance(text := row.get(name), str) or not text.strip():
        raise _BadRow(f'"{name}" must hold text; got {text!r:.40}')
    return text


def _index(row: dict[str, Any], name: str, first: int, count: int) -> int:
    given = str(row.get(name)).strip().removesuffix(".0")
    allowed = [str(first + index) for index in range(count)]
    if given not in allowed:
        raise _BadRow(f'"{name}" must be a number from {first} to {allowed[-1]}; got {row.get(name)!r:.40}')
    return allowed.index(given)


def subsample(rows: Sequence[Row], count: int | None, seed: int) -> list[Row]:
    """A random `count` of the rows, in their order. With one seed, a larger sample holds the smaller."""
    order = list(range(len(rows)))
    random.Random(seed).shuffle(order)
    return [rows[index] for index in sorted(order[:count])]


def pose(questions: Sequence[Question], limit: int | None, shots: int, seed: int) -> list[Question]:
    """A sample of the questions, each after `shots` others with their answers."""
    posed = []
    for index in subsample(range(len(questions)), limit, seed):
        drawn = random.Random(f"{seed} {index}").sample(range(len(questions) - 1), shots)
        examples = [questions[other + (other >= index)] for other in drawn]
        solved = "".join("".join(choices[gold]) + "\n\n" for choices, gold in examples)
        choices, gold = questions[index]
        posed.append(Question([(solved + context, ending) for context, ending in choices], gold))
    return posed


def short_names(paths: Sequence[Path]) -> list[str]:
    """Each file with its folder, which often is all that names the task. Whole paths if those clash."""
    names = ["/".join(path.parts[-2:]) for path in paths]
    return names if len(set(names)) == len(names) else [str(path) for path in paths]
