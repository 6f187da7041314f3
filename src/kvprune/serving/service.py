"""A loaded model with its limits: turns a request into a job that is sure to fit, or refuses it."""

from dataclasses import replace
from typing import Any

import numpy as np
from jinja2 import TemplateError

from kvprune.api import PrunedCache
from kvprune.cache import memory
from kvprune.errors import KVPruneError
from kvprune.integration.architecture import describe, layer_devices
from kvprune.loading import load_model
from kvprune.policies.budget import Amount, format_bytes
from kvprune.policies.window import Window
from kvprune.serving.admission import Admission
from kvprune.serving.engine import Engine
from kvprune.serving.job import Job
from kvprune.serving.protocol import Ask
from kvprune.serving.refusal import Refusal
from kvprune.serving.sampling import Sampler
from kvprune.serving.settings import Settings
from kvprune.serving.text import TextStream

_TYPICAL_BATCH = 8
_UNSTATED_CONTEXT = 2048
_COMPLETION_TOKENS = 16  # OpenAI's default; a chat has none


class Service:
    def __init__(self, model: Any, tokenizer: Any, settings: Settings) -> None:
        self.name, self._tokenizer = settings.model, tokenizer
        self.max_context = _context(model, settings)
        self.max_new_tokens = min(settings.max_new_tokens or self.max_context, self.max_context - 1)
        self._vocabulary = len(model.get_input_embeddings().weight)
        ends = model.generation_config.eos_token_id
        self._end_tokens = {*(ends if isinstance(ends, list) else [ends]), tokenizer.eos_token_id} - {None}
        self._blank = _blank_cache(model, settings, self.max_context)
        admission = Admission(self._cache_memory(model, settings), settings.max_queue)
        self.engine = Engine(model, self._blank, admission)

    @classmethod
    def load(cls, settings: Settings) -> "Service":
        pack_for = _TYPICAL_BATCH if settings.pack else None
        service = cls(*load_model(settings.model, settings.device, settings.dtype, pack_for), settings)
        service._warm_up()
        return service

    def __str__(self) -> str:
        limit, slots = self.engine.admission.memory, self._blank._store.plan.slots(0)
        return (
            f"{self.name}: context {self.max_context:,} tokens, {slots:,} slots per head, "
            f"{format_bytes(limit)} of cache for {limit // self._bytes_for(self.max_context):,} "
            "requests of full length"
        )

    def require_model(self, name: str | None) -> None:
        if name not in (None, self.name):
            raise Refusal(f"The only model here is {self.name}. Name that.", "model", 404, "model_not_found")

    def prepare(self, ask: Ask) -> Job:
        self.require_model(ask.model)
        tokens = self._tokens(ask)
        max_tokens = self._max_tokens(ask, len(tokens))
        return Job(
            tokens,
            max_tokens,
            Sampler(ask.temperature, ask.top_p, ask.seed),
            TextStream(self._tokenizer, ask.stop, () if ask.chat else tokens),
            self._end_tokens,
            self._bytes_for(len(tokens) + max_tokens),
        )

    def _tokens(self, ask: Ask) -> list[int]:
        field = "messages" if ask.chat else "prompt"
        if isinstance(ask.prompt, list):
            tokens = list(ask.prompt)
        else:
            text = self._chat_text(ask) if ask.chat else ask.prompt
            tokens = self._tokenizer(text, add_special_tokens=not ask.chat, verbose=False)["input_ids"]
        if not tokens:
            raise Refusal("The prompt has no tokens. Give some text.", field)
        if min(tokens) < 0 or max(tokens) >= self._vocabulary:
            raise Refusal(f"This model's token ids run from 0 to {self._vocabulary - 1}.", field)
        if len(tokens) >= self.max_context:
            raise Refusal(
                f"The prompt has {len(tokens):,} tokens, and the limit is {self.max_context:,} with the "
                "answer. Shorten it.",
                field,
                code="context_length_exceeded",
            )
        return tokens

    def _chat_text(self, ask: Ask) -> str:
        if not self._tokenizer.chat_template:
            raise Refusal(
                f"{self.name} has no chat template. Give a prompt, or use an instruct model.",
                "messages",
            )
        try:
            return self._tokenizer.apply_chat_template(
                ask.messages, tokenize=False, add_generation_prompt=True
            )
        except TemplateError as error:
            raise Refusal(f"The model's chat template refuses these messages: {error}", "messages") from None

    def _max_tokens(self, ask: Ask, prompt: int) -> int:
        room = self.max_context - prompt
        if ask.max_tokens is None:
            return min(room, self.max_new_tokens, room if ask.chat else _COMPLETION_TOKENS)
        if ask.max_tokens > room:
            raise Refusal(
                f"{prompt:,} tokens of prompt and {ask.max_tokens:,} new ones pass the limit of "
                f"{self.max_context:,}. Ask for at most {min(room, self.max_new_tokens):,}, or shorten "
                "the prompt.",
                "max_tokens",
                code="context_length_exceeded",
            )
        if ask.max_tokens > self.max_new_tokens:
            raise Refusal(f"max_tokens may be at most {self.max_new_tokens:,} here.", "max_tokens")
        return ask.max_tokens

    def _bytes_for(self, tokens: int) -> int:
        with_spare_room = tokens + tokens // 4 + 16  # how far a layer grows ahead of its need
        return self._blank._store.bytes_needed(np.array([tokens]), np.array([with_spare_room]))

    def _cache_memory(self, model: Any, settings: Settings) -> int:
        devices = set(layer_devices(model))
        free = sum(map(memory.free_bytes, devices))
        # Replicas on CPUs may share a machine; each one on a GPU has its own.
        sharing = settings.replicas if model.device.type == "cpu" else 1
        limit = settings.cache_memory or free // (2 * sharing)
        if limit > free:
            raise KVPruneError(
                f"--cache-memory is {format_bytes(limit)}, but only {format_bytes(free)} is free. Lower it."
            )
        if (one := self._bytes_for(self.max_context)) > limit:
            raise KVPruneError(
                f"One request of {self.max_context:,} tokens takes {format_bytes(one)} of cache, and there "
                f"is {format_bytes(limit)}. Raise --cache-memory, or lower --max-context or --budget."
            )
        return limit

    def _warm_up(self) -> None:
        """Compiles the kernel and proves that the model runs, before anyone waits for an answer."""
        job = self.prepare(Ask([0], max_tokens=min(2, self.max_new_tokens), temperature=0))
        self.engine.admission.submit(job)
        while self.engine.busy:
            self.engine.step()
        if job.error is not None:
            raise KVPruneError(f"{self.name} fails on a first test prompt. The cause is printed above.")


def _context(model: Any, settings: Settings) -> int:
    found = describe(model)
    context = settings.max_context or found.max_positions or _UNSTATED_CONTEXT
    if context > (found.max_positions or context) and not (found.endless and settings.policy):
        fix = "Lower it, or choose a policy: a pruned cache can go on." if found.endless else "Lower it."
        raise KVPruneError(
            f"--max-context is {context:,}, but this model has {found.max_positions:,} positions. {fix}"
        )
    return context


def _blank_cache(model: Any, settings: Settings, context: int) -> PrunedCache:
    """Every request gets the same slots: a share is of the context, so a short prompt is not starved."""
    cache = PrunedCache(model, settings.policy or Window(context, sinks=0), storage=settings.storage)
    plan = cache._store.plan
    plan.warn_if_starved(context)
    slots = max(min(plan.slots(context), context), plan.fewest_slots)
    cache._store.plan = replace(plan, budget=Amount("slots", slots))
    return cache
