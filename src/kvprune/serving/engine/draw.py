"""The next token of some sequences, from its logits to its text."""

import logging

import numpy as np
import torch
from torch import Tensor

from kvprune.core.device import Download, upload
from kvprune.serving.engine import logprobs
from kvprune.serving.engine.sampling import GREEDY, Wish, choose
from kvprune.serving.engine.sequence import Sequence, Update
from kvprune.serving.refusal import Refusal

_log = logging.getLogger("kvprune")


class Draw:
    """The tokens are chosen on the device, so the next step can read them before the host has seen them."""

    def __init__(self, sequences: list[Sequence], logits: Tensor) -> None:
        """`logits` has a row for each."""
        self.rows = {each: row for row, each in enumerate(sequences)}
        self._size, self._errors = logits.shape[1], dict[Sequence, Refusal | None]()
        wishes = [self._wish(each, logits, row) for each, row in self.rows.items()]
        self.tokens, finite = choose(logits, wishes)
        self._chosen, self._scores = Download(self.tokens.masked_fill(~finite, -1)), None
        self._scored = {each: at for at, each in enumerate(each for each in sequences if each.scorer)}
        if self._scored:
            rows = upload(np.array([self.rows[each] for each in self._scored]), logits.device)
            top = max(each.scorer.top for each in self._scored if each.scorer)
            self._scores = Download(logprobs.measure(logits[rows], self.tokens[rows], top).view(torch.int32))

    def _wish(self, sequence: Sequence, logits: Tensor, row: int) -> Wish:
        if sequence.over or not sequence.max_tokens:
            return GREEDY
        try:
            for observe in sequence.observers:
                observe(logits[row])
            return sequence.sampler.wish(sequence.tokens, self._size)
        except Exception as error:
            self._errors[sequence] = _refusal(error)
            return GREEDY

    def updates(self) -> list[Update]:
        """Waits for the tokens, and has each sequence write its own."""
        scores, found = self._scores.result().view(np.float32) if self._scores else None, []
        for sequence, token in zip(self.rows, self._chosen.result().tolist(), strict=True):
            if sequence in self._errors:
                found.append(sequence.fail(self._errors[sequence]))
            elif not sequence.over:
                try:
                    if token < 0 and sequence.max_tokens:
                        raise FloatingPointError(logprobs.NOT_FINITE)
                    own = scores[self._scored[sequence]] if scores is not None and sequence.scorer else None
                    found.append(sequence.advance(token, own))
                except Exception as error:
                    found.append(sequence.fail(_refusal(error)))
        return found


def _refusal(error: Exception) -> Refusal | None:
    if isinstance(error, Refusal):
        return error
    _log.exception("Could not choose a request's next token.")
    return None
