"""The token ids that a cache has read, row by row. They reach the host without a wait for the device."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kvprune.core.cache import KVCache
from kvprune.core.device import Download
from kvprune.core.limits import WAITING_IDS
from kvprune.core.reread import UNKNOWN, Text
from kvprune.hf.layers import text_config


def turn_ends_of(settings: Iterable[Any]) -> tuple[int, ...]:
    """From values of `eos_token_id`, each of which is an id, several or None."""
    return tuple({int(end) for own in settings if own is not None for end in np.ravel(own)})


@dataclass
class Transcript:
    skipped: tuple[int, ...]  # the ids that stand for an image or a sound
    turn_ends: tuple[int, ...]
    vocabulary: int
    _texts: tuple[Text, ...] = ()
    _waiting: tuple[tuple[Download | None, np.ndarray], ...] = ()  # tokens, and which of them are no padding

    @classmethod
    def blank(cls, model: Any) -> "Transcript":
        names = (f"{kind}_token_{end}" for kind in ("image", "video", "audio") for end in ("id", "index"))
        found = (getattr(model.config, name, None) for name in names)
        skipped, config = tuple({each for each in found if isinstance(each, int)}), text_config(model)
        ends = (
            getattr(each, "eos_token_id", None)
            for each in (config, getattr(model, "generation_config", None))
        )
        return cls(skipped, turn_ends_of(ends), config.vocab_size)

    @property
    def nbytes(self) -> int:
        return sum(each.ids.nbytes for each in self._texts) + sum(4 * real.size for _, real in self._waiting)

    def note(self, core: KVCache, tokens: Download | None, real: np.ndarray) -> None:
        """[rows, columns] that the cache has just read. None stands for embeddings."""
        self._waiting += ((tokens, real),)
        if tokens is None or tokens.is_local or sum(own.shape[1] for _, own in self._waiting) >= WAITING_IDS:
            self.texts(core)

    def known(self, ids: np.ndarray) -> np.ndarray:
        """With `UNKNOWN` for those that cannot be read again."""
        unknown = (ids < 0) | (ids >= self.vocabulary)
        return np.where(unknown | np.isin(ids, self.skipped) if self.skipped else unknown, UNKNOWN, ids)

    def texts(self, core: KVCache) -> tuple[Text, ...]:
        if not self._waiting:
            return self._texts or (Text(),) * len(core.sequences.seen)
        given = [np.full(real.shape, UNKNOWN) if own is None else own.result() for own, real in self._waiting]
        ids, real = self.known(np.concatenate(given, 1)), np.concatenate([own for _, own in self._waiting], 1)
        self._waiting = ()
        self._texts = tuple(
            text.then(ids[row, real[row]], core.reserve(row).ids) for row, text in enumerate(self.texts(core))
        )
        return self._texts

    def caught_up(self, core: KVCache, row: int, tokens: list[int]) -> Text:
        """For a row that has read the first of these tokens without a `note`."""
        text, seen = (texts := self.texts(core))[row], core.sequences.seen[row]
        if text.end < seen:
            text = text.then(self.known(np.array(tokens[text.end : seen])), core.reserve(row).ids)
            self._texts = (*texts[:row], text, *texts[row + 1 :])
        return text

    def of(self, texts: tuple[Text, ...]) -> "Transcript":
        return replace(self, _texts=texts, _waiting=())

    def to_tensors(self, core: KVCache) -> dict[str, Tensor]:
        texts = self.texts(core)
        return {
            "text.ids": torch.from_numpy(np.concatenate([Text().ids, *(each.ids for each in texts)])),
            "text.rows": torch.tensor(
                [(len(each.ids), *each[1:]) for each in texts], dtype=torch.long, device="cpu"
            ),
        }

    def restored(self, core: KVCache, tensors: dict[str, Tensor]) -> "Transcript":
        """Raises KeyError or ValueError on a misfit."""
        ids, rows, seen = tensors["text.ids"].numpy(), tensors["text.rows"].numpy(), core.sequences.seen
        if ids.dtype != np.int32 or rows.dtype != np.int64 or rows.shape != (len(seen), len(Text._fields)):
            raise ValueError("its text does not fit its rows")
        lengths, ends, firsts = rows.T[:3]
        if ids.shape != (lengths.sum(),) or ((ends != seen) | (lengths < 0) | (lengths > seen)).any():
            raise ValueError("its text does not fit its rows")
        rows = np.column_stack((ends, self.known(firsts), rows[:, 3:]))
        parts = np.split(self.known(ids), lengths.cumsum()[:-1])
        return self.of(tuple(Text(own.copy(), *row) for own, row in zip(parts, rows.tolist(), strict=True)))
