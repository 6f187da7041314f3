import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from kvprune.cli import options as o
from kvprune.cli.capacity import CacheMemory, MaxContext
from kvprune.cli.comparison import Comparison, RequestComparison, listed
from kvprune.cli.groups import with_groups
from kvprune.errors import KVPruneError, require_extra, require_int
from kvprune.evaluation.measures import TAIL
from kvprune.evaluation.tasks.facts import KINDS
from kvprune.evaluation.tasks.haystacks import NEEDLE_TASKS, SHORTEST, TASKS, needs_prose
from kvprune.evaluation.tasks.questions import pose, read_articles, read_questions, short_names, subsample
from kvprune.evaluation.tasks.squad import read_paragraphs, with_translations
from kvprune.files import check_output
from kvprune.serving.batch import THOUGHT_TOKENS
from kvprune.serving.config import Settings, parse_memory

app = Typer(help="Measure what pruning costs, beside the full cache.", no_args_is_help=True)

_BUDGETS_TO_SEARCH = ("5%", "10%", "20%", "40%", "80%")
_FACTORS_TO_SEARCH = ("30x", "20x", "15x", "10x", "5x")

Text = Annotated[Path, Option("--file", "-f", help='A text file, JSONL with a "text" field, or a folder.')]
Windows = Annotated[int, Option(min=1, help="Evenly spaced windows of the text, if it has that many.")]
Length = Annotated[int | None, Option(min=2, help="Tokens in a window. By default 1,024, if the model can.")]
Tail = Annotated[int, Option(min=1, help="KL is also given for this many last tokens, where a budget binds.")]


@app.command()
@with_groups
def prompts(
    comparison: RequestComparison,
    file: Annotated[Path, Argument(help="Your prompts or chats, in any form that `kvprune batch` takes.")],
    tolerance: Annotated[
        str | None,
        Option(help="Name the smallest budget that changes at most this share of the answers: 5%."),
    ] = None,
    html: Annotated[Path | None, Option(help="Also write a page with the answers side by side.")] = None,
    limit: Annotated[int | None, Option(min=1, help="Take only the first rows.")] = None,
    max_new_tokens: Annotated[
        int, Option("--max-new-tokens", "-n", min=1, help="The most tokens of an answer, after any thought.")
    ] = 60,
    max_thought_tokens: Annotated[
        int, Option(min=0, help="How many more a reasoning model may take for its thought.")
    ] = THOUGHT_TOKENS,
    max_context: MaxContext = None,
    cache_memory: CacheMemory = None,
) -> None:
    """Answer your own prompts with the full cache and under each budget, and see which answers change."""
    allowed, candidates = None if tolerance is None else _share(tolerance), comparison.candidates()
    settings = Settings(
        comparison.model,
        candidates[-1].policy,
        candidates[-1].options.get("storage"),
        comparison.backend,
        cache_memory=parse_memory(cache_memory),
        max_context=max_context,
        pin=comparison.pin is not False,
    )

    from kvprune.serving.batch.rows import Defaults, read_rows

    defaults = Defaults(max_new_tokens, temperature=0, seed=0)
    rows = read_rows(file, defaults, comparison.encoding)
    if html is not None:
        check_output(html, "--html", file)

    from kvprune.report.answers import page_data
    from kvprune.report.pages import write_page
    from kvprune.serving.batch.comparing import compare
    from kvprune.serving.service import Service
    from kvprune.serving.vision import processor_of

    processor = processor_of(comparison.model)
    subject = comparison.subject(candidates, rows=2, images=processor is not None)
    service = Service(subject.model, subject.tokenizer, settings, processor)
    report, cases = compare(
        subject, service, settings, rows[:limit], defaults, max_thought_tokens, allowed, html is not None
    )
    report["file_rows"], report["limit"] = len(rows), limit
    comparison.show(report)
    if html is not None:
        tokens, questions = [each.prompt.tokens for each in cases], [each.text for each in cases]
        write_page("answers", page_data(report, tokens, questions, subject.tokenizer), html)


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
        Option(help="Name the smallest budget or factor that raises perplexity by at most this: 2%."),
    ] = None,
    tail: Tail = TAIL,
) -> None:
    """Perplexity, divergence from the full cache, top-1 agreement and bytes held."""
    allowed = None if tolerance is None else _share(tolerance)
    candidates = (
        comparison.candidates()
        if allowed is None
        else comparison.candidates(_BUDGETS_TO_SEARCH, _FACTORS_TO_SEARCH)
    )
    if last is None and any(each.options.get("prefill") == "dense" for each in candidates):
        raise KVPruneError("--prefill dense prunes only after the prompt. Say where that ends, with --last.")
    text = comparison.text(file)
    subject = comparison.subject(candidates)

    from kvprune.evaluation.measures.perplexity import evaluate

    comparison.show(evaluate(subject, text, windows, length, last, allowed, tail))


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
    contexts: Annotated[
        int, Option(min=1, help="Contexts of each length. Each has five questions of a kind.")
    ] = 8,
    length: Annotated[
        list[str] | None, Option(help="Tokens in a context with its question, such as 512,1024.")
    ] = None,
    kind: Annotated[
        list[str] | None, Option(help=f"What to hide and ask for: {', '.join(KINDS)}. By default facts.")
    ] = None,
    tail: Tail = TAIL,
    seed: o.Seed = 0,
) -> None:
    """Recall of made-up facts, rows of a table or needles, hidden in the text at every depth."""
    kinds = _among("kind", kind, KINDS) or ["facts"]
    candidates, lengths = comparison.candidates(), _lengths(length, 2)
    text = comparison.text(file)
    subject = comparison.subject(candidates)

    from kvprune.evaluation.tasks.recall import evaluate

    comparison.show(evaluate(subject, text, contexts, lengths, seed, kinds, tail))


