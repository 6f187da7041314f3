import json
from dataclasses import asdict

from typer import Exit

from kvprune.cli import options as o
from kvprune.cli.groups import with_groups
from kvprune.progress import announced


@with_groups
def check(as_json: o.Json = False, *, model: o.ModelOptions) -> None:
    """Compare a model's pruned path with its stock one, on each backend here. Exits with 1 if they differ."""
    decoder, tokenizer = model.load()

    from kvprune import checking

    with announced("Comparing with the stock cache"):
        findings = list(checking.check_model(decoder, tokenizer))
    setting = {"model": model.model} | checking.setting_of(decoder)
    failed = sum(finding.failed for finding in findings)
    if as_json:
        print(json.dumps(setting | {"ok": not failed, "checks": [asdict(finding) for finding in findings]}))
    else:
        print(*(f"- {name}: {value}" for name, value in setting.items()), sep="\n", end="\n\n")
        _print_table(findings)
        print(f"\n{failed} of {len(findings)} checks failed." if failed else "\nNo check failed.")
    raise Exit(1 if failed else 0)


def _print_table(findings: list) -> None:
    """In Markdown, with columns that line up in a terminal too."""
    rows = [["Case", "Policy", "Backend", "Difference", "Tolerance", "Result"]]
    for found in findings:
        numbers = (
            "" if number is None else f"{number:.1e}" for number in (found.difference, found.tolerance)
        )
        rows.append([found.case, found.policy, found.backend, *numbers, found.result])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    for row in rows:
        print("|", " | ".join(map(str.ljust, row, widths)), "|")
    for detail in dict.fromkeys(found.detail for found in findings if found.detail):
        print(f"\n{detail}")
