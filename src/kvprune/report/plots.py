"""An evaluation's report as a plot of quality against memory."""

import warnings
from itertools import cycle
from pathlib import Path
from typing import Any

from kvprune.errors import KVPruneError, KVPruneWarning, require_extra
from kvprune.files import atomic_path, check_writable

Row = dict[str, Any]

_FORMATS = (".png", ".svg", ".pdf")
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MOST_PANELS = 24
_MARKERS = "os^Dv"
# The figure on the vertical axis, its title, and the caption that splits the rows into panels.
_HEADLINES = {
    "perplexity": ("change", "Perplexity above the full cache's", ""),
    "recall": ("recall", "Facts recalled", ", {length} tokens"),
    "qa": ("right", "Questions and quotes right", ", {length} tokens"),
    "ruler": ("score", "RULER score", ", {task}, {length} tokens"),
    "tasks": ("score", "Score", ", {task}, {metric}"),
    "summaries": ("rougeL", "ROUGE-L", ""),
    "prompts": ("same", "Answers that stay the same", ""),
    "attention": ("cosine", "Cosine to the ideal mask", ""),
}


def check_plot(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise KVPruneError(f"Cannot tell the format of {path}. End its name with {', '.join(_FORMATS)}.")
    check_writable(path)
    require_extra("report", "matplotlib")


def save_plot(report: Row, path: Path) -> None:
    from matplotlib.figure import Figure

    name, title, split = _HEADLINES[report["measure"]]
    panels: dict[str, list[Row]] = {}
    for row in report["rows"]:
        panels.setdefault(split.format_map(row), []).append(row)
    if len(panels) > _MOST_PANELS:
        warnings.warn(
            f"The plot shows the first {_MOST_PANELS} of {len(panels)} panels.", KVPruneWarning, stacklevel=2
        )
        panels = dict(list(panels.items())[:_MOST_PANELS])
    across = min(3, len(panels))
    down = -(-len(panels) // across)
    figure = Figure(figsize=(7 * across, 4 * down), layout="constrained")
    for index, (panel, rows) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(down, across, index)
        axes.set_ylabel(title)
        _draw_curves(axes, rows, name)
        axes.set_title(Path(report["model"]).name + panel, parse_math=False)
    with atomic_path(path, public=True) as temporary:
        figure.savefig(temporary, format=path.suffix.lower()[1:], dpi=130)


def _draw_curves(axes: Any, rows: list[Row], name: str) -> None:
    from matplotlib.ticker import FixedLocator, FuncFormatter

    full = rows[0]
    curves: dict[str, list[Row]] = {}
    for row in rows[1:]:
        curves.setdefault(row["label"], []).append(row)
    level = full[name]["value"] if name in full else 1.0  # the full cache is its own ideal mask
    axes.axhline(level, color="0.3", linestyle="--", linewidth=1, label="full cache")
    for (label, curve), colour, marker in zip(curves.items(), cycle(_COLOURS), cycle(_MARKERS)):
        curve = sorted(curve, key=lambda row: row["bytes"])
        shares = [1 / (row["factor"] or 1) for row in curve]
        axes.plot(shares, [row[name]["value"] for row in curve], color=colour, marker=marker, label=label)
        for share, row in zip(shares, curve, strict=True):
            if row[name]["low"] is not None:
                axes.vlines(share, row[name]["low"], row[name]["high"], color=colour, alpha=0.5)
    if name == "change" and any(row[name]["value"] > 0.3 for row in rows):
        axes.set_yscale("symlog", linthresh=0.1)  # or one collapse would flatten the rest
        axes.yaxis.set_minor_locator(FixedLocator((0.02, 0.05, 0.2, 0.5, 2, 5)))
        axes.set_ylabel(f"{axes.get_ylabel()}\n(logarithmic above 10%)")
    percent = FuncFormatter(lambda share, _: f"{100 * share:g}%")
    axes.xaxis.set_major_formatter(percent)
    if name in ("change", "recall", "same"):
        axes.yaxis.set_major_formatter(percent)
        axes.yaxis.set_minor_formatter(percent)
    axes.set_xlim(left=0)
    axes.set_xlabel("Bytes held, as a share of the stock cache's at 16 bits")
    axes.grid(alpha=0.25, which="both")
    axes.spines[["top", "right"]].set_visible(False)
    for text in axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1)).get_texts():
        text.set_parse_math(False)
