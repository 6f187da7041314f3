"""The model under test, and one way to run it on any candidate's cache."""

import copy
import hashlib
import inspect
import json
from collections.abc import Sequence
from functools import cached_property
from importlib.metadata import version
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor
from transformers import DynamicCache

from kvprune.api import PrunedCache
from kvprune.core.limits import SHORT_BLOCK
from kvprune.core.reread import QUESTION
from kvprune.errors import KVPruneError
from kvprune.evaluation.candidates import Candidate
from kvprune.hf.architecture import describe
from kvprune.hf.cache import expects, plan_of
from kvprune.hf.fingerprint import fingerprint_of
from kvprune.hf.recurrent import state_bytes
from kvprune.hf.versions import cache_argument


class Subject:
    def __init__(
        self, model: Any, tokenizer: Any, candidates: Sequence[Candidate], backend: str = "auto"
    ) -> None:
        self.model, self.tokenizer, self.candidates = model, tokenizer, list(candidates)
        self.architecture = describe(model)
        self.recurrent_bytes = state_bytes(model)
        self._trims_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        # Made now, so that a wrong profile or a budget that is too small stops the run before it starts.
        self._blanks = [
            None
            if each.policy is None
            else PrunedCache(model, each.policy, backend=backend, **each.cache_options)
            for each in candidates
        ]

    def new_cache(self, candidate: Candidate, prompts: Sequence[int] = ()) -> Any:
        """`prompts` are the rows' prompt lengths, if the first call will not be exactly the prompts."""
        blank = self._blanks[self.candidates.index(candidate)]
        if blank is None:
            return DynamicCache(config=self.model.config)
        cache = copy.deepcopy(blank)
        if prompts:
            cache.expect(prompts)
        return cache

    @staticmethod
    def copy_of(cache: Any) -> Any:
        """A stock cache replaces its tensors and never changes them, so a copy can share them."""
        if type(cache) is not DynamicCache:
            return copy.deepcopy(cache)
        held = (getattr(layer, name, None) for layer in cache.layers for name in ("keys", "values"))
        return copy.deepcopy(cache, {id(each): each for each in held if each is not None})

    @torch.no_grad()
    def read(
        self, cache: Any, tokens: Tensor | Sequence[int], last: int = 0, mask: Tensor | None = None
    ) -> Tensor:
        """Feeds [tokens] or [rows, tokens]. Returns log-probabilities after each, or the `last` ones."""
        ids = torch.as_tensor(tokens, device=self.model.device)
        width = ids.shape[-1]
        scored = min(last or width, width)
        if not isinstance(cache, PrunedCache) or scored == 1 or width <= SHORT_BLOCK:
            return self._read(cache, ids, last, mask)
        # A long block would see more than the budget holds. So what is scored is read as an answer would be.
        if not cache.is_initialized and not expects(cache):
            cache.expect([width] * len(torch.atleast_2d(ids)) if mask is None else mask.sum(1).tolist())
        ends, found = [*range(width - scored + 1, width, SHORT_BLOCK), width], []
        for start, end in pairwise([0, *ends]):
            seen = None if mask is None else mask[:, : mask.shape[1] - width + end]
            found.append(self._read(cache, ids[..., start:end], int(not start), seen))
        return torch.cat(found, -2)

    def _read(self, cache: Any, ids: Tensor, last: int, mask: Tensor | None) -> Tensor:
        arguments = cache_argument(self.model, cache)
        if self._trims_logits:
            arguments["logits_to_keep"] = last
        if mask is not None:
            arguments["attention_mask"] = mask = mask.to(ids.device)
            if not isinstance(cache, PrunedCache):  # which skips padding by itself
                arguments["position_ids"] = (mask.cumsum(1) - 1).clamp(min=0)[:, -ids.shape[1] :]
        logits = self.model(torch.atleast_2d(ids), use_cache=True, **arguments).logits[:, -last:]
        if logits[..., 0].isnan().any():
            raise KVPruneError("The model's output is not a number. Try --dtype bfloat16 or float32.")
        return (logits if ids.ndim == 2 else logits[0]).float().log_softmax(-1)

    def forced(
        self, cache: Any, question: Sequence[int], answer: Sequence[int], before: Sequence[int] = ()
    ) -> Tensor:
        """The log-probabilities before each token of an answer, if it is written after the question."""
        if not _rereads(cache):
            return self.read(cache, [*question, *answer[:-1]], len(answer))
        first = self.ask(cache, question, before)
        return torch.cat((first, *(self.write_on(cache, token) for token in answer[:-1])))

    def ask(self, cache: Any, question: Sequence[int], before: Sequence[int] = ()) -> Tensor:
        """Reads a question as generate() does. Returns [1, vocabulary] log-probabilities.

        The cache has read the tokens that stand `before` it in the same call.
        """
        if _rereads(cache):
            if early := question[:-QUESTION]:
                self.read(cache, early, last=1)
            cache.reread([*before, *question])
        return self.read(cache, question[-QUESTION:] if _rereads(cache) else question, last=1)

    def write_on(self, cache: Any, token: int) -> Tensor:
        """And then a token of the answer."""
        if _rereads(cache):
            cache.follow()
        return self.read(cache, [token], last=1)

    def full_bytes(self, tokens: int) -> int:
        return self.architecture.dense_bytes(tokens, self.model.dtype) + self.recurrent_bytes

    def held_bytes(self, cache: Any) -> int:
        """What a cache of one row holds now."""
        if isinstance(cache, PrunedCache):
            return cache.nbytes
        return self.full_bytes(cache.get_seq_length())

    def held_bytes_by_row(self, cache: Any, lengths: Sequence[int]) -> list[float]:
        """For rows with this many tokens. The full cache is not charged for padding."""
        if isinstance(cache, PrunedCache):
            return [cache.nbytes / len(lengths)] * len(lengths)
        return [self.full_bytes(length) for length in lengths]

    def encode(self, text: str) -> list[int]:
        text = text.encode(errors="replace").decode()  # JSON can spell half of a surrogate pair
        return self.tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]

    @property
    def text_boundary(self) -> int:
        """The token that stands before a text that has no context."""
        known = (self.tokenizer.bos_token_id, self.tokenizer.eos_token_id, 0)
        return next(token for token in known if token is not None)

    @cached_property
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

    @cached_property
    def identity(self) -> list[Any]:
        """All that the results depend on here."""
        return [self.identity_of(each) for each in self.candidates]

    def identity_of(self, candidate: Candidate) -> list[Any]:
        """All that one candidate's results depend on: the weights, and the content of profiles and gates."""
        blank = self._blanks[self.candidates.index(candidate)]
        saved = None if blank is None else _digest(blank, self.model.dtype)
        return [self.setup(), self._fingerprint, candidate.to_json(), saved]

    @cached_property
    def _fingerprint(self) -> Any:
        return fingerprint_of(self.model).to_json()


