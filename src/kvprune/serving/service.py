"""A loaded model with its limits: turns a request into sequences that are sure to fit, or refuses it."""

from bisect import bisect_right
from dataclasses import replace
from typing import Any

from kvprune import memory
from kvprune.api import PrunedCache
from kvprune.budget import format_bytes
from kvprune.core.reread import QUESTION
from kvprune.errors import KVPruneError
from kvprune.hf.architecture import describe, layer_devices
from kvprune.hf.cache import plan_of
from kvprune.loading import load_model
from kvprune.policies.window import Window
from kvprune.progress import announced
from kvprune.replies.detokenizer import Detokenizer, special_tokens
from kvprune.serving.config import Settings
from kvprune.serving.engine.grammar import GrammarCompiler
from kvprune.serving.engine.logprobs import Scorer
from kvprune.serving.engine.runner import Engine
from kvprune.serving.engine.sampling import Sampler, SamplingParams
from kvprune.serving.engine.scheduler import Scheduler
from kvprune.serving.engine.sequence import Prompt, Sequence, SequenceGroup
from kvprune.serving.prompts import Prompter
from kvprune.serving.protocol.fields import members
from kvprune.serving.protocol.request import Request, parse_sampling
from kvprune.serving.refusal import Refusal
from kvprune.serving.replying import Expected, expected_of
from kvprune.serving.vision import ImageReader, processor_of

_TYPICAL_BATCH = 8
_UNSTATED_CONTEXT = 2048
_COMPLETION_TOKENS = 16  # OpenAI's default; a chat has none
# A reply is held until it is sent, and --cache-memory does not cover it.
_LARGEST_REPLY, _TOKEN_BYTES, _LOGPROB_BYTES = 128_000_000, 8, 256


