import math
from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from kvprune.cli import options as o
from kvprune.cli.comparison import Comparison, listed
from kvprune.cli.groups import with_groups
from kvprune.errors import KVPruneError, require_extra, require_int
from kvprune.evaluation.questions import pose, read_articles, read_questions, short_names, subsample

app = Typer(help="Measure what pruning costs, beside the full cache.", no_args_is_help=True)

_BUDGETS_TO_SEARCH = ("5%", "10%", "20%", "40%", "80%")

Text = Annotated[Path, Option("--file", "-f", help='A text file, JSONL with a "text" field, or a folder.')]
Windows = Annotated[int, Option(min=1, help="Evenly spaced windows of the text, if it has that many.")]
Length = Annotated[int | None, Option(min=2, help="Tokens in a window. By default 1,024, if the model can.")]


@app.command()
@with_groups
def perplexity(
    comparison: Comparison,
    file: Text,
    windows: Windows = 8,
    length: Length = None,
    last: Annotated[
        int | None, Option(min=1, help="Score only this many tokens of a window. The rest is the prompt.")
    ] = None,
    tolerance: Annotated[
        str | None,
        Option(help="Name the smallest budget whose perplexity is at most this much higher, such as 2%."),
    ] = None,
) -> None:
    """Perplexity, divergence from the full cache, top-1 agreement and bytes held."""
    allowed = None if tolerance is None else _share(tolerance)
    candidates = comparison.candidates() if allowed is None else comparison.candidates(_BUDGETS_TO_SEARCH)
    if last is None and any(each.options.get("prefill") == "dense" for each in candidates):
        raise KVPruneError("--prefill dense prunes only after the prompt. Say where that ends, with --last.")
    text = comparison.text(file)

    from kvprune.evaluation.perplexity import evaluate

    comparison.show(evaluate(comparison.subject(candidates), text, windows, length, last, allowed))


def _share(tolerance: str) -> float:
    number = tolerance.strip().removesuffix("%")
    try:
        share = float(number) / (100 if "%" in tolerance else 1)
    except ValueError:
        share = math.nan
    if not 0 <= share < (math.inf if "%" in tolerance else 1):
        raise KVPruneError(f"--tolerance must be a share such as 2% or 0.02; got {tolerance!r}.")
    return share


@app.command()
@with_groups
def recall(
    comparison: Comparison,
    file: Text,
    contexts: Annotated[int, Option(min=1, help="Contexts of each length. Each hides five facts.")] = 8,
    length: Annotated[
        list[str] | None, Option(help="Tokens in a context with its question, such as 512,1024.")
    ] = None,
    seed: o.Seed = 0,
) -> None:
    """Recall of made-up numbers and names, hidden in the text at every depth."""
    candidates, lengths = comparison.candidates(), listed("length", length, int)
    for each in lengths:
        require_int("--length", each, 2)
    text = comparison.text(file)

    from kvprune.evaluation.recall import evaluate

    comparison.show(evaluate(comparison.subject(candidates), text, contexts, lengths or [None], seed))


@app.command()
@with_groups
def tasks(
    comparison: Comparison,
    file: Annotated[list[Path] | None, Option("--file", "-f", help="A JSONL task. May be repeated.")] = None,
    task: Annotated[
        list[str] | None, Option(help="Tasks of lm-evaluation-harness, by name or YAML file, such as piqa.")
    ] = None,
    shots: Annotated[
        int | None,
        Option(min=0, help="Solved examples before each question. By default 0, or the task's own."),
    ] = None,
    limit: Annotated[int | None, Option(min=1, help="The most questions of each task.")] = None,
    seed: o.Seed = 0,
) -> None:
    """Accuracy and calibration error, on local JSONL files or tasks of lm-evaluation-harness."""
    candidates, names = comparison.candidates(), list(dict.fromkeys(listed("task", task, str)))
    if not file and not names:
        raise KVPruneError("There is no task. Give a JSONL file with --file, or a harness task with --task.")
    if names:
        require_extra("tasks", "lm_eval")
    files = {}
    for path in file or ():
        questions = read_questions(path, comparison.encoding)
        if (shots or 0) >= len(questions):
            raise KVPruneError(f"{path} has too few rows for {shots} examples and a question. Lower --shots.")
        files[path] = pose(questions, limit, shots or 0, seed)

    from kvprune.evaluation.tasks import evaluate

    named = dict(zip(short_names(list(files)), files.values(), strict=True))
    comparison.show(
        evaluate(comparison.subject(candidates), named, names, shots if names else shots or 0, limit, seed)
    )


@app.command()
@with_groups
def summaries(
    comparison: Comparison,
    file: Annotated[Path, Option("--file", "-f", help='JSONL with "article" and "summary" fields.')],
    limit: Annotated[int, Option(min=1, help="The most articles, drawn at random.")] = 20,
    length: Annotated[
        int | None, Option(min=2, help="Articles are cut so that prompt and summary fit. By default 1,024.")
    ] = None,
    max_new_tokens: o.MaxNewTokens = 60,
    seed: o.Seed = 0,
) -> None:
    """ROUGE of generated summaries, against the references and against the full cache's."""
    candidates, articles = (
        comparison.candidates(),
        subsample(read_articles(file, comparison.encoding), limit, seed),
    )

    from kvprune.evaluation.summaries import evaluate

    comparison.show(evaluate(comparison.subject(candidates), articles, length, max_new_tokens, seed))


@app.command()
@with_groups
def attention(comparison: Comparison, file: Text, windows: Windows = 4, length: Length = None) -> None:
    """Sparsity, accumulated scores and their bias by position, and each policy's cosine to the ideal mask."""
    candidates = comparison.candidates()
    if any(each.options.get("prefill") == "dense" for each in candidates):
        raise KVPruneError("--prefill dense prunes nothing while a text is read. Leave it out.")
    text = comparison.text(file)

    from kvprune.evaluation.attention import evaluate

    comparison.show(evaluate(comparison.subject(candidates), text, windows, length))
