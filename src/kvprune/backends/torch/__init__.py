"""Attention in plain torch, for any device. It never waits for the device, and loops over no head.

`blocks.py` is the definition. `steps.py` gives the same for one token of each sequence, without unpacking the
pages, and `walk.py` for a prompt that evicts before every token.
"""

from functools import partial

from torch import Tensor

from kvprune.backends.torch import blocks, exact, steps, walk
from kvprune.backends.torch.logits import output_for
from kvprune.core import evict
from kvprune.core.device import computing
from kvprune.core.entering import Entering
from kvprune.core.fields import Tensors
from kvprune.core.layer import LayerCache
from kvprune.core.parts import Backend, Scorer, Tokens
from kvprune.core.schedule import LENGTH, Schedule, Step

_PIECE = 256  # tokens of a long block that attend at once, and so skip the keys that come after them


class TorchBackend(Backend):
    name = "torch"

    def attend(self, layer: LayerCache, step: Step, tokens: Tokens, output: Tensor | None) -> Tensor:
        with computing(layer.device):
            exact.write(layer, step, tokens)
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
        return walk.run(self.scorer, walk.by_token, self._run, layer, schedule, tokens, output)

    def _run(
        self, layer: LayerCache, schedule: Schedule, tokens: Tokens | None, output: Tensor | None
    ) -> Tensor | None:
        several = schedule.longest > 1 and schedule.table[..., LENGTH].any(1).sum() > 1
        return Backend.run(
            _Prefill(self.scorer, schedule) if several else self, layer, schedule, tokens, output
        )

    def _unpacked(self, layer: LayerCache, step: Step) -> blocks.Unpacked:
        return blocks.Unpacked(layer, step)


class _Prefill(TorchBackend):
    """For one layer's schedule of several blocks. The pages stay unpacked from one to the next."""

    def __init__(self, scorer: Scorer, schedule: Schedule) -> None:
        super().__init__(scorer)
        self._schedule = schedule
        self._kept: blocks.Unpacked | None = None

    def encoded(self, layer: LayerCache, offered: Entering) -> Tensors:
        fields = super().encoded(layer, offered)
        return fields | Tensors(unpacked=layer.schema.codec.decode(fields, offered.frame))

    def evict(self, layer: LayerCache, step: Step, entering: Tensors | None = None) -> None:
        evict.evict(layer, step, self.scorer, entering, candidates_of=partial(blocks.Mirrored, self._kept))

    def _unpacked(self, layer: LayerCache, step: Step) -> blocks.Unpacked:
        self._kept = self._kept or blocks.Unpacked(layer, self._schedule)
        return self._kept
