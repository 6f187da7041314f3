"""An evaluation's report as a table for the terminal."""

from collections.abc import Callable
from typing import Any

from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from kvprune.policies.budget import format_bytes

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


_COLUMNS: dict[str, dict[str, Cell]] = {
    "perplexity": {
        "perplexity": _value("perplexity", ",.2f"),
        "change": _interval("change", "+.1%"),
        "KL": _value("divergence", ".3f"),
        "top-1": _value("agreement", ".1%"),
    },
    "recall": {
        "length": lambda row: str(row["length"]),
        "recalled": lambda row: f"{row['recalled']}/{len(row['cases'])}",
        "change": _interval("change", "+.0%"),
        "log p": _value("log_probability", ".2f"),
        "% by depth, start to end": lambda row: " ".join(f"{100 * share:3.0f}" for share in row["by_depth"]),
    },
}


def print_report(report: Row) -> None:
    columns = {
        "budget": lambda row: row["budget"] or "",
        "cache": lambda row: format_bytes(row["bytes"]) if row.get("bytes") else "",
        **_COLUMNS[report["measure"]],
    }
    table = Table(
        "policy", *(Column(heading, justify="right") for heading in columns), box=None, pad_edge=False
    )
    for row in report["rows"]:
        table.add_row(Text(row["label"]), *(Text(cell(row)) for cell in columns.values()))
    print(f"{report['model']}, {report['dtype']}; {_listed(report['settings'])}")
    Console(width=1000).print(table)  # a narrow terminal may wrap lines, but must not cut figures short
    for line in _notes(report):
        print(line)


def _listed(fields: Row) -> str:
    def shown(value: Any) -> str:
        return " ".join(map(str, value)) if isinstance(value, list) else str(value)

    return ", ".join(f"{name.replace('_', ' ')} {shown(value)}" for name, value in fields.items())


def _notes(report: Row) -> list[str]:
    notes = [
        f"Brackets: 95% intervals; changes are paired with the full cache. {_listed(report['versions'])}"
    ]
    if "smallest" in report:
        tolerance = f"{100 * report['settings']['tolerance']:g}%"
        if not report["smallest"]:
            notes.append(f"No budget tried stays within {tolerance}. Try larger ones with --budget.")
        for found in report["smallest"]:
            doubt = "" if found["interval_within"] else "; more windows are needed to be sure"
            name = found["label"] + (f" at {found['budget']}" if found["budget"] else "")
            notes.append(f"Smallest within {tolerance}: {name} ({format_bytes(found['bytes'])}{doubt})")
    return notes
