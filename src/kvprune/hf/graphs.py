"""A decode step of `generate()` as one CUDA graph."""

import copy
import threading
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from kvprune.core.parts import Planned, Recorded
from kvprune.hf import routing
from kvprune.hf.cache import given_cache
from kvprune.hf.recording import PLAIN, NotRecordableError, Recorder, Step, plain_values, settings_of

FEWEST_STEPS = 8  # that make recording pay
_MOST_GRAPHS = 16  # of a model


class Graphs:
    """Of one model, as it is now."""

    def __init__(self, device: torch.device, settings: list[Any]) -> None:
        self.settings, self._recorder, self._lock = settings, Recorder(device, _MOST_GRAPHS), threading.Lock()

    def step(
        self,
        forward: Callable[..., Any],
        reader: routing.Reader,
        stacks: Sequence[Planned],
        arguments: dict[str, Any],
        records: bool,
    ) -> Any:
        """The model's output, or None if the step must run eagerly."""
        tensors = {name: each for name, each in arguments.items() if isinstance(each, Tensor)}
        cache, states = given_cache(arguments), reader.state.layers.all_tensors()
        options = tuple(each for each in arguments.items() if each[0] not in tensors and each[1] is not cache)
        if not all(isinstance(each, PLAIN) for _, each in options):
            return None
        if not self._lock.acquire(blocking=False):  # another thread is using the graphs' buffers
            return None
        try:
            run = partial(_run, forward, reader, arguments)
            step = Step(options, stacks, len(reader.real), tensors | states, run)
            if (graph := self._recorder.find(step, records)) is None:
                return None
            graph.take(step)
            reader.calls = len(reader.architecture.sources)
            if states:
                torch._foreach_copy_(list(states.values()), [graph.inputs[name] for name in states])
            kind, fields = graph.output
            return kind(**{name: cache if each is None else each.clone() for name, each in fields.items()})
        finally:
            self._lock.release()


def _run(
    forward: Callable[..., Any],
    reader: routing.Reader,
    arguments: dict[str, Any],
    stacks: Sequence[Recorded],
    inputs: dict[str, Tensor],
) -> tuple[type, dict[str, Tensor | None]]:
    """The output's type and fields, where None stands for the cache. A recurrent state is the graph's own."""
    recorder, cache, layers = copy.copy(reader), given_cache(arguments), reader.state.layers
    recorder.recorded = stacks
    with layers.holding(inputs), routing.routed(recorder):
        before = [plain_values(vars(each)) for each in layers]
        output = forward(**{name: inputs.get(name, each) for name, each in arguments.items()})
        in_place = all(inputs.get(name) is each for name, each in layers.all_tensors().items())
        if not in_place or before != [plain_values(vars(each)) for each in layers] or recorder.told_length:
            raise NotRecordableError
    if not all(isinstance(each, Tensor) or each is cache for each in output.values()):
        raise NotRecordableError
    return type(output), {name: None if each is cache else each for name, each in output.items()}


_of_models: "weakref.WeakKeyDictionary[nn.Module, Graphs]" = weakref.WeakKeyDictionary()


def graphs_of(model: Any) -> Graphs | None:
    """For a `generate()` that starts now. None if a replay could miss something that the model does."""
    if (settings := settings_of(model)) is None:
        return None
    if (known := _of_models.get(model)) is None or known.settings != settings:
        known = _of_models[model] = Graphs(model.device, settings)
    return known


def forget(model: nn.Module) -> None:
    _of_models.pop(model, None)
