"""What every `kvprune eval` command takes, and how it reports."""

import functools
import inspect
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Option

from kvprune.cli import options as o
from kvprune.errors import KVPruneError
from kvprune.evaluation.candidates import Candidate, combine
from kvprune.report.plots import check_plot, save_plot

if TYPE_CHECKING:
    from kvprune.evaluation.subject import Subject

Value = TypeVar("Value")

_DEFAULT_POLICIES = ("auto", "h2o", "a2sf", "window")
_PACKED_ROWS = 64  # these commands mostly read many tokens at once


def _option(*names: str, help: str) -> Any:
    return Option(
        *names, help=help, rich_help_panel="Pruning: repeat an option to compare, or list with commas"
    )


def listed(name: str, given: Sequence[str] | None, kind: Callable[[str], Value]) -> list[Value]:
    """The values of an option that may be repeated, or hold several with commas between."""
    parts = [part.strip() for each in given or () for part in each.split(",")]
    try:
        if all(parts):
            return [kind(part) for part in parts]
    except ValueError:
        pass
    wanted = {"int": "whole numbers", "float": "numbers"}.get(kind.__name__, "values")
    raise KVPruneError(f"--{name} takes {wanted} with commas between; got {','.join(given or ())!r}.")


@dataclass
class Shared:
    as_json: o.Json = False
    plot: Annotated[Path | None, Option(help="Also draw the results, to a .png, .svg or .pdf file.")] = None
    model: o.Model = o.DEFAULT_MODEL
    device: o.Device = "auto"
    dtype: o.Dtype = "auto"
    pack: o.Pack = True
    policy: Annotated[
        list[str] | None,
        _option(
            "--policy", "-p", help="auto, h2o, a2sf, window, learned or none. By default the first four."
        ),
    ] = None
    budget: Annotated[
        list[str] | None,
        _option("--budget", "-b", help="Slots per head (256), a share (20%, the default) or bytes (64MB)."),
    ] = None
    storage: Annotated[list[str] | None, _option(help="float32, bfloat16, float16 or int8.")] = None
    profile: Annotated[list[Path] | None, _option(help="auto: one file from `kvprune calibrate`.")] = None
    gates: Annotated[list[Path] | None, _option(help="learned: one file from `kvprune train`.")] = None
    alpha: Annotated[list[str] | None, _option(help="a2sf: the decay of scores, 0 to 1.")] = None
    recent: Annotated[list[str] | None, _option(help="h2o, a2sf: the newest tokens' share.")] = None
    sinks: Annotated[list[str] | None, _option(help="window: first tokens that always stay.")] = None
    prefill: Annotated[list[str] | None, _option(help="streaming, or dense to cut after the prompt.")] = None

    def candidates(self, default_budgets: Sequence[str] = ("20%",)) -> list[Candidate]:
        """Also checks the other options, so that mistakes show before the slow imports."""
        if self.plot is not None:
            check_plot(self.plot)
        return combine(
            listed("policy", self.policy, str) or _DEFAULT_POLICIES,
            listed("budget", self.budget, str),
            default_budgets,
            profile=self.profile or (),
            gates=self.gates or (),
            alpha=listed("alpha", self.alpha, float),
            recent=listed("recent", self.recent, float),
            sinks=listed("sinks", self.sinks, int),
            prefill=listed("prefill", self.prefill, str),
            storage=listed("storage", self.storage, str),
        )

    def load(self, candidates: Sequence[Candidate]) -> "Subject":
        from kvprune.evaluation.subject import Subject
        from kvprune.loading import load_model

        return Subject(*load_model(self.model, self.device, self.dtype, self.pack * _PACKED_ROWS), candidates)

    def show(self, report: dict[str, Any]) -> None:
        from kvprune.report.tables import print_report

        if self.as_json:
            print(json.dumps(report, indent=2))
        else:
            print_report(report)
        if self.plot is not None:
            save_plot(report, self.plot)


def with_shared_options(command: Callable[..., dict[str, Any]]) -> Callable[..., None]:
    """Puts the fields of `Shared` in place of a command's first parameter, and shows what it returns."""
    shared_parameters = inspect.signature(Shared).parameters
    own_parameters = list(inspect.signature(command).parameters.values())[1:]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        shared = Shared(**{name: given.pop(name) for name in shared_parameters})
        shared.show(command(shared, **given))

    parameters = [*own_parameters, *shared_parameters.values()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
