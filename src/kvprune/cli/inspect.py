from pathlib import Path
from typing import Annotated

from typer import Option

from kvprune.cli import options as o
from kvprune.cli.groups import with_groups
from kvprune.errors import KVPruneError
from kvprune.evaluation.candidates import Candidate
from kvprune.files import check_output, read_documents

_LONGEST = 16_384  # a head's unpruned attention grows with its square


@with_groups
def inspect(
    file: Annotated[Path, Option("--file", "-f", help="The text to read.")],
    output: Annotated[Path, Option("--output", "-o", help="The HTML page to write.")],
    length: Annotated[
        int | None, Option(min=2, max=_LONGEST, help="The most tokens. By default 2,048, if the model can.")
    ] = None,
    encoding: o.Encoding = None,
    *,
    model: o.ModelOptions,
    pruning: o.PruningOptions,
) -> None:
    """Write a page that shows which tokens each head keeps, and for how long. The default budget is 20%."""
    chosen = pruning.chosen()
    if chosen is None:
        raise KVPruneError("--policy none keeps every token, so there is nothing to show. Name a policy.")
    text = "\n\n".join(read_documents(file, encoding))
    check_output(output, "--output", file)

    loaded = model.load()

    from kvprune.evaluation.subject import Subject
    from kvprune.report.inspector import inspect_text
    from kvprune.report.pages import write_page

    candidate = Candidate(pruning.policy.strip().lower(), chosen, {"storage": pruning.storage})
    subject = Subject(*loaded, [candidate], pruning.backend)
    write_page("inspector", inspect_text(subject, candidate, text, length), output)