def _rereads(cache: Any) -> bool:
    return isinstance(cache, PrunedCache) and bool(plan_of(cache).reread)


def _digest(blank: PrunedCache, dtype: torch.dtype) -> str:
    """A saved cache holds its whole policy."""
    with TemporaryDirectory() as folder:
        blank.save(path := Path(folder, "blank.safetensors"))
        with safe_open(path, "pt") as saved:
            digest = hashlib.sha256(
                json.dumps(_as_format_2(saved.metadata(), dtype), sort_keys=True).encode()
            )
            for name in sorted(saved.keys()):
                digest.update(saved.get_tensor(name).double().numpy().tobytes())
    return digest.hexdigest()


def _as_format_2(metadata: dict[str, str], dtype: torch.dtype) -> dict[str, str]:
    """Unfinished sweeps are named after this. What it leaves out follows from the candidate and the model."""
    plan: dict[str, Any] = {"storage": None, "exact": "bfloat16" if dtype == torch.bfloat16 else "float16"}
    plan |= json.loads(metadata["plan"])
    plan["setting"] |= {"summary": 0.0, "novelty": 0.0}
    for name in ("open", "unrounded", "floor", "short_blocks", "reread", "pins", "value_dims"):
        plan.pop(name, None)
    kept = {name: text for name, text in metadata.items() if name != "checksum"}
    return kept | {"format_version": "2", "plan": json.dumps(plan)}
