import json
import os
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from kvprune.cli import options as o
from kvprune.cli.groups import with_groups
from kvprune.errors import KVPruneError
from kvprune.files import read_documents
from kvprune.progress import progress_bar
from kvprune.training.settings import DEFAULT_SPARSITY, Settings

if TYPE_CHECKING:
    from kvprune.training.objective import Validation

_GATES, _RUN = "Gates", "Training"


def _option(panel: str, text: str, *names: str) -> object:
    return Option(*names, help=text, rich_help_panel=panel)


@with_groups
def train(
    data: Annotated[
        list[Path] | None, Option("--data", help="A text file, a JSONL file or a folder. Can be repeated.")
    ] = None,
    dataset: Annotated[
        str | None, Option(help="In place of --data: NAME[:CONFIG[:SPLIT]] for the datasets library.")
    ] = None,
    output: Annotated[
        Path, Option("--output", "-o", help="The gates to write; with --all-weights, a folder.")
    ] = Path("gates.safetensors"),
    rank: Annotated[int, _option(_GATES, "r, the width of a gate's queries and keys.")] = Settings.rank,
    shared: Annotated[
        bool, _option(_GATES, "One set of gates a layer, not one a key-value head.", "--shared")
    ] = False,
    sparsity: Annotated[
        float | None,
        _option(_GATES, f"The share to prune at a window's last token; {DEFAULT_SPARSITY} without --gamma."),
    ] = None,
    gamma: Annotated[float | None, _option(_GATES, "A fixed weight of the sparsity loss.")] = None,
    first: Annotated[int, _option(_GATES, "First tokens that always stay.")] = Settings.first,
    recent: Annotated[int, _option(_GATES, "Newest tokens that always stay.")] = Settings.recent,
    non_final: Annotated[
        bool, _option(_GATES, "Let dropped tokens come back. Only measures; writes nothing.", "--non-final")
    ] = False,
    all_weights: Annotated[
        bool, _option(_RUN, "Train the model too, on the language-model loss.", "--all-weights")
    ] = False,
    warmup_steps: Annotated[
        int, _option(_RUN, "Cheap steps that fit each layer's gates by themselves.")
    ] = Settings.warmup_steps,
    steps: Annotated[int, _option(_RUN, "Steps through the whole model, after those.")] = Settings.steps,
    length: Annotated[int, _option(_RUN, "Tokens in a window.")] = Settings.length,
    batch: Annotated[int | None, _option(_RUN, "Windows a step, in all. By default one a process.")] = None,
    rate: Annotated[float, _option(_RUN, "The gates' learning rate.")] = Settings.rate,
    model_rate: Annotated[float, _option(_RUN, "The model's, with --all-weights.")] = Settings.model_rate,
    validation_windows: Annotated[int, _option(_RUN, "Windows held out.")] = Settings.validation_windows,
    validate_every: Annotated[int, _option(_RUN, "Steps between validations.")] = 200,
    save_every: Annotated[int, _option(_RUN, "Steps between checkpoints.")] = 20,
    seed: o.Seed = Settings.seed,
    as_json: o.Json = False,
    encoding: o.Encoding = None,
    *,
    model: o.ModelOptions,
) -> None:
    """Train gates for --policy learned. Run the same command again to resume."""
    settings = Settings(
        rank=rank,
        shared=shared,
        first=first,
        recent=recent,
        final=not non_final,
        all_weights=all_weights,
        gamma=gamma,
        sparsity=sparsity,
        warmup_steps=warmup_steps,
        steps=steps,
        length=length,
        batch=batch,
        rate=rate,
        model_rate=model_rate,
        validation_windows=validation_windows,
        seed=seed,
    )
    if bool(data) == bool(dataset):
        raise KVPruneError("Name the text to train on with either --data or --dataset.")
    documents = [text for path in data or () for text in read_documents(path, encoding)]

    from kvprune.training import loop
    from kvprune.training.data import cut_windows, dataset_documents
    from kvprune.training.processes import Processes

    decoder, tokenizer = replace(model, device=_own_device(model.device)).load()
    processes = Processes(decoder)
    if dataset:
        enough = settings.total_steps * (batch or processes.count) + validation_windows
        windows = cut_windows(dataset_documents(dataset), tokenizer, length, enough)
    else:
        windows = cut_windows(documents, tokenizer, length)

    start, bar = time.perf_counter(), progress_bar()
    bar.disable = bar.disable or not processes.leads
    task = bar.add_task("Measuring the model", total=settings.total_steps)

    def show(step: loop.Step) -> None:
        state = f"loss {step.loss:.4f}, {step.sparsity:.1%} pruned, gamma {step.gamma:.3g}"
        bar.update(task, completed=step.done, description=state)
        heading = f"Step {step.done} of {settings.total_steps}"
        if bar.disable and step.done % save_every == 0:
            bar.console.print(f"{heading}: {state}", highlight=False, soft_wrap=True)
        if step.validation and step.done < settings.total_steps:
            bar.console.print(f"{heading}. {_describe(step.validation)}", highlight=False, soft_wrap=True)

    with bar:
        validation = loop.train(
            decoder,
            windows,
            output,
            settings,
            tokenizer=tokenizer,
            save_every=save_every,
            validate_every=validate_every,
            report=show,
        )
    if not processes.leads:
        return
    written = None if non_final else output / loop.GATES_IN_FOLDER if all_weights else output
    if as_json:
        seconds = time.perf_counter() - start
        print(json.dumps({"gates": written and str(written), "seconds": seconds, **asdict(validation)}))
    else:
        print(_describe(validation))
        print(f"Wrote {written}." if written else "No cache can run non-final gates, so none were written.")


def _own_device(device: str) -> str:
    """Without this, every process of a launch would first load the model onto the same GPU."""
    from kvprune.loading import one_device

    rank, device = os.environ.get("LOCAL_RANK"), one_device(device)
    return f"cuda:{rank}" if rank and device == "cuda" else device


def _describe(found: "Validation") -> str:
    return (
        f"Held-out text, hard gates: {found.sparsity:.1%} pruned at the last token, perplexity "
        f"{found.perplexity:.2f} ({found.perplexity / found.dense_perplexity - 1:+.1%} against no gates)."
    )
