"""A loaded model with its limits: turns a request into sequences that are sure to fit, or refuses it."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

from kvprune import memory
from kvprune.budget import format_bytes
from kvprune.errors import FewSlotsWarning, KVPruneError
from kvprune.hf.architecture import describe, layer_devices
from kvprune.loading import load_model
from kvprune.progress import announced
from kvprune.replies.detokenizer import Detokenizer, special_tokens
from kvprune.serving.budgets import Budgets, CacheBudget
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
from kvprune.serving.replying import expected_of, thought_limit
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
        self.prompter = Prompter(tokenizer, self._vocabulary, self.max_context, self.images)
        self._grammars = GrammarCompiler(tokenizer, self._vocabulary, self._end_tokens)
        limit = _cache_memory(model, settings)
        self.budgets = Budgets(model, settings, self.max_context, limit)
        if (one := self.budgets.default.bytes_for(self.max_context)) > limit:
            raise KVPruneError(
                f"One request of {self.max_context:,} tokens takes {format_bytes(one)} of cache, and there "
                f"is {format_bytes(limit)}. Raise --cache-memory, or lower --max-context or --budget."
            )
        scheduler = Scheduler(limit, settings.max_queue, settings.max_running)
        self.engine = Engine(model, scheduler, settings.reuse, settings.graphs)

    @classmethod
    def load(cls, settings: Settings) -> "Service":
        pack_for = _TYPICAL_BATCH if settings.pack else None
        processor = processor_of(settings.model)
        loaded = load_model(settings.model, settings.device, settings.dtype, pack_for, processor is not None)
        service = cls(*loaded, settings, processor)
        service.warm_up(settings.compiled)
        # A share that a client asks for would warn once for each length of prompt.
        warnings.simplefilter("ignore", FewSlotsWarning)
        return service

    def __str__(self) -> str:
        limit = self.engine.scheduler.memory
        one = self.budgets.default.bytes_for(self.max_context)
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
        budget = self.budgets.asked(request.kv_budget)
        prompts = self.prompter.prompts(request, interactive)
        return self.group(request, [budget.planned(each) for each in prompts], budget)

    def group(self, request: Request, prompts: list[Prompt], budget: CacheBudget) -> SequenceGroup:
        """For a request's prompts, which that budget has planned."""
        sampling = replace(self._sampling, **request.sampling)
        if max(sampling.logit_bias, default=0) >= self._vocabulary:
            raise Refusal(f"This model's token ids run from 0 to {self._vocabulary - 1}.", "logit_bias")
        limits = [self._max_tokens(request, each, budget) for each in prompts]
        self._check_size(request, prompts, limits)
        expected = expected_of(request, prompts[0], self.prompter, self._grammars)
        sequences = []
        for index in range(len(prompts) * request.n):
            prompt, max_tokens = prompts[index // request.n], limits[index // request.n]
            reader = expected.reader() if expected.reader else None
            hidden = reader.hidden(self._special) if reader else None
            limit = thought_limit(request, prompt, self.prompter.thinking, self._tokenizer)
            echo = request.prompts[index // request.n] if request.echo else ""
            sequence = Sequence(
                index,
                prompt,
                max_tokens,
                partial(budget.new_cache, prompt.sized_for),
                budget.reservation(prompt, max_tokens),
                Sampler(sampling, index % request.n, expected.grammar and expected.grammar.copy(), limit),
                Detokenizer(self._tokenizer, request.stop, () if request.chat else prompt.tokens, hidden),
                () if request.ignore_eos else self._end_tokens,
                scorer=None if request.logprobs is None else Scorer(self._tokenizer, request.logprobs),
                reader=reader,
                echo=echo if isinstance(echo, str) else self._tokenizer.decode(echo),
                scores_prompt=request.echo and request.logprobs is not None,
                shows_thought=request.reasoning.shown,
            )
            sequences.append(sequence)
        return SequenceGroup(sequences, request.n)

    def _max_tokens(self, request: Request, prompt: Prompt, budget: CacheBudget) -> int:
        default = (
            _LARGEST_REPLY // (request.n * _token_bytes(request)) if request.chat else _COMPLETION_TOKENS
        )
        asked = default if request.max_tokens is None else request.max_tokens
        if (left := budget.context - len(prompt.tokens)) < min(1, asked):
            raise Refusal(
                f"Unpruned, this model's maximum context length is {budget.context} tokens, and the prompt "
                f"has {len(prompt.tokens)}. Shorten it, or give another kv_budget.",
                "kv_budget",
                code="context_length_exceeded",
            )
        most = min(asked, self.max_new_tokens, left)
        return budget.fitting(prompt, most, 1 if request.max_tokens is None else most)

    def _check_size(self, request: Request, prompts: list[Prompt], limits: list[int]) -> None:
        tokens = request.n * (sum(limits) + request.echo * sum(len(each.tokens) for each in prompts))
        if (size := tokens * _token_bytes(request)) > _LARGEST_REPLY:
            limit = format_bytes(_LARGEST_REPLY)
            raise Refusal(
                f"The reply could take {format_bytes(size)}, over the limit of {limit}. "
                "Ask for fewer choices, tokens or logprobs, or leave out echo.",
                "n" if request.logprobs is None else "logprobs",
            )

    def run(self, group: SequenceGroup) -> None:
        """Answers it in this thread, where no other drives the engine."""
        self.engine.scheduler.submit(group)
        while self.engine.busy:
            self.engine.step()

    def warm_up(self, compiled: bool = False) -> None:
        """Proves that the model runs, and compiles or records its step, before anyone waits for an answer."""
        group = self.prepare(Request([[0]], max_tokens=2, ignore_eos=True), interactive=False)
        self.run(group)
        if group.error is not None:
            raise KVPruneError(f"{self.name} fails on a first test prompt. The cause is printed above.")
        engine, budget, context = self.engine, self.budgets.default, self.max_context
        if compiled:
            with announced("Compiling the decode step, which takes a minute or more"):
                engine.compile_step(budget.new_cache(context))
        elif engine.packer and engine.packer.records:
            most = min(engine.scheduler.most_running, engine.scheduler.memory // budget.bytes_for(2))
            with announced("Recording the decode step's CUDA graphs"):
                engine.record_steps(budget.new_cache(context), context, most)


def _token_bytes(request: Request) -> int:
    """In its reply."""
    return _TOKEN_BYTES + (0 if request.logprobs is None else (1 + request.logprobs) * _LOGPROB_BYTES)


def _cache_memory(model: Any, settings: Settings) -> int:
    free = sum(map(memory.free_bytes, set(layer_devices(model))))
    # Replicas on CPUs may share a machine; each one on a GPU has its own.
    sharing = settings.replicas if model.device.type == "cpu" else 1
    limit = settings.cache_memory or free // (2 * sharing)
    if limit > free:
        raise KVPruneError(
            f"--cache-memory is {format_bytes(limit)}, but only {format_bytes(free)} is free. Lower it."
        )
    return limit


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
