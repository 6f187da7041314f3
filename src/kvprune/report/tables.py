"""An evaluation's report as a table for the terminal."""

from collections.abc import Callable, Sequence
from typing import Any

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from kvprune.budget import format_bytes
from kvprune.report.verdict import caveats, verdict

Row = dict[str, Any]
Cell = Callable[[Row], str]


def _value(name: str, form: str) -> Cell:
    return lambda row: "" if row.get(name) is None else format(row[name]["value"], form)


def _interval(name: str, form: str) -> Cell:
    def cell(row: Row) -> str:
        found = row.get(name)
        if found is None or (name == "change" and row.get("policy") == "full"):
            return ""
        bounds = "" if found["low"] is None else f" [{found['low']:{form}}, {found['high']:{form}}]"
        return f"{found['value']:{form}}{bounds}"

    return cell


def _percentages(shares: Sequence[float | None]) -> str:
    return " ".join("  -" if share is None else f"{100 * share:3.0f}" for share in shares)


def _kept(row: Row) -> str:
    return "{count}/{of}".format_map(row["kept"]) if "kept" in row and row["policy"] != "full" else ""


def _bytes(row: Row) -> str:
    held = row.get("held", {"low": None})
    bounds = (
        "" if held["low"] is None else f" [{format_bytes(max(0, held['low']))}, {format_bytes(held['high'])}]"
    )
    return format_bytes(row["bytes"]) + bounds if row.get("bytes") else ""


def _pruned(cell: Cell) -> Cell:
    return lambda row: "" if row["policy"] == "full" else cell(row)


def _of(part: str, cell: Cell) -> Cell:
    """The same cell, for one kind of question."""
    return _pruned(lambda row: cell(row | row[part]))


_ASKED_FOR = {"translated": "translated", "before instructions": "instructed"}  # not in every report
_DENSE: dict[str, Cell] = {
    "weights under 1% of their row's largest": _interval("sparsity", ".1%"),
    "accumulated score of the top tenth of tokens": _interval("top_tenth_share", ".1%"),
    "slope of log score over log rank": _interval("power_law_slope", ".2f"),
    "R squared of that line": _interval("power_law_fit", ".2f"),
    "rank correlation of score and position": _interval("accumulated_position_correlation", "+.2f"),
    "the same with a decay of 0.2": _interval("decayed_position_correlation", "+.2f"),
    "% among the best fifth, start to end": lambda row: _percentages(row["accumulated_best_by_position"]),
    "the same with that decay": lambda row: _percentages(row["decayed_best_by_position"]),
    "tokens that are punctuation": _value("punctuation", ".1%"),
}
_COLUMNS: dict[str, dict[str, Cell]] = {
    "perplexity": {
        "perplexity": _value("perplexity", ",.2f"),
        "change": _interval("change", "+.1%"),
        "KL": _value("divergence", ".3f"),
        "tail KL": _value("tail_divergence", ".3f"),
        "top-1": _value("agreement", ".1%"),
    },
    "recall": {
        "length": lambda row: str(row["length"]),
        "recalled": lambda row: f"{row['recalled']}/{len(row['cases'])}",
        "change": _interval("change", "+.0%"),
        "kept": _kept,
        "tail KL": _value("tail_divergence", ".3f"),
        "log p": _value("log_probability", ".2f"),
        "% by depth, start to end": lambda row: _percentages(row["by_depth"]),
    },
    "qa": {
        "tokens": lambda row: str(row["tokens"]),
        "right": _value("right", ".0%"),
        "kept": _kept,
        "questions": _of("questions", _kept),
        "nats added": _of("questions", _value("nats", "+.2f")),
        "reworded third": _of("reworded", _kept),
        **{heading: _of(part, _kept) for heading, part in _ASKED_FOR.items()},
        "quotes": _of("quotes", _kept),
        "nats added to one": _of("quotes", _value("nats", "+.2f")),
    },
    "ruler": {
        "task": lambda row: row["task"],
        "length": lambda row: str(row["length"]),
        "tokens": lambda row: str(row["tokens"]),
        "score": _value("score", ".1%"),
        "change": _interval("change", "+.0%"),
        "kept": _kept,
    },
    "tasks": {
        "task": lambda row: row["task"],
        "metric": lambda row: row["metric"],
        "samples": lambda row: str(row["samples"] or ""),
        "score": _value("score", ",.3f"),
        "change": _interval("change", "+,.3f"),
        "kept": _kept,
        "confidence": _value("confidence", ".3f"),
        "ECE": lambda row: f"{row['calibration_error']:.3f}" if "calibration_error" in row else "",
    },
    "summaries": {
        "ROUGE-1": _value("rouge1", ".3f"),
        "ROUGE-2": _value("rouge2", ".3f"),
        "ROUGE-L": _value("rougeL", ".3f"),
        "change in L": _interval("change", "+.3f"),
        "L against full": _value("likeness", ".3f"),
    },
    "prompts": {
        "same answers": _pruned(lambda row: f"{row['unchanged']}/{len(row['answers'])}"),
        "changed": _interval("change", ".0%"),
        "no answer": lambda row: str(row["unanswered"]),
        "cut short": lambda row: str(row["cut_short"]),
        "KL": _pruned(_interval("divergence", ".4f")),
    },
    "attention": {
        "cosine to ideal": _interval("cosine", ".3f"),
        "attention kept": _value("attention_kept", ".1%"),
        "by ideal": _value("ideal_attention_kept", ".1%"),
        "drops at punctuation": _value("drops_at_punctuation", ".1%"),
        "% kept, start to end": lambda row: _percentages(row.get("kept_by_position", ())),
    },
}


