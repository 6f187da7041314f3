"""The rows of quality.py as a Markdown table and as a plot."""

import re
from pathlib import Path

from kvprune.files import atomic_path

KEPT = ("facts", "table", "needles", "all", "RULER")


def by_setting(rows):
    """The rows of each model and length, without the full cache's."""
    found = {}
    for row in rows:
        if row["policy"] != "full":
            found.setdefault(f"{Path(row['model']).name}, {row['length']:,} tokens", []).append(row)
    return found


def label_of(row):
    """Points with one label form a curve."""
    return re.sub(r"press=| factor=.*", "", row["label"]).replace("storage=", "")


def name_of(row):
    return (
        f"{label_of(row)} {row['budget']}"
        if row["budget"] and row["policy"] != "no eviction"
        else label_of(row)
    )


def interval(estimate, form):
    if estimate is None or estimate["low"] is None:
        return ""
    return f" [{estimate['low']:{form}}, {estimate['high']:{form}}]"


def kept_cell(row, name):
    if (kept := row["kept"].get(name)) is None:
        return ""
    return f"{kept['count']}/{kept['of']}" + (interval(kept["share"], ".0%") if name in KEPT[-2:] else "")


def print_table(rows):
    for setting, members in by_setting(rows).items():
        print(f"\n{setting}\n")
        headings = ("cache", "contexts", "factor", "KL", "perplexity", *KEPT)
        print(f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
        for row in members:
            divergence = row["tail_divergence"]
            cells = (
                name_of(row),
                str(row["contexts"]),
                f"{row['factor']:.1f}",
                f"{divergence['value']:.4f}{interval(divergence, '.4f')}",
                f"{row['tail_change']['value']:+.1%}",
                *(kept_cell(row, name) for name in KEPT),
            )
            print(f"| {' | '.join(cells)} |")


def draw(rows, path):
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    settings = by_setting(rows)
    labels = list(dict.fromkeys(label_of(row) for members in settings.values() for row in members))
    figure = Figure(figsize=(max(6, 2.7 * len(settings)), 6), layout="constrained")
    grid, lines = figure.subplots(2, len(settings), sharex=True, sharey="row", squeeze=False), {}
    for (setting, members), above, below in zip(settings.items(), *grid, strict=True):
        above.set_title(setting, fontsize=9, parse_math=False)
        for index, label in enumerate(labels):
            curve = sorted((row for row in members if label_of(row) == label), key=lambda row: row["factor"])
            style = {"color": f"C{index}", "marker": "os^Dv"[index % 5]}
            lines[label] = draw_curve(
                above, [(row["factor"], row["tail_divergence"]) for row in curve], style
            )
            draw_curve(below, [(row["factor"], row["kept"]["all"]["share"]) for row in curve], style)
        below.set_xlabel("Bytes, of the 16-bit cache's")
        below.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    largest = max(1 / row["factor"] for members in settings.values() for row in members)
    grid[0, 0].set(ylabel="KL on the last tokens, nats", xlim=(0, 1.08 * largest), ylim=(0, None))
    grid[1, 0].set_ylabel("Right answers kept")
    grid[1, 0].yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(settings), frameon=False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:], dpi=120)


def draw_curve(axes, points, style):
    points = [(1 / factor, estimate) for factor, estimate in points if estimate]
    for share, estimate in points:
        if estimate["low"] is not None:
            axes.vlines(share, estimate["low"], estimate["high"], color=style["color"], alpha=0.5)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes.plot([share for share, _ in points], [each["value"] for _, each in points], **style)[0]
