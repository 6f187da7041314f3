import json
import time
from pathlib import Path
from typing import Annotated

from typer import Option

from kvprune.cli import options as o
from kvprune.files import check_writable, read_documents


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
            help="A text file, a JSONL file or a folder. By default the model writes its own text.",
        ),
    ] = None,
    length: Annotated[int, Option(min=16, help="Tokens in each measured sequence.")] = 1024,
    as_json: o.Json = False,
    model: o.Model = o.DEFAULT_MODEL,
    device: o.Device = "auto",
    dtype: o.Dtype = "auto",
) -> None:
    """Measure what each head of a model needs, for --policy auto."""
    texts = [text for path in file for text in read_documents(path)] if file else None
    if output is not None:
        check_writable(output)

    from kvprune.calibration import library, measure
    from kvprune.integration.fingerprint import fingerprint_of
    from kvprune.loading import load_model

    decoder, tokenizer = load_model(model, device, dtype)
    path = output or library.stored_path(fingerprint_of(decoder))
    check_writable(path)
    start = time.perf_counter()
    measure.calibrate(decoder, tokenizer, texts, length).save(path)
    seconds = time.perf_counter() - start
    print(
        json.dumps({"profile": str(path), "seconds": seconds})
        if as_json
        else f"Wrote {path} in {seconds:.0f} s."
    )
