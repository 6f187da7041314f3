"""Log-probabilities of tokens under the model itself, before any penalty, grammar or temperature."""

import re
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from transformers.convert_slow_tokenizer import bytes_to_unicode

NOT_FINITE = "The model's logits are not finite. Try --dtype float32."
_LOWEST = -9999.0  # JSON has no infinity
_BYTE_OF = {letter: byte for byte, letter in bytes_to_unicode().items()}


class Scored(NamedTuple):
    token: bytes
    logprob: float | None  # None for a prompt's first token
    top: list[tuple[bytes, float]]
    ends: bool = False  # whether it is the end token, which has no text


def measure(logits: Tensor, tokens: Tensor, top: int) -> Tensor:
    """For each row: its token's log-probability, and then pairs of a likeliest token and its own."""
    logprobs = logits.float().log_softmax(-1).clamp_(min=_LOWEST)
    best = logprobs.topk(min(top, logprobs.shape[1]))
    pairs = torch.stack((best.indices.float(), best.values), 2).flatten(1)
    return torch.cat((logprobs.gather(1, tokens.unsqueeze(1)), pairs), 1)


class Scorer:
    def __init__(self, tokenizer: Any, top: int) -> None:
        self._tokenizer, self.top = tokenizer, top

    def first(self, token: int) -> Scored:
        return Scored(self._bytes(token), None, [])

    def __call__(self, logits: Tensor, tokens: list[int]) -> list[Scored]:
        """Each token under its row of `logits`."""
        measured = measure(logits, torch.tensor(tokens, dtype=torch.long, device=logits.device), self.top)
        return list(map(self.scored, tokens, measured.cpu().numpy()))

    def scored(self, token: int, measured: np.ndarray) -> Scored:
        if np.isnan(measured[0]):
            raise FloatingPointError(NOT_FINITE)
        pairs = measured[1:].reshape(-1, 2)[: self.top].tolist()
        top = [(self._bytes(int(other)), logprob) for other, logprob in pairs]
        return Scored(self._bytes(token), float(measured[0]), top)

    def _bytes(self, token: int) -> bytes:
        text = self._tokenizer.decode([token], clean_up_tokenization_spaces=False)
        piece = self._tokenizer.convert_ids_to_tokens(token) or ""
        if byte := re.fullmatch(r"<0x([0-9A-F]{2})>", piece):
            return bytes.fromhex(byte[1])
        if "\ufffd" in text and all(letter in _BYTE_OF for letter in piece):  # a part of a character
            return bytes(_BYTE_OF[letter] for letter in piece)
        # Decoded alone, a SentencePiece token loses its leading space.
        return (piece.replace("▁", " ") if piece.startswith("▁") else text).encode()