class Service:
    def __init__(self, model: Any, tokenizer: Any, settings: Settings, processor: Any = None) -> None:
        self.name, self._tokenizer = settings.model, tokenizer
        self.max_context = _context(model, settings)
        self.max_new_tokens = min(settings.max_new_tokens or self.max_context, self.max_context - 1)
        self._vocabulary = len(model.get_input_embeddings().weight)
        ends = model.generation_config.eos_token_id
        self._end_tokens = {*(ends if isinstance(ends, list) else [ends]), tokenizer.eos_token_id} - {None}
        self._special = special_tokens(tokenizer)
        self._sampling = _model_sampling(model) if settings.generation_config else SamplingParams()
        image_token = getattr(model.config, "image_token_id", None)
        self.images = None
        if processor is not None and image_token is not None:
            self.images = ImageReader(processor, image_token, settings.max_pixels)
        self._prompter = Prompter(tokenizer, self._vocabulary, self.max_context, self.images)
        self._grammars = GrammarCompiler(tokenizer, self._vocabulary, self._end_tokens)
        policy = settings.policy or Window(self.max_context, sinks=0)
        self._blank = PrunedCache(
            model, policy, storage=settings.storage, backend=settings.backend, reread=settings.reread
        )
        self._plan = plan_of(self._blank)
        # A share is of the context, so a short prompt is not starved and any two caches can be joined.
        self._blank.expect([self.max_context])
        scheduler = Scheduler(self._cache_memory(model, settings), settings.max_queue)
        self._most_pinned = self._pinnable(scheduler.memory) if settings.pin and settings.policy else 0
        self.engine = Engine(model, self._blank, scheduler, settings.reuse)

    @classmethod
    def load(cls, settings: Settings) -> "Service":
        pack_for = _TYPICAL_BATCH if settings.pack else None
        processor = processor_of(settings.model)
        loaded = load_model(settings.model, settings.device, settings.dtype, pack_for, processor is not None)
        service = cls(*loaded, settings, processor)
        service._warm_up()
        if settings.compiled:
            with announced("Compiling the decode step, which takes a minute or more"):
                service.engine.compile_step()
        return service

    def __str__(self) -> str:
        limit, one = self.engine.scheduler.memory, self._bytes_for(self.max_context)
        return (
            f"{self.name}: context {self.max_context:,} tokens, {format_bytes(limit)} of cache for "
            f"{limit // one:,} requests of full length, at {format_bytes(one)} each"
        )

    def require_model(self, name: str | None) -> None:
        if name not in (None, self.name):
            raise Refusal(f"The only model here is {self.name}. Name that.", "model", 404, "model_not_found")

    def prepare(self, request: Request, interactive: bool = True) -> SequenceGroup:
        """`interactive` says that the client may follow the request up."""
        self.require_model(request.model)
        sampling = replace(self._sampling, **request.sampling)
        if max(sampling.logit_bias, default=0) >= self._vocabulary:
            raise Refusal(f"This model's token ids run from 0 to {self._vocabulary - 1}.", "logit_bias")
        prompts = [self._planned(each) for each in self._prompter.prompts(request, interactive)]
        self._check_size(request, prompts)
        expected = expected_of(request, prompts[0], self._prompter, self._grammars)
        sequences = []
        for index in range(len(prompts) * request.n):
            sampler = Sampler(sampling, index % request.n, expected.grammar and expected.grammar.copy())
            sequences.append(self._sequence(request, index, prompts[index // request.n], sampler, expected))
        return SequenceGroup(sequences, request.n)

    def _planned(self, prompt: Prompt) -> Prompt:
        """With what is pinned of it, and where its passages come back."""
        at = len(prompt.tokens) - QUESTION
        at = prompt.indivisible.stop if at in prompt.indivisible else at
        asks = self._plan.reread and self._plan.lossless_until(self.max_context) < at < len(prompt.tokens)
        return replace(prompt, pinned=min(prompt.pinned, self._most_pinned), asks_at=at if asks else None)

    def _pinnable(self, limit: int) -> int:
        """No more than leave room for one request, so that none is refused for them."""
        spare, counts = limit - self._bytes_for(self.max_context), self._plan.pinnable(self.max_context)
        return bisect_right(range(1, counts + 1), spare, key=self._pin_bytes)

    def _pin_bytes(self, pinned: int) -> int:
        return self._plan.pin_bytes(self.max_context, pinned)

    def _max_tokens(self, request: Request, prompt: Prompt) -> int:
        default = self.max_new_tokens if request.chat else _COMPLETION_TOKENS
        asked = default if request.max_tokens is None else request.max_tokens
        return min(asked, self.max_new_tokens, self.max_context - len(prompt.tokens))

    def _check_size(self, request: Request, prompts: list[Prompt]) -> None:
        tokens = request.n * sum(
            self._max_tokens(request, each) + request.echo * len(each.tokens) for each in prompts
        )
        logprobs = 0 if request.logprobs is None else 1 + request.logprobs
        if (size := tokens * (_TOKEN_BYTES + logprobs * _LOGPROB_BYTES)) > _LARGEST_REPLY:
            limit = format_bytes(_LARGEST_REPLY)
            raise Refusal(
                f"The reply could take {format_bytes(size)}, over the limit of {limit}. "
                "Ask for fewer choices, tokens or logprobs, or leave out echo.",
                "logprobs" if logprobs else "n",
            )

    def _sequence(
        self, request: Request, index: int, prompt: Prompt, sampler: Sampler, expected: Expected
    ) -> Sequence:
        max_tokens = self._max_tokens(request, prompt)
        reader = expected.reader() if expected.reader else None
        hidden = reader.hidden(self._special) if reader else None
        echo = request.prompts[index // request.n] if request.echo else ""
        return Sequence(
            index,
            prompt,
            max_tokens,
            self._bytes_for(len(prompt.tokens) + max_tokens),
            sampler,
            Detokenizer(
                self._tokenizer,
                request.stop,
                () if request.chat else prompt.tokens,
                hidden,
            ),
            () if request.ignore_eos else self._end_tokens,
            scorer=None if request.logprobs is None else Scorer(self._tokenizer, request.logprobs),
            reader=reader,
            echo=echo if isinstance(echo, str) else self._tokenizer.decode(echo),
            scores_prompt=request.echo and request.logprobs is not None,
            pin_bytes=self._pin_bytes(prompt.pinned),
        )

    def _bytes_for(self, tokens: int) -> int:
        return self._blank.max_nbytes(tokens, prompt=self.max_context)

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
        group = self.prepare(Request([[0]], max_tokens=2, ignore_eos=True), interactive=False)
        self.engine.scheduler.submit(group)
        while self.engine.busy:
            self.engine.step()
        if group.error is not None:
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


def _model_sampling(model: Any) -> SamplingParams:
    """What generation_config.json sets. As in generate(), a model samples only if it says so."""
    given = members(None, model.generation_config.to_diff_dict())
    try:
        sampling = SamplingParams(**parse_sampling(given))
    except Refusal as refusal:
        raise KVPruneError(f"In the model's generation_config.json, {refusal}") from None
    return sampling if given.get("do_sample") else replace(sampling, temperature=0)
