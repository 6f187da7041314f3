import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from kvprune.cli import options as o
from kvprune.errors import KVPruneError
from kvprune.evaluation.candidates import Candidate
from kvprune.files import atomic_path, check_writable, read_documents
from kvprune.policies.named import named_policy

_LONGEST = 16_384  # a head's unpruned attention grows with its square


def inspect(
    file: Annotated[Path, Option("--file", "-f", help="The text to read.")],
    output: Annotated[Path, Option("--output", "-o", help="The HTML page to write.")],
    length: Annotated[
        int | None, Option(min=2, max=_LONGEST, help="The most tokens. By default 2,048, if the model can.")
    ] = None,
    model: o.Model = o.DEFAULT_MODEL,
    device: o.Device = "auto",
    dtype: o.Dtype = "auto",
    policy: o.Policy = "auto",
    budget: o.Budget = None,
    storage: o.Storage = None,
    profile: o.Profile = None,
    gates: o.Gates = None,
    alpha: o.Alpha = None,
    recent: o.Recent = None,
    sinks: o.Sinks = None,
) -> None:
    """Write a page that shows which tokens each head keeps, and for how long. The default budget is 20%."""
    chosen = named_policy(
        policy, budget, profile=profile, gates=gates, alpha=alpha, recent=recent, sinks=sinks
    )
    if chosen is None:
        raise KVPruneError("--policy none keeps every token, so there is nothing to show. Name a policy.")
    text = "\n\n".join(read_documents(file))
    check_writable(output)
    if output.exists() and output.samefile(file):
        raise KVPruneError(f"--output would overwrite the text {file}. Name another file.")

    from kvprune.evaluation.subject import Subject
    from kvprune.loading import load_model
    from kvprune.report.inspector import inspect_text, render

    candidate = Candidate(policy.strip().lower(), chosen, {"storage": storage})
    page = render(
        inspect_text(Subject(*load_model(model, device, dtype), [candidate]), candidate, text, length)
    )
    with atomic_path(output) as temporary:
        temporary.write_text(page, encoding="utf-8")
    print(f"Wrote {output}", file=sys.stderr)
