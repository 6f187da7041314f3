"""Attention in plain torch, for any device. It never waits for the device, and loops over no head or token.

`blocks.py` is the definition. `steps.py` gives the same for one token of each sequence, without unpacking the
pages.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from kvprune.backends.torch import blocks, steps
from kvprune.backends.torch.logits import output_for
from kvprune.core import evict
from kvprune.core.codecs import Codec, Int8
from kvprune.core.device import computing, ordinary, upload
from kvprune.core.entering import Entering
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Tokens
from kvprune.core.schedule import LENGTH, Schedule, Step
from kvprune.core.schema import Tensors

_PIECE = 256  # tokens of a long block that attend at once, and so skip the keys that come after them


class TorchBackend(Backend):
    name = "torch"

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        if not layer.pages.in_order:
            layer.pages.pack()  # or every step would gather the pages
        super().evict(layer, step, entering)

    def attend(self, layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
        with computing(layer.device):
            write(layer, step, tokens)
            if step.longest == 1 == step.shortest:
                return steps.attend(layer, step, tokens, output)
            # Scores of shared keys decay only once, so there a block is not cut.
            whole, held = step.longest <= _PIECE or tokens.vectors is None, self._unpacked(layer, step)
            for piece in [step] if whole else step.memo.recall(Step.pieces, step, _PIECE):
                output = blocks.attend(layer, piece, tokens, output, held)
            return output_for(tokens, output)

    def run(
        self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None, output: Tensor | None
    ) -> Tensor | None:
        several = schedule.longest > 1 and schedule.table[..., LENGTH].any(1).sum() > 1
        return Backend.run(_Prefill(schedule) if several else self, layer, schedule, tokens, output)

    def _unpacked(self, layer: LayerCache, step: Step) -> blocks.Unpacked:
        return blocks.Unpacked(layer, step)


class _Prefill(TorchBackend):
    """For one layer's schedule of several blocks. The pages stay unpacked from one to the next."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._kept: blocks.Unpacked | None = None

    def encoded(self, layer: LayerCache, offered: Entering) -> Tensors:
        fields = super().encoded(layer, offered)
        return fields | Tensors(unpacked=layer.schema.codec.decode(fields, offered.frame))

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        if not layer.pages.in_order:
            layer.pages.pack()
        evict.evict(layer, step, entering, candidates_of=partial(blocks.Mirrored, self._kept))

    def _unpacked(self, layer: LayerCache, step: Step) -> blocks.Unpacked:
        if self._kept is None or not self._kept.is_of(layer):
            self._kept = None  # freed first
            self._kept = blocks.Unpacked(layer, self._schedule)
        return self._kept


def write(layer: LayerCache, step: Step, tokens: Tokens) -> None:
    """All that `attend` does with a step's tokens but attend."""
    if tokens.vectors is None:
        return
    slots, query = layer.pages.memo.recall(_end_to_end, layer.exact), tokens.query
    store(slots, layer.schema.exact_codec, tokens, *writes(layer, step, len(query)))
    if step.fits:
        if len(query) > len(step.token) or not step.counted.all():
            index, ignored = step.memo.recall(counted, step, layer.device, by=layer.device)
            query = query[index].masked_fill_(ignored, 0).unflatten(2, (layer.spec.heads, -1)).transpose(1, 2)
        Int8.observe(layer.heads.statistics, query)


def counted(step: Step, device: torch.device) -> tuple[Tensor, Tensor]:
    """[sequences, longest]: the step's tokens, and which of them the codec must not observe."""
    index = np.where(step.counted, step.tokens, 0).astype(np.int64)
    return upload(index, device), upload(~step.counted[..., None, None], device)


def writes(layer: LayerCache, step: Step, total: int) -> tuple[slice | Tensor | None, Tensor]:
    """Which of a chunk's `total` tokens a step stores, if not all; and [tokens, heads] their exact slots."""
    kind = layer.device, layer.spec.heads, layer.pinned, layer.columns
    return step.memo.recall(_writes, layer, step, total, by=kind)


def _writes(layer: LayerCache, step: Step, total: int) -> tuple[slice | Tensor | None, Tensor]:
    sequence, offset = np.nonzero(step.offsets >= 0)
    chosen = step.tokens[sequence, offset]
    slots = layer.pinned + (step.first - step.residual)[sequence] + offset
    firsts = layer.heads_of(sequence).reshape(len(sequence), -1) * (layer.pinned + layer.columns)
    targets = upload(firsts + slots[:, None], layer.device)
    if chosen[-1] - chosen[0] >= len(chosen):
        return upload(chosen.astype(np.int64), layer.device), targets
    return None if len(chosen) == total else slice(int(chosen[0]), int(chosen[-1]) + 1), targets


def store(
    slots: Tensors, codec: Codec, tokens: Tokens, chosen: slice | Tensor | None, targets: Tensor
) -> None:
    """`slots` is the exact tier, with all heads end to end."""
    assert tokens.vectors is not None
    fields = codec.encode(tokens.vectors if chosen is None else tokens.vectors[chosen])
    if tokens.notes is not None:
        fields |= tokens.notes if chosen is None else tokens.notes.map(lambda each: each[chosen])
    for name, values in fields.items():
        getattr(slots, name).index_put_((targets,), values)


@ordinary
def _end_to_end(exact: Tensors) -> Tensors:
    return exact.map(lambda each: each.flatten(0, 1))
