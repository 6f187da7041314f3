"""Turning text into the windows of tokens that training reads."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from kvprune.errors import KVPruneError
from kvprune.training.settings import Settings


def dataset_documents(name: str) -> Iterator[str]:
    """Stream the "text" column of `NAME[:CONFIG[:SPLIT]]` through the datasets library."""
    try:
        from datasets import load_dataset
    except ImportError:
        raise KVPruneError('--dataset needs the datasets library: pip install ".[train]"') from None
    path, config, split = [*name.split(":", 2), "", ""][:3]
    try:
        rows = load_dataset(path, config or None, split=split or "train", streaming=True)
    except (OSError, ValueError) as error:
        raise KVPruneError(
            f"Cannot load the data set {name} ({error}). Name it as NAME[:CONFIG[:SPLIT]]."
        ) from None
    for row in rows:
        if not isinstance(row.get("text"), str):
            raise KVPruneError(
                f'The data set {name} has a row with no "text" (its columns: {", ".join(row)}). '
                "Export the text as JSONL and use --data."
            )
        yield row["text"]


def cut_windows(documents: Iterable[str], tokenizer: Any, length: int, enough: int | None = None) -> Tensor:
    """Documents end to end, as [windows, length]. Reading stops once there are `enough` windows."""
    # A model that is used to a start token leans on it, so every window gets one.
    start = [token for token in tokenizer("a")["input_ids"][:1] if token == tokenizer.bos_token_id]
    end = [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]
    body = length - len(start)
    pieces, count = [torch.empty(0, dtype=torch.long)], 0
    for text in documents:
        if text.strip():
            tokens = tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"] + end
            pieces.append(torch.tensor(tokens, dtype=torch.long))
            count += len(tokens)
        if enough is not None and count >= enough * body:
            break
    bodies = torch.cat(pieces)[: count // body * body].view(-1, body)
    return torch.cat([torch.tensor(start, dtype=torch.long).expand(len(bodies), -1), bodies], dim=1)


class Corpus:
    """Windows held out for validation, and the rest in an order that depends on the seed alone."""

    def __init__(self, windows: Tensor, settings: Settings) -> None:
        held = settings.validation_windows
        if len(windows) <= held:
            raise KVPruneError(
                f"The text fills {len(windows)} windows of {settings.length} tokens, and at least {held + 1} "
                "are needed. Give more text, or lower --length or --validation-windows."
            )
        held_out = torch.zeros(len(windows), dtype=torch.bool)
        held_out[(2 * torch.arange(held) + 1) * len(windows) // (2 * held)] = True
        self.validation = windows[held_out]
        self.training = windows[~held_out]
        self.digest = hashlib.sha256(windows.contiguous().numpy().data).hexdigest()
        self._seed = settings.seed

    def window(self, number: int) -> Tensor:
        """The `number`th training window of the run, as [1, length]. Each epoch is shuffled anew."""
        epoch, place = divmod(number, len(self.training))
        generator = torch.Generator().manual_seed((self._seed * 1_000_003 + epoch) % 2**63)
        return self.training[torch.randperm(len(self.training), generator=generator)[place]][None]
