"""What every `kvprune eval` command takes, and how it reports."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Option

from kvprune.cli import options as o
from kvprune.errors import KVPruneError
from kvprune.evaluation.candidates import Candidate, combine
from kvprune.files import read_documents
from kvprune.policies.named import rereads
from kvprune.report.plots import check_plot, save_plot

if TYPE_CHECKING:
    from kvprune.evaluation.subject import Subject

Value = TypeVar("Value")

_DEFAULT_POLICIES = ("auto", "h2o", "a2sf", "window")
USUAL_FACTORS = ("5x", "10x", "20x", "50x")
_PANEL = "Pruning: repeat an option to compare, or list with commas"
_PACKED_ROWS = 64  # these commands mostly read many tokens at once


def several(name: str, *short: str, more: str = "") -> Any:
    return Option(f"--{name}", *short, help=f"{o.PRUNING_HELP[name]} {more}".strip(), rich_help_panel=_PANEL)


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


def with_rereading(candidates: Sequence[Candidate], reread: bool | None) -> list[Candidate]:
    """Where the commands that write text would have it."""
    return [
        replace(each, options={**each.options, "reread": True}) if rereads(each.policy, reread) else each
        for each in candidates
    ]


@dataclass(frozen=True)
class _Compared(o.PackedModelOptions):
    """The model, the candidates and the form of the report."""

    as_json: o.Json = False
    plot: Annotated[Path | None, Option(help="Also draw the results, to a .png, .svg or .pdf file.")] = None
    encoding: o.Encoding = None
    backend: o.Backend = "auto"
    policy: Annotated[
        list[str] | None, several("policy", "-p", more=f"By default {', '.join(_DEFAULT_POLICIES)}.")
    ] = None
    budget: Annotated[list[str] | None, several("budget", "-b", more="By default 20%.")] = None
    storage: Annotated[list[str] | None, several("storage")] = None
    every: Annotated[list[str] | None, several("every")] = None
    profile: Annotated[list[Path] | None, several("profile")] = None
    gates: Annotated[list[Path] | None, several("gates")] = None
    alpha: Annotated[list[str] | None, several("alpha")] = None
    recent: Annotated[list[str] | None, several("recent")] = None
    sinks: Annotated[list[str] | None, several("sinks")] = None

    def _combined(
        self, policies: Sequence[str], budgets: Sequence[str], factors: Sequence[str], **more: Sequence[Any]
    ) -> list[Candidate]:
        """With these defaults. Checks other options too, so that mistakes show before the slow imports."""
        if self.plot is not None:
            check_plot(self.plot)
        return combine(
            listed("policy", self.policy, str) or policies,
            listed("budget", self.budget, str),
            budgets,
            factors,
            profile=self.profile or (),
            gates=self.gates or (),
            alpha=listed("alpha", self.alpha, float),
            recent=listed("recent", self.recent, float),
            sinks=listed("sinks", self.sinks, int),
            every=listed("every", self.every, int),
            **more,
        )

    def subject(
        self, candidates: Sequence[Candidate], rows: int = _PACKED_ROWS, images: bool = False
    ) -> "Subject":
        model, tokenizer = self.load(rows, images)

        from kvprune.evaluation.subject import Subject

        return Subject(model, tokenizer, candidates, self.backend)

    def show(self, report: dict[str, Any]) -> None:
        from kvprune.report.tables import print_report

        if self.as_json:
            print(json.dumps(report, indent=2))
        else:
            print_report(report)
        if self.plot is not None:
            save_plot(report, self.plot)


@dataclass(frozen=True)
class Comparison(_Compared):
    prefill: Annotated[list[str] | None, several("prefill")] = None
    pin: Annotated[list[str] | None, several("pin")] = None
    reread: Annotated[bool, Option(help=o.PRUNING_HELP["reread"], rich_help_panel=_PANEL)] = False

    def candidates(
        self, default_budgets: Sequence[str] = ("20%",), default_factors: Sequence[str] = ()
    ) -> list[Candidate]:
        return self._combined(
            _DEFAULT_POLICIES,
            default_budgets,
            default_factors,
            prefill=listed("prefill", self.prefill, str),
            storage=listed("storage", self.storage, str),
            pin=listed("pin", self.pin, int),
            reread=[True] * self.reread,
        )

    def text(self, file: Path) -> str:
        return "\n\n".join(read_documents(file, self.encoding))


@dataclass(frozen=True)
class RequestComparison(_Compared):
    """With the server's defaults for re-reading and pinning."""

    policy: Annotated[list[str] | None, several("policy", "-p", more="By default auto.")] = None
    budget: Annotated[
        list[str] | None, several("budget", "-b", more=f"By default {', '.join(USUAL_FACTORS)}.")
    ] = None
    reread: o.Reread = None
    pin: o.PinInstructions = None

    def candidates(self) -> list[Candidate]:
        found = self._combined(["auto"], USUAL_FACTORS, (), storage=listed("storage", self.storage, str))
        if len(found) == 1:
            raise KVPruneError("--policy none is what the others are compared with. Name another policy.")
        return with_rereading(found, self.reread)
