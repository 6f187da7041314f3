"""What happens to a sequence's residual window before its first eviction, while it holds every token."""

import numpy as np
import torch

from kvprune.core.chunk import Change, Changing
from kvprune.core.codecs import Codec, Int8
from kvprune.core.device import computing, runs
from kvprune.core.entering import Entering
from kvprune.core.evict import Candidates, Heads
from kvprune.core.layer import LayerCache
from kvprune.core.limits import anchor
from kvprune.core.parts import Scorer
from kvprune.core.schedule import ANCHOR, FIRST, FLUSHED, RESIDUAL, SHIFT, STAGE, Schedule


def _start(layer: LayerCache, action: Changing, anchors: np.ndarray | None = None) -> np.ndarray:
    oldest = layer.spec.oldest_seen(action.table[:, ANCHOR] if anchors is None else anchors)
    return np.maximum(action.table[:, RESIDUAL], oldest)


def change(layer: LayerCache, scorer: Scorer, action: Changing) -> None:
    with computing(layer.device):
        if action.change is Change.NARROW:
            narrow(layer, action)
        elif action.change is Change.SLIDE:
            slide(layer, scorer, action)
        else:
            fit(layer, action)


def narrow(layer: LayerCache, action: Changing) -> None:
    """From float32 to 16 bits."""
    assert layer.wide is not None
    heads, former = layer.heads_of(action.sequences), Codec(torch.float32, layer.spec.runs)
    slots = layer.wide.counts[heads] + layer.by_head(action.table[:, FIRST] - _start(layer, action))
    held = layer.wide.read(layer.wide.leading(heads, slots))
    layer.exact.write(
        layer.exact.leading(heads, slots), held | layer.schema.exact_codec.encode(former.decode(held))
    )


def slide(layer: LayerCache, scorer: Scorer, action: Changing) -> None:
    """A layer with a sliding window lets go of what no query can see any more."""
    table, heads = action.table.copy(), layer.heads_of(action.sequences)
    old, new = _start(layer, action), _start(layer, action, anchor(table[:, FIRST]))
    if (new > old).any():
        table[:, STAGE], table[:, FLUSHED], table[:, RESIDUAL] = 0, old, new
        leaving = Schedule(action.sequences, table[None], [], table[:, :0])
        scorer.entering(layer, leaving, Entering(layer, leaving, None))  # it counts every key
        firsts, staying = layer.window_slots(heads), layer.by_head(table[:, FIRST] - new)
        held = layer.exact.read(layer.exact.index(runs(firsts + layer.by_head(new - old), staying)))
        layer.exact.write(layer.exact.index(runs(firsts, staying)), held)


def fit(layer: LayerCache, action: Changing) -> None:
    """The paged tier's codec learns from the window."""
    codec, (seen, shift) = layer.schema.codec, action.table.T[[FIRST, SHIFT]]
    assert isinstance(codec, Int8)
    heads = Heads.at_rest(layer, action.sequences, _start(layer, action), seen, shift)
    frame, held = heads.frame(heads.positions.unsqueeze(2)), Candidates(layer, heads)
    codec.fit(held.residual_vectors, frame)
    heads.set("statistics", frame.statistics)
    layer.memo.clear()