@app.command()
@with_groups
def qa(
    comparison: Comparison,
    file: Annotated[
        Path, Option("--file", "-f", help="Paragraphs and questions, as JSON in SQuAD's format.")
    ],
    contexts: Annotated[
        int | None, Option(min=1, help="The most contexts of each length. By default the whole file is read.")
    ] = None,
    length: Annotated[
        list[str] | None,
        Option(help="Tokens in a context with its question. By default 4,096, if the model can."),
    ] = None,
    limit: Annotated[
        int | None, Option(min=1, help="The most questions on a context, and the most quotes from it.")
    ] = None,
    skip_articles: Annotated[int, Option(min=0, help="Leave out the file's first articles.")] = 0,
    same_call: Annotated[
        bool, Option("--same-call", help="Ask in the prompt that holds the text, and not in a later one.")
    ] = False,
    instructions: Annotated[
        Path | None, Option(help="A text file. Each question is also asked with this text after it.")
    ] = None,
    translation: Annotated[
        list[Path] | None, Option(help="The same questions in another language, which are asked too.")
    ] = None,
    seed: o.Seed = 0,
) -> None:
    """People's questions and exact quotes, on a text that was pruned before they were asked."""
    candidates, lengths = comparison.candidates(), _lengths(length, 2)
    paragraphs = read_paragraphs(file, comparison.encoding, skip_articles)
    paragraphs = with_translations(paragraphs, translation or (), comparison.encoding, skip_articles)
    after = comparison.text(instructions).strip() if instructions else ""
    subject = comparison.subject(candidates)

    from kvprune.evaluation.tasks.qa import Asking, evaluate

    comparison.show(evaluate(subject, paragraphs, contexts, lengths, Asking(limit, seed, after, same_call)))


def _among(option: str, given: list[str] | None, known: Collection[str]) -> list[str]:
    names = list(dict.fromkeys(name.lower() for name in listed(option, given, str)))
    if stray := [name for name in names if name not in known]:
        raise KVPruneError(f"There is no --{option} {stray[0]!r} here. Choose from {', '.join(known)}.")
    return names


def _lengths(given: list[str] | None, least: int) -> Sequence[int | None]:
    lengths = listed("length", given, int)
    for each in lengths:
        require_int("--length", each, least)
    return lengths or [None]


@app.command()
@with_groups
def ruler(
    comparison: Comparison,
    task: Annotated[
        list[str] | None,
        Option(help=f"{', '.join(TASKS)}. By default the niah tasks that can run."),
    ] = None,
    file: Annotated[
        Path | None, Option("--file", "-f", help="The haystack, for the tasks that hide needles in prose.")
    ] = None,
    samples: Annotated[int, Option(min=1, help="Contexts of each task and length.")] = 8,
    length: Annotated[
        list[str] | None, Option(help="The most tokens of a context and its answer. By default 2,048.")
    ] = None,
    max_new_tokens: Annotated[
        int | None, Option("--max-new-tokens", "-n", min=1, help="By default the task's own, up to 128.")
    ] = None,
    seed: o.Seed = 0,
) -> None:
    """RULER's tasks, from lm-evaluation-harness's generators. A context is pruned before its question."""
    names, lengths = _among("task", task, TASKS), _lengths(length, SHORTEST)
    if file is None and (in_prose := [name for name in names if needs_prose(name)]):
        raise KVPruneError(f"{in_prose[0]} hides its needles in prose. Give a long text with --file.")
    names = names or [name for name in NEEDLE_TASKS if file or not needs_prose(name)]
    candidates = comparison.candidates()
    require_extra("tasks", "lm_eval", "nltk", "wonderwords")
    text = "" if file is None else comparison.text(file)
    subject = comparison.subject(candidates)

    from kvprune.evaluation.tasks.ruler import evaluate

    comparison.show(evaluate(subject, names, text, samples, lengths, max_new_tokens, seed))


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

    from kvprune.evaluation.tasks.choices import evaluate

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
    candidates = comparison.candidates()
    articles = subsample(read_articles(file, comparison.encoding), limit, seed)
    subject = comparison.subject(candidates)

    from kvprune.evaluation.tasks.summaries import evaluate

    comparison.show(evaluate(subject, articles, length, max_new_tokens, seed))


@app.command()
@with_groups
def attention(comparison: Comparison, file: Text, windows: Windows = 4, length: Length = None) -> None:
    """Sparsity, accumulated scores and their bias by position, and each policy's cosine to the ideal mask."""
    candidates = comparison.candidates()
    if any(each.options.get("prefill") == "dense" for each in candidates):
        raise KVPruneError("--prefill dense prunes nothing while a text is read. Leave it out.")
    text = comparison.text(file)
    subject = comparison.subject(candidates)

    from kvprune.evaluation.measures.coverage import evaluate

    comparison.show(evaluate(subject, text, windows, length))
