"""Log-probabilities of tokens under the model itself, before any penalty, grammar or temperature."""

import re
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers.convert_slow_tokenizer import bytes_to_unicode

_LOWEST = -9999.0  # JSON has no infinity
_BYTE_OF = {letter: byte for byte, letter in bytes_to_unicode().items()}


class Scored(NamedTuple):
    token: bytes
    logprob: float | None  # None for a prompt's first token
    top: list[tuple[bytes, float]]
    ends: bool = False  # whether it is the end token, which has no text


class Scorer:
    def __init__(self, tokenizer: Any, top: int) -> None:
        self._tokenizer, self._top = tokenizer, top

    def first(self, token: int) -> Scored:
        return Scored(self._bytes(token), None, [])

    def __call__(self, logits: Tensor, tokens: list[int]) -> list[Scored]:
        """Each token under its row of `logits`."""
        logprobs = logits.float().log_softmax(-1).clamp_(min=_LOWEST)
        chosen = logprobs.gather(1, torch.tensor(tokens, dtype=torch.long, device=logits.device)[:, None])[
            :, 0
        ]
        if chosen.isnan().any():
            raise FloatingPointError("The model's logits are not finite. Try --dtype float32.")
        best = logprobs.topk(min(self._top, logprobs.shape[1]))
        rows = zip(tokens, chosen.tolist(), best.indices.tolist(), best.values.tolist(), strict=True)
        return [
            Scored(self._bytes(token), logprob, list(zip(map(self._bytes, others), values, strict=True)))
            for token, logprob, others, values in rows
        ]

    def _bytes(self, token: int) -> bytes:
        text = self._tokenizer.decode([token], clean_up_tokenization_spaces=False)
        piece = self._tokenizer.convert_ids_to_tokens(token) or ""
        if byte := re.fullmatch(r"<0x([0-9A-F]{2})>", piece):
            return bytes.fromhex(byte[1])
        if "\ufffd" in text and all(letter in _BYTE_OF for letter in piece):  # a part of a character
            return bytes(_BYTE_OF[letter] for letter in piece)
        # Decoded alone, a SentencePiece token loses its leading space.
        return (piece.replace("▁", " ") if piece.startswith("▁") else text).encode()
