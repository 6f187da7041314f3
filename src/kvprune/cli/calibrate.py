import json
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from kvprune.cli import options as o
from kvprune.cli.groups import with_groups
from kvprune.files import check_writable, read_documents


class Effort(StrEnum):
    QUICK = "quick"
    THOROUGH = "thorough"


@with_groups
def calibrate(
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The profile to write. By default, where --policy auto finds it."),
    ] = None,
    file: Annotated[
        list[Path] | None,
        Option(
            "--file",
            "-f",
            help="A text file, a JSONL file or a folder. By default the model writes its own text, or with "
            "--effort quick reads one in the package.",
        ),
    ] = None,
    length: Annotated[int, Option(min=16, help="Tokens in each measured sequence.")] = 1024,
    effort: Annotated[
        Effort, Option(help="thorough also finds each head's best rule, in about ten times as long.")
    ] = Effort.THOROUGH,
    encoding: o.Encoding = None,
    as_json: o.Json = False,
    *,
    model: o.ModelOptions,
) -> None:
    """Measure what each head of a model needs, for --policy auto."""
    texts = [text for path in file for text in read_documents(path, encoding)] if file else None
    if output is not None:
        check_writable(output)
    decoder, tokenizer = model.load()

    from kvprune.calibration import library, measure
    from kvprune.hf.fingerprint import fingerprint_of

    check_writable(output or library.stored_path(fingerprint_of(decoder), effort.value))
    start = time.perf_counter()
    profile = measure.calibrate(decoder, tokenizer, texts, length, effort.value)
    path = output or library.stored_path(profile.fingerprint, profile.effort)
    profile.save(path)
    seconds = time.perf_counter() - start
    print(
        json.dumps({"profile": str(path), "effort": profile.effort, "seconds": seconds})
        if as_json
        else f"Wrote a {profile.effort} profile to {path} in {seconds:.0f} s."
    )
