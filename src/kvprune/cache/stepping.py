"""Getting ready for a compiled decode step, so that its graph has nothing to do but attend."""

from typing import NamedTuple

from torch import Tensor

from kvprune.cache import reading
from kvprune.cache.piece import Piece
from kvprune.cache.schedule import Read
from kvprune.cache.sealing import add_queries, counted_queries
from kvprune.cache.store import Store
from kvprune.kernels.contract import Tokens, upload
from kvprune.kernels.gpu.step import Operands


class TracedLayer(NamedTuple):
    """Attends as part of a graph, with no help from the host."""

    operands: Operands
    statistics: Tensor | None  # of a fitted codec
    counted: Tensor | None

    def attend(self, tokens: Tokens) -> Tensor:
        if self.statistics is not None and self.counted is not None and not tokens.shared:
            add_queries(self.statistics, self.counted, tokens.query)
        return self.operands.attend(tokens)


def is_ordinary(store: Store, piece: Piece) -> bool:
    """Whether a piece of one token is like nearly all others. The rest are not worth a graph of their own."""
    if piece.padded or not store.layers or any(layer.backend is None for layer in store.layers):
        return False
    return isinstance(reading.steps_for(store.layers[0], piece)[-1], Read)


def prepare(store: Store, piece: Piece) -> tuple[TracedLayer, ...] | None:
    """Reviews and makes room for an ordinary piece. Returns the layers, if their kernel can be traced."""
    plan, backends = store.plan, [layer.backend for layer in store.layers if layer.backend is not None]
    # Gates decide by the token itself, and a scan reviews as it attends.
    if plan.gates is not None or (plan.scans and any(backend.scan for backend in backends)):
        return None
    for layer, backend in zip(store.layers, backends, strict=True):
        reading.review_ahead(layer, backend, piece)
    piece.reviewed = True

    makers = [backend.operands for backend in backends if backend.operands is not None]
    if plan.score is not None or len(makers) < len(backends):
        return None
    step = piece.steps(False)[-1]
    assert isinstance(step, Read)
    counted = {}
    if plan.shape.sealed.fitted:
        first = counted_queries([step.block], plan.shape.pinned, 1)
        counted = {device: upload(first, device) for device in {layer.device for layer in store.layers}}
    return tuple(
        TracedLayer(make(layer.stored, step.block), layer.state.get("statistics"), counted.get(layer.device))
        for layer, make in zip(store.layers, makers, strict=True)
    )
