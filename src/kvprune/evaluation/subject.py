"""The model under test, and one way to run it on any candidate's cache."""

import copy
import hashlib
import inspect
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import DynamicCache

from kvprune import planning
from kvprune.api import PrunedCache
from kvprune.errors import KVPruneError
from kvprune.evaluation.candidates import Candidate
from kvprune.integration.architecture import describe
from kvprune.integration.fingerprint import Fingerprint
from kvprune.integration.versions import cache_argument


class Subject:
    def __init__(self, model: Any, tokenizer: Any, candidates: Sequence[Candidate]) -> None:
        self.model, self.tokenizer, self.candidates = model, tokenizer, list(candidates)
        self.architecture = describe(model)
        self._trims_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        # Made now, so that a wrong profile or a budget that is too small stops the run before it starts.
        self._blanks = [
            None
            if each.policy is None
            else PrunedCache(model, each.policy, storage=each.options.get("storage"))
            for each in candidates
        ]

    def new_cache(self, candidate: Candidate, prompts: Sequence[int] = ()) -> Any:
        """`prompts` are the rows' prompt lengths, if the first call will not be exactly the prompts."""
        blank = self._blanks[self.candidates.index(candidate)]
        if blank is None:
            return DynamicCache(config=self.model.config)
        cache = copy.deepcopy(blank)
        if prompts:
            cache._store.announce(np.array(prompts))
        return cache

    @torch.no_grad()
    def read(self, cache: Any, tokens: Tensor | Sequence[int], last: int = 0) -> Tensor:
        """Feeds [tokens] or [rows, tokens]. Returns log-probabilities after each, or the `last` ones."""
        ids = torch.as_tensor(tokens, device=self.model.device)
        arguments = cache_argument(self.model, cache) | (
            {"logits_to_keep": last} if self._trims_logits else {}
        )
        logits = self.model(torch.atleast_2d(ids), use_cache=True, **arguments).logits[:, -last:]
        if not logits[..., 0].isfinite().all():
            raise KVPruneError("The model's output is not finite. Try --dtype bfloat16 or float32.")
        return (logits if ids.ndim == 2 else logits[0]).float().log_softmax(-1)

    def held_bytes(self, cache: Any) -> int:
        """What a cache of one row holds now."""
        if isinstance(cache, PrunedCache):
            return cache.nbytes
        return self.architecture.dense_bytes(cache.get_seq_length(), self.model.dtype)

    def encode(self, text: str) -> list[int]:
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    @property
    def start(self) -> list[int]:
        """The token that this tokenizer puts before every text, if it has one."""
        first = self.tokenizer("a")["input_ids"][:1]
        return first if first == [self.tokenizer.bos_token_id] else []

    def fit_length(self, length: int | None, usual: int = 1024) -> int:
        """The length asked for, or else the usual one, within the model's positions."""
        most = self.architecture.max_positions
        if length is not None and most is not None and length > most:
            raise KVPruneError(f"--length {length} is more than the model's {most:,} positions. Lower it.")
        return length or min(usual, most or usual)

    def setup(self) -> dict[str, Any]:
        return {
            "model": str(self.model.config.name_or_path),
            "dtype": str(self.model.dtype).removeprefix("torch."),
            "device": str(self.model.device),
            "versions": {name: version(name) for name in ("kvprune", "torch", "transformers")},
        }

    def identity(self) -> list[Any]:
        """All that the results depend on here: the weights, and the content of profiles and gates."""
        plans = [planning.write_plan(blank._store.plan) for blank in self._blanks if blank is not None]
        return [
            self.setup(),
            Fingerprint.of(self.model).to_json(),
            [(fields, list(map(_digest, tensors.values()))) for fields, tensors in plans],
        ]


def _digest(tensor: Tensor) -> str:
    return hashlib.sha256(tensor.detach().float().cpu().numpy().tobytes()).hexdigest()
