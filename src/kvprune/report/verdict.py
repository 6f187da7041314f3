"""What a report concludes, and what its reader must know to trust that."""

from typing import Any

from kvprune.budget import format_bytes, parse_budget

Row = dict[str, Any]


def verdict(report: Row) -> list[str]:
    """Empty without a tolerance."""
    if "smallest" not in report:
        return []
    tolerance, is_prompts = f"{100 * report['settings']['tolerance']:g}%", report["measure"] == "prompts"
    goal = f"changes at most {tolerance} of the answers" if is_prompts else f"stays within {tolerance}"
    if not report["smallest"]:
        full = report["rows"][0]
        if is_prompts and full["change"]["value"] > report["settings"]["tolerance"]:
            return ["No budget can be judged: too many prompts get no answer even with the full cache."]
        return [f"No budget tried {goal}.{_advice(report['rows'][1:])}"]
    lines = []
    for found in report["smallest"]:
        samples = "prompts" if is_prompts else "windows"
        doubt = "" if found["interval_within"] else f"; more {samples} are needed to be sure"
        name = found["label"] + (f" at {found['budget']}" if found["budget"] else "")
        size = f"{format_bytes(found['bytes'])}, a factor of {found['factor']:.1f}"
        which = f"that {goal}" if is_prompts else f"within {tolerance}"
        lines.append(f"Smallest {which}: {name} ({size}{doubt})")
    return lines


def _advice(rows: list[Row]) -> str:
    """Names a budget, as it is a smaller factor that keeps more, but a larger share."""
    rows = sorted((row for row in rows if row["budget"]), key=lambda row: row["bytes"])
    if not (tried := [parse_budget(row["budget"]) for row in rows]):
        return ""
    kind = tried[-1].kind
    values = [each.value for each in tried if each.kind == kind]
    # At its floor a cache shrinks by less than its factor, and only a factor below that keeps more.
    reached = max(1, min(*values, rows[-1]["factor"] or 1))
    milder = {
        "factor": f"{round((1 + reached) / 2, 1):g}x",
        "share": f"{100 * min(1, 2 * max(values)):g}%",
        "slots": f"{2 * max(values):.0f}",
        "bytes": format_bytes(2 * max(values)).replace(" ", "").replace(",", ""),
    }[kind]
    return "" if parse_budget(milder) in tried else f" Try one that keeps more, such as --budget {milder}."


def caveats(report: Row) -> list[str]:
    """The rows that were left out, and the replies that broke off."""
    if report["measure"] != "prompts":
        return []
    lines, rows, prompts = [], report["file_rows"], len(report["prompts"])
    if (taken := min(rows, report["limit"] or rows)) < rows:
        lines.append(f"Only the first {taken:,} of {rows:,} rows were taken (--limit).")
    if report["skipped"]:
        lines.append(
            f"{len(report['skipped']):,} of {taken:,} rows were left out, as they cannot be answered."
        )
    by_prompt = zip(*(row["answers"] for row in report["rows"]), strict=True)
    cuts = [{each["cut"] for each in answers} for answers in by_prompt]
    if count := sum("thought" in each for each in cuts):
        lines.append(
            f"For {count:,} of {prompts:,} prompts a reply ended before its answer began, which counts as "
            "changed. To give it room, raise --max-thought-tokens, the row's max_tokens or --max-context."
        )
    if count := sum("answer" in each for each in cuts):
        lines.append(
            f"For {count:,} of {prompts:,} prompts an answer was cut short, so only its start is compared. "
            "To compare more, raise --max-new-tokens or the row's max_tokens."
        )
    return lines
