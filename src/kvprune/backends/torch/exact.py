"""The exact tier as a rectangle of heads by slots, for both ways of attending."""

import numpy as np
import torch
from torch import Tensor

from kvprune.core.codecs import Int8
from kvprune.core.device import constant, ordinary, upload
from kvprune.core.fields import HIDDEN, UNLIMITED, Place, Tensors, pieces
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Tokens
from kvprune.core.schedule import Schedule, Step
from kvprune.core.tier import STORED


class Rectangle:
    """Indices that hold until a page moves."""

    @ordinary
    def __init__(self, layer: LayerCache, sequences: np.ndarray) -> None:
        self.heads, tier, device = layer.heads_of(sequences), layer.exact, layer.device
        owned, rank = tier.owned[self.heads, None], np.arange(tier.owned[self.heads].max())
        pages = tier.table[tier.starts[self.heads, None] + np.minimum(rank, owned - 1)]
        # Past a head's end its last page is read again, and nothing is written.
        self._read, self._written = upload(np.array((pages, pages * (rank < owned)), np.int64), device)
        self.counts, self.slots = tier.counts[self.heads], len(rank) * tier.size
        self.kind = self.counts.tobytes(), self.slots, device, layer.spec.window, layer.spec.chunk
        self.has_more = bool((self.counts > layer.schema.fixed).any())  # pins or passages
        self.state = upload(layer.state.pages_of(self.heads).astype(np.int64), device)
        self.decay = layer.state.gather(self.state, ["decay"]).decay
        self._flat, self._evictions = self._read.flatten(), -1
        self._prior: Tensor | None = None

    @staticmethod
    def of(layer: LayerCache, schedule: Schedule) -> "Rectangle":
        return layer.memo.recall(Rectangle, layer, schedule.sequences, by=(layer.first, schedule.key))

    def read(self, layer: LayerCache, names: tuple[str, ...], slots: int, *ones: int) -> Tensors:
        """[heads, *ones, slots, ...], for whole pages."""
        pages = self._flat if slots == self.slots else self._read[:, : slots // layer.exact.size].flatten()
        return layer.exact.gather(pages, names).map(lambda each: each.view(-1, *ones, slots, *each.shape[2:]))

    def vectors(self, layer: LayerCache, slots: int) -> Tensor:
        return layer.schema.exact_codec.decode(self.read(layer, STORED, slots))

    def score(self, layer: LayerCache, received: Tensor, decay: Tensor | None) -> None:
        """With [heads, slots]."""
        (heads, slots), size = received.shape, layer.exact.size
        old = self.read(layer, ("scores",), slots).scores
        new = old.add_(received) if decay is None else torch.addcmul(received, old, decay)
        pages = self._written if slots == self.slots else self._written[:, : slots // size]
        layer.exact.pool.fields.scores.index_put_((pages,), new.view(heads, -1, size))

    def prior(self, layer: LayerCache) -> Tensor | None:
        """[heads, 1, 1]. Only an eviction changes it."""
        if self._evictions != layer.paged.changes and layer.schema.has(Place.HEADS, "prior"):
            self._evictions = layer.paged.changes
            self._prior = layer.state.gather(self.state, ["prior"]).prior.unsqueeze(2)
        return self._prior


class Sight:
    """What the queries of a step see of the exact tier, as far as the host knows. Alike layers share it."""

    def __init__(self, layer: LayerCache, rectangle: Rectangle, step: Step, two_way: bool) -> None:
        last = step.positions
        if two_way and step.ends is not None:
            last = np.where(step.offsets >= 0, step.ends[step.tokens], last)
        counts, size = rectangle.counts[:, None, None], layer.exact.size
        reached = counts + layer.by_head(last + 1 - step.residual[:, None])[..., None]
        self.slots = (
            rectangle.slots
            if step.longest == 1
            else min(rectangle.slots, pieces(int(reached.max()), size) * size)
        )
        columns = np.arange(self.slots)
        self._bias = upload(np.where(columns < reached, 0, HIDDEN).astype(np.float32), layer.device)
        self._own = upload((columns == counts - layer.schema.fixed).astype(np.float32), layer.device)
        bounds = step.positions, last, layer.spec.oldest_seen(step.positions)
        self.asking, self._last, self.oldest = upload(
            layer.by_head(np.array(bounds, np.int32), 1)[..., None], layer.device
        )
        self._hides = bool(layer.spec.reach or layer.expires or step.hides.any())

    @staticmethod
    def of(layer: LayerCache, rectangle: Rectangle, step: Step, two_way: bool) -> "Sight":
        two_way = two_way and step.ends is not None
        return step.memo.recall(Sight, layer, rectangle, step, two_way, by=(rectangle.kind, two_way))

    def bias(self, layer: LayerCache, rectangle: Rectangle) -> Tensor:
        """[heads, longest, slots], to add to the logits."""
        bias = self._bias
        if (prior := rectangle.prior(layer)) is not None:
            bias = torch.addcmul(bias, prior, self._own)
        if self._hides or rectangle.has_more:
            held = rectangle.read(layer, ("positions", "expiry"), self.slots, 1)
            unseen = held.positions.clamp(self.oldest, self._last) != held.positions
            bias = bias.masked_fill(unseen.logical_or_(held.expiry <= self.asking), HIDDEN)
        return bias


def write(layer: LayerCache, step: Step, tokens: Tokens) -> None:
    """All that `attend` does with a step's tokens but attend."""
    if tokens.vectors is None:
        return
    chosen, slots, positions = new_slots(layer, step, len(tokens.query))
    blank = {
        "scores": constant(0.0, torch.float32, layer.device),
        "expiry": constant(UNLIMITED, torch.int32, layer.device),
    }
    fields = Tensors(positions=positions, **blank) | layer.schema.exact_codec.encode(tokens.vectors[chosen])
    layer.exact.write(
        slots, fields if tokens.notes is None else fields | tokens.notes.map(lambda each: each[chosen])
    )
    if step.fits:
        index, ignored = step.memo.recall(_counted, step, layer.device, by=layer.device)
        query = tokens.query[index].masked_fill_(ignored, 0)
        query = query.unflatten(2, (layer.spec.heads, -1)).transpose(1, 2)
        pages = Rectangle.of(layer, step).state
        Int8.observe(statistics := layer.state.gather(pages, ["statistics"]).statistics.squeeze(1), query)
        layer.state.pool.fields.statistics.index_put_((pages,), statistics.unsqueeze(1))


def _counted(step: Step, device: torch.device) -> tuple[Tensor, Tensor]:
    """[sequences, longest]: the step's tokens, and which of them the codec must not observe."""
    counted = (step.offsets >= 0) & (step.offsets < step.fitting[:, None]) & (step.positions > 0)
    return upload((step.tokens * counted).astype(np.int64), device), upload(~counted[..., None, None], device)


def new_slots(
    layer: LayerCache, step: Step, total: int
) -> tuple[slice | Tensor, tuple[Tensor, Tensor], Tensor]:
    """Which of a chunk's `total` tokens a step stores; and [tokens, heads] their slots and positions."""
    among, offsets, chosen, positions = step.memo.recall(_new, step, layer.device, by=layer.device)
    firsts = layer.window_slots(layer.heads_of(step.sequences)).reshape(len(step.sequences), -1)
    return chosen, layer.exact.index(firsts[among] + offsets), positions


def _new(step: Step, device: torch.device) -> tuple[np.ndarray, np.ndarray, slice | Tensor, Tensor]:
    among, offset = np.nonzero(step.offsets >= 0)
    tokens, positions = step.tokens[among, offset], step.positions[among, offset, None]
    is_run = tokens[-1] - tokens[0] < len(tokens)
    chosen = slice(int(tokens[0]), int(tokens[-1]) + 1) if is_run else upload(tokens.astype(np.int64), device)
    return among, positions - step.residual[among, None], chosen, upload(positions, device)