def cells(report: Row, own: dict[str, Cell] | None = None) -> list[list[str]]:
    """The headings, and then each row."""
    columns = {
        "policy": lambda row: row["label"],
        "budget": lambda row: row["budget"] or "",
        "cache": _bytes,
        "factor": lambda row: f"{row['factor']:.1f}x" if row["factor"] else "",
        **(own or _COLUMNS[report["measure"]]),
    }
    for heading, part in _ASKED_FOR.items():
        if not any(part in row for row in report["rows"]):
            columns.pop(heading, None)
    return [list(columns), *([cell(row) for cell in columns.values()] for row in report["rows"])]


def _print_table(lines: list[list[str]]) -> None:
    (first, *headings), *rows = lines
    table = Table(
        first, *(Column(heading, justify="right") for heading in headings), box=None, pad_edge=False
    )
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=1000).print(table)  # a narrow terminal may wrap lines, but must not cut figures short


_WEIGHTS = {"estimated": "about ", "unquantised": "at most "}


def print_sizes(report: Row) -> None:
    """Of `kvprune plan`."""
    columns: dict[str, Cell] = {"tokens": lambda row: f"{row['tokens']:,}"}
    if report["memory"] is not None:
        columns[f"fit in {format_bytes(report['memory'])}"] = lambda row: f"{row['sequences']:,}"
    assumed = " (assumed; see --dtype)" * report["dtype_assumed"]
    weights = _WEIGHTS.get(report["weights"], "") + format_bytes(report["weight_bytes"])
    print(f"{report['model']}, {report['dtype']}{assumed}; {weights} of weights")
    _print_table(cells(report, columns))
    print("Cache: the most that one sequence holds, without pinned tokens, weights and activations.")
    print("Factor: how many times smaller than the stock cache at 16 bits.")
    if (recurrent := report["recurrent_bytes"]) is None:
        print("A sequence's recurrent state is not counted, as only running this model tells its size.")
    elif recurrent:
        print(f"A sequence's {format_bytes(recurrent)} of recurrent state is counted, outside the factor.")
    if (trained := report["max_positions"]) and any(row["tokens"] > trained for row in report["rows"]):
        print(f"The model was made for at most {trained:,} tokens.")


def print_report(report: Row) -> None:
    print(f"{report['model']}, {report['dtype']}; {_listed(report['settings'])}")
    _print_table(cells(report))
    if "dense" in report:
        print("Unpruned attention, mean of all heads:")
        for title, cell in _DENSE.items():
            print(f"  {title:46}{cell(report['dense'])}")
    for line in (*notes(report), *caveats(report), *verdict(report)):
        print(line)


def _listed(fields: Row) -> str:
    def shown(value: Any) -> str:
        return " ".join(map(str, value)) if isinstance(value, list) else str(value)

    return ", ".join(
        f"{name.replace('_', ' ')} {shown(value)}" for name, value in fields.items() if value is not None
    )


def notes(report: Row) -> list[str]:
    lines = [
        f"Brackets: 95% intervals; changes are paired with the full cache. {_listed(report['versions'])}"
    ]
    legend = "Factor: how many times smaller than the stock cache at 16 bits"
    if recurrent := report["recurrent_bytes"]:
        legend += f"; {format_bytes(recurrent)} of recurrent state is outside it"
    if "tail" in report:
        legend += f". Tail: a context's last {report['tail']} tokens"
    if any("kept" in row for row in report["rows"]):
        legend += ". Kept: of the answers that the full cache gets right"
    if report["measure"] == "prompts":
        legend += ". KL: nats a token, along the full cache's answers"
    return [*lines, f"{legend}."]
