"""Recording a model's decode step as a CUDA graph, and replaying it.

The kernels find a cache through a plan, which is copied in before each replay. So a graph belongs to the
model, and serves every later cache of its kind.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from kvprune.core.parts import Planned, Recorded

PLAIN = bool, int, float, str, type(None)
_HARMLESS_HOOKS = "kvprune.", "transformers."  # by their modules
_WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class NotRecordableError(Exception):
    pass


class _OnlyTheDevice(TorchDispatchMode):
    """Refuses, in this thread, an operation that waits for the device or takes data from the host."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = [each for each in tree_leaves((args, kwargs)) if isinstance(each, Tensor)]
        if function is torch.ops.aten.index.Tensor:  # its shape depends on data only for a mask
            waits = any(each.dtype == torch.bool for each in given[1:])
        else:
            waits = bool(_WAITING.intersection(function.tags))
        if (
            waits
            or function is torch.ops.aten.lift_fresh.default
            or any(each.device != self._device for each in given)
        ):
            raise NotRecordableError
        result = function(*args, **kwargs or {})
        if any(each.device != self._device for each in tree_leaves(result) if isinstance(each, Tensor)):
            raise NotRecordableError
        return result


class _Capturer:
    """Graphs that run one at a time, on one stream, and so can share their memory."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._stream = device, torch.cuda.current_stream(device)
        self._side, self._pool = torch.cuda.Stream(device), torch.cuda.graph_pool_handle()

    @staticmethod
    def serves(device: torch.device) -> bool:
        return device.type == "cuda"

    @property
    def is_current(self) -> bool:
        return torch.cuda.current_stream(self._device) == self._stream

    def capture(self, rehearse: Callable[[], Any], run: Callable[[], Any]) -> tuple[Callable[[], None], Any]:
        """Returns the replay, and what `run` returned. Only `rehearse` is executed."""
        self._side.wait_stream(self._stream)
        try:
            with torch.cuda.stream(self._side):
                rehearse()  # libraries set themselves up for each stream, and Triton compiles
                return self._captured(run)
        finally:
            self._stream.wait_stream(self._side)

    def _captured(self, run: Callable[[], Any]) -> tuple[Callable[[], None], Any]:
        (graph := torch.cuda.CUDAGraph()).capture_begin(self._pool, capture_error_mode="thread_local")
        try:
            result = run()
        finally:
            try:
                graph.capture_end()
            except RuntimeError:  # torch's random numbers stay locked until a capture has ended well
                self._pool = torch.cuda.graph_pool_handle()
                self._captured(lambda: torch.zeros(1, device=self._device))
                raise
        return graph.replay, result


class Step(NamedTuple):
    """What a graph is to hold."""

    key: Hashable  # all that it depends on beside its stacks' kinds and its inputs' shapes
    stacks: Sequence[Planned]
    rows: int  # the most sequences of a stack
    inputs: dict[str, Tensor]
    run: Callable[[Sequence[Recorded], dict[str, Tensor]], Any]  # the forward pass, on the graph's own inputs


class Graph(NamedTuple):
    replay: Callable[[], None]
    stacks: Sequence[Recorded]
    inputs: dict[str, Tensor]
    output: Any  # the next replay of any graph may overwrite it

    def holds(self, step: Step) -> bool:
        return all(own.holds(new) for own, new in zip(self.stacks, step.stacks, strict=True))

    def take(self, step: Step, first_tokens: Sequence[int] = ()) -> None:
        """`first_tokens` are where each stack's start, if the step has several caches."""
        for own, planned, first in zip(self.stacks, step.stacks, first_tokens or repeat(0), strict=False):
            own.load(planned, first)
        if step.inputs:
            torch._foreach_copy_([self.inputs[name] for name in step.inputs], list(step.inputs.values()))
        self.replay()
        for planned in step.stacks:
            planned.ran()


class Recorder:
    """A model's graphs, for one thread at a time."""

    def __init__(self, device: torch.device, most: int) -> None:
        self._device, self._most, self._capturer = device, most, _Capturer(device)
        self._graphs: dict[Hashable, Graph | None] = {}  # the least recently used first

    def find(self, step: Step, records: bool = True, slots: Sequence[int] = ()) -> Graph | None:
        """None if the step must run eagerly. With `slots` it is recorded anew; see `Planned.recorded`."""
        shapes = ((name, each.shape, each.dtype, each.device) for name, each in step.inputs.items())
        key = step.key, *shapes, *(each.kind for each in step.stacks), torch.is_inference_mode_enabled()
        graph = self._graphs.get(key)
        if not self._capturer.is_current or (graph is None and key in self._graphs):
            return None
        if graph is None or slots or not graph.holds(step):
            if not records:
                return None
            formers = graph.stacks if graph else [None] * len(step.stacks)
            pairs = zip(step.stacks, formers, strict=True)
            graph = self._recorded(step, [own.recorded(step.rows, former, slots) for own, former in pairs])
        self._graphs.pop(key, None)
        self._graphs[key] = graph
        if len(self._graphs) > self._most:
            del self._graphs[next(iter(self._graphs))]
        return graph

    def _recorded(self, step: Step, stacks: list[Recorded]) -> Graph | None:
        """Their plans are blank meanwhile, so a failure leaves the cache as it was."""
        inputs = {name: each.clone() for name, each in step.inputs.items()}

        def rehearse() -> None:
            with _OnlyTheDevice(self._device):
                step.run(stacks, inputs)

        try:
            replay, output = self._capturer.capture(rehearse, lambda: step.run(stacks, inputs))
        except Exception:  # whatever is wrong with the step itself, it raises again when it runs eagerly
            return None
        return Graph(replay, stacks, inputs, output)


def settings_of(model: Any) -> list[Any] | None:
    """All that a graph takes for granted; weights may change in place. None if a replay would miss work."""
    if not _Capturer.serves(device := model.device) or torch.is_autocast_enabled(device.type):
        return None
    try:
        return list(_settings(model, device))
    except NotRecordableError:
        return None


def _settings(model: Any, device: torch.device) -> Iterator[Any]:
    if nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks:
        raise NotRecordableError
    yield torch.get_float32_matmul_precision(), torch.are_deterministic_algorithms_enabled()
    yield from (
        plain_values(vars(each)) for each in (model.config, model.config.get_text_config(decoder=True))
    )
    for module in model.modules():
        own = vars(module)
        hooks = *module._forward_hooks.values(), *module._forward_pre_hooks.values()
        if "forward" in own:
            hooks = *hooks, type(own["forward"])
        if any(not str(getattr(each, "__module__", "")).startswith(_HARMLESS_HOOKS) for each in hooks):
            raise NotRecordableError
        tensors = [
            each
            for each in (*module._parameters.values(), *module._buffers.values(), *own.values())
            if isinstance(each, Tensor)
        ]
        if any(each.device != device or type(each) not in (Tensor, nn.Parameter) for each in tensors):
            raise NotRecordableError
        yield (
            type(module).forward,
            [(each.data_ptr(), each.dtype, each.shape) for each in tensors],
            plain_values(own),
        )


def plain_values(attributes: dict[str, Any]) -> list[Any]:
    """Such as an adapter's scaling, and which adapters are active."""
    found: list[Any] = []
    for name, each in attributes.items():
        if isinstance(each, PLAIN):
            found.append((name, each))
        elif (
            type(each) in (list, tuple, dict) and each and name not in ("_parameters", "_buffers", "_modules")
        ):
            found.append((name, plain_values(each if isinstance(each, dict) else dict(enumerate(each)))))  # type: ignore[arg-type]
    return found
