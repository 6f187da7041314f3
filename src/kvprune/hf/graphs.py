"""A decode step of `generate()` as one CUDA graph.

The kernels find a cache through a plan, which is copied in before each replay. So a graph belongs to the
model, and serves every later cache with as many rows.
"""

import copy
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from kvprune.core.parts import Traced
from kvprune.hf import routing
from kvprune.hf.architecture import describe
from kvprune.hf.cache import given_cache

FEWEST_STEPS = 8  # that make recording pay
_MOST_GRAPHS = 16  # of a model
_PLAIN = bool, int, float, str, type(None)
_HARMLESS_HOOKS = "kvprune.", "transformers."  # by their modules
_WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class _NotRecordableError(Exception):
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
            raise _NotRecordableError
        result = function(*args, **kwargs or {})
        if any(each.device != self._device for each in tree_leaves(result) if isinstance(each, Tensor)):
            raise _NotRecordableError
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


@dataclass
class _Graph:
    replay: Callable[[], None]
    layers: tuple[Traced, ...]
    inputs: dict[str, Tensor]
    outputs: dict[str, Tensor | None]  # None stands for the cache
    kind: type


@dataclass
class Graphs:
    """Of one model, as it is now."""

    device: torch.device
    settings: list[Any]
    _capturer: _Capturer
    _graphs: dict[Any, _Graph | None] = field(default_factory=dict)  # the least recently used first
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def step(
        self, forward: Callable[..., Any], reader: routing.Reader, arguments: dict[str, Any], records: bool
    ) -> Any:
        """The model's output, or None if the step must run eagerly."""
        assert reader.traced is not None
        tensors = {name: each for name, each in arguments.items() if isinstance(each, Tensor)}
        cache = given_cache(arguments)
        options = {
            name: each for name, each in arguments.items() if name not in tensors and each is not cache
        }
        if not all(isinstance(each, _PLAIN) for each in options.values()) or not self._capturer.is_current:
            return None
        shapes = ((name, each.shape, each.dtype, each.device) for name, each in tensors.items())
        key = (
            *shapes,
            *options.items(),
            *(each.kind for each in reader.traced),
            torch.is_inference_mode_enabled(),
        )
        if not self._lock.acquire(blocking=False):  # another thread is using the graphs' buffers
            return None
        try:
            graph = self._find(key, forward, reader, arguments, records)
            return graph and self._replayed(graph, reader.traced, tensors, cache)
        finally:
            self._lock.release()

    def _find(
        self,
        key: Any,
        forward: Callable[..., Any],
        reader: routing.Reader,
        arguments: dict[str, Any],
        records: bool,
    ) -> _Graph | None:
        assert reader.traced is not None
        if (graph := self._graphs.get(key)) is None and key in self._graphs:
            return None
        if graph is None or not all(
            own.holds(new) for own, new in zip(graph.layers, reader.traced, strict=True)
        ):
            if not records:
                return None
            graph = self._recorded(forward, reader, arguments, graph)
        self._graphs.pop(key, None)
        self._graphs[key] = graph
        if len(self._graphs) > _MOST_GRAPHS:
            del self._graphs[next(iter(self._graphs))]
        return graph

    def _recorded(
        self,
        forward: Callable[..., Any],
        reader: routing.Reader,
        arguments: dict[str, Any],
        former: _Graph | None,
    ) -> _Graph | None:
        """The plans are blank meanwhile, so a failure leaves the cache as it was."""
        assert reader.traced is not None
        plans = {key: each.idle_plan() for key, each in {id(own.plan): own for own in reader.traced}.items()}
        pairs = zip(reader.traced, former.layers if former else reader.traced, strict=True)
        layers = tuple(own.for_graph(plans[id(own.plan)], other) for own, other in pairs)
        inputs = {name: each.clone() for name, each in arguments.items() if isinstance(each, Tensor)}
        recorder = copy.copy(reader)
        recorder.traced, recorder.in_graph = layers, True

        def run() -> Any:
            with routing.routed(recorder):
                return forward(**arguments | inputs)

        def rehearse() -> None:
            with _OnlyTheDevice(self.device):
                output = run()
            if recorder.told_length or not all(
                isinstance(each, Tensor) or each is cache for each in output.values()
            ):
                raise _NotRecordableError

        cache = given_cache(arguments)
        try:
            replay, output = self._capturer.capture(rehearse, run)
        except Exception:  # whatever is wrong with the step itself, it raises again when it runs eagerly
            return None
        outputs = {name: None if each is cache else each for name, each in output.items()}
        return _Graph(replay, layers, inputs, outputs, type(output))

    def _replayed(
        self, graph: _Graph, layers: tuple[Traced, ...], tensors: dict[str, Tensor], cache: Any
    ) -> Any:
        plans = {id(own.plan): (own.plan, new.plan) for own, new in zip(graph.layers, layers, strict=True)}
        for buffer, given in (
            *plans.values(),
            *((graph.inputs[name], each) for name, each in tensors.items()),
        ):
            buffer.copy_(given)
        graph.replay()
        return graph.kind(
            **{name: cache if each is None else each.clone() for name, each in graph.outputs.items()}
        )


_of_models: "weakref.WeakKeyDictionary[nn.Module, Graphs]" = weakref.WeakKeyDictionary()


def graphs_of(model: Any) -> Graphs | None:
    """For a `generate()` that starts now. None if a replay could miss something that the model does."""
    device = model.device
    if not _Capturer.serves(device) or describe(model).recurrent or torch.is_autocast_enabled(device.type):
        return None
    try:
        settings = list(_settings(model, device))
    except _NotRecordableError:
        return None
    if (known := _of_models.get(model)) is None or known.settings != settings:
        known = _of_models[model] = Graphs(device, settings, _Capturer(device))
    return known


def forget(model: nn.Module) -> None:
    _of_models.pop(model, None)


def _settings(model: Any, device: torch.device) -> Iterator[Any]:
    """All that a graph has taken for granted. Weights may change in place."""
    if nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks:
        raise _NotRecordableError
    yield torch.get_float32_matmul_precision(), torch.are_deterministic_algorithms_enabled()
    yield from (_plain(vars(each)) for each in (model.config, model.config.get_text_config(decoder=True)))
    for module in model.modules():
        own = vars(module)
        hooks = *module._forward_hooks.values(), *module._forward_pre_hooks.values()
        if "forward" in own:
            hooks = *hooks, type(own["forward"])
        if any(not str(getattr(each, "__module__", "")).startswith(_HARMLESS_HOOKS) for each in hooks):
            raise _NotRecordableError
        tensors = [
            each
            for each in (*module._parameters.values(), *module._buffers.values(), *own.values())
            if isinstance(each, Tensor)
        ]
        if any(each.device != device or type(each) not in (Tensor, nn.Parameter) for each in tensors):
            raise _NotRecordableError
        yield (
            type(module).forward,
            [(each.data_ptr(), each.dtype, each.shape) for each in tensors],
            _plain(own),
        )


def _plain(attributes: dict[str, Any]) -> list[Any]:
    """Such as an adapter's scaling, and which adapters are active."""
    found: list[Any] = []
    for name, each in attributes.items():
        if isinstance(each, _PLAIN):
            found.append((name, each))
        elif (
            type(each) in (list, tuple, dict) and each and name not in ("_parameters", "_buffers", "_modules")
        ):
            found.append((name, _plain(each if isinstance(each, dict) else dict(enumerate(each)))))  # type: ignore[arg-type]
    return found
