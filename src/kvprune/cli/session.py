"""Writing text on one cache, with progress and a summary: what `generate` and `chat` share."""

import copy
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from transformers import DynamicCache, StoppingCriteriaList, TextStreamer

from kvprune.api import PrunedCache
from kvprune.cli.summary_line import Summary
from kvprune.errors import FewSlotsWarning, KVPruneError
from kvprune.evaluation.sizes import factor_of
from kvprune.hf import compiling, versions
from kvprune.hf.architecture import describe
from kvprune.hf.cache import plan_of
from kvprune.hf.recurrent import state_bytes
from kvprune.policies.base import Policy
from kvprune.progress import announced, progress_bar
from kvprune.replies.detokenizer import Detokenizer, special_tokens
from kvprune.replies.reader import Reply, ReplyReader

_UNSTATED_CONTEXT = 2048


class _Streamer(TextStreamer):
    def __init__(self, tokenizer: Any, show: bool, on_first: Callable[[], None]) -> None:
        super().__init__(
            tokenizer, skip_prompt=True, skip_special_tokens=True, clean_up_tokenization_spaces=False
        )
        self.show, self.on_first = show, on_first
        self.times: list[float] = []  # of the prompt's arrival, then of each new token
        self.text = self.thought = ""

    def put(self, value: torch.Tensor) -> None:
        self.times.append(time.perf_counter())
        if len(self.times) == 2:
            self.on_first()
        self._take(value)

    def _take(self, value: torch.Tensor) -> None:
        super().put(value)

    def on_finalized_text(self, text: str, stream_end: bool = False) -> None:
        self.text += text
        if self.show:
            print(text, end="\n" if stream_end else "", flush=True)


class _ThoughtStreamer(_Streamer):
    """Shows thoughts on standard error, apart from the answer."""

    def __init__(self, tokenizer: Any, show: bool, on_first: Callable[[], None], reader: ReplyReader) -> None:
        super().__init__(tokenizer, show, on_first)
        self._reader, self._in_thought = reader, False
        self._detokenizer = Detokenizer(tokenizer, (), hidden=reader.hidden(special_tokens(tokenizer)))

    def _take(self, value: torch.Tensor) -> None:
        if len(self.times) > 1:
            self._show(self._reader.add(self._detokenizer.add(int(value))))

    def end(self) -> None:
        self._show(self._reader.add(self._detokenizer.flush(), last=True), last=True)

    def _show(self, piece: Reply, last: bool = False) -> None:
        self.thought += piece.thought
        if self.show and piece.thought:
            print(
                piece.thought if self._in_thought else f"[thinking: {piece.thought}",
                end="",
                file=sys.stderr,
                flush=True,
            )
            self._in_thought = True
        if self._in_thought and (piece.content or last):
            print("]", file=sys.stderr, flush=True)
            self._in_thought = False
        self.on_finalized_text(piece.content, last)


class Session:
    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        policy: Policy | None,
        storage: str | None,
        backend: str,
        reread: bool = False,
        graphs: bool = True,
    ) -> None:
        if policy is None and storage is not None:
            raise KVPruneError("--storage needs a policy. Leave it out with --policy none.")
        self.model, self.tokenizer, self.architecture = model, tokenizer, describe(model)
        self.recurrent_bytes = state_bytes(model)
        self.cache = (
            DynamicCache(config=model.config)
            if policy is None
            else PrunedCache(model, policy, storage=storage, backend=backend, reread=reread, graphs=graphs)
        )
        self.tokens: list[int] = []
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(errors="replace")  # a model writes characters that a console may lack

    @property
    def pinnable(self) -> int:
        """The most tokens to pin unasked."""
        if not isinstance(self.cache, PrunedCache):
            return 0
        return plan_of(self.cache).pinnable(self.architecture.max_positions or _UNSTATED_CONTEXT)

    def pin(self, count: int) -> None:
        """The first tokens. An unpruned cache keeps them anyway."""
        if isinstance(self.cache, PrunedCache):
            self.cache.pin(0, count)

    def fork(self) -> "Session":
        twin = copy.copy(self)
        twin.cache = copy.deepcopy(self.cache)
        return twin

    def compile_step(self) -> None:
        """Compiles now, on a copy of the blank cache, so that the wait does not fall within an answer."""
        if not isinstance(self.cache, PrunedCache):
            raise KVPruneError("--compile needs a policy, as the default cache changes shape at every step.")
        print("Compiling the decode step. This takes a minute or more...", file=sys.stderr, flush=True)
        self.model.forward = torch.compile(self.model.forward, mode=compiling.mode_for(self.model))
        trial = self.fork()
        with warnings.catch_warnings(action="ignore", category=FewSlotsWarning):  # about its short prompt
            trial.write(self.tokenizer("One, two, three,")["input_ids"], 4, 0.0, show=False)

    @torch.no_grad()
    def read(self, text: list[int], room: int) -> None:
        """Takes in the start of a prompt, which `room` more tokens must be able to follow."""
        self._check_length(len(text := self.tokens + text), room)
        with self._reading(len(unread := text[self.cache.get_seq_length() :])):
            tokens = torch.tensor([unread], device=self.model.device)
            self.model(tokens, logits_to_keep=1, **versions.cache_argument(self.model, self.cache))
        self.tokens = text

    def write(
        self,
        prompt: list[int],
        max_new_tokens: int,
        temperature: float,
        show: bool = True,
        stopped: Callable[[], bool] = lambda: False,
        inputs: Mapping[str, Any] = {},
        reader: ReplyReader | None = None,
    ) -> Summary:
        """Appends the prompt to what was said so far, and continues it. `inputs` are a processor's pixels."""

        def stop(tokens: torch.Tensor, scores: Any, **_: Any) -> torch.Tensor:
            return torch.tensor([stopped()], device=tokens.device)

        tokens = torch.tensor([self.tokens + prompt], device=self.model.device)
        self._check_length(tokens.shape[1], max_new_tokens)
        unread = tokens.shape[1] - self.cache.get_seq_length()
        sampling = {"do_sample": True, "temperature": temperature} if temperature else {"do_sample": False}
        with ExitStack() as reading:
            reading.enter_context(self._reading(unread))
            shown = self.tokenizer, show, reading.close
            streamer = _Streamer(*shown) if reader is None else _ThoughtStreamer(*shown, reader)
            output = self.model.generate(
                tokens,
                attention_mask=torch.ones_like(tokens),
                max_new_tokens=max_new_tokens,
                streamer=streamer,
                stopping_criteria=StoppingCriteriaList([stop]),
                pad_token_id=self.tokenizer.eos_token_id,
                num_beams=1,
                **sampling,
                **{name: self._placed(given) for name, given in inputs.items()},
                **versions.cache_argument(self.model, self.cache),
            )
        self.tokens = output[0].tolist()
        return self._summary(streamer, unread)

    def _placed(self, given: Any) -> Any:
        if not isinstance(given, torch.Tensor):
            return given
        return given.to(self.model.device, self.model.dtype if given.is_floating_point() else None)

    @contextmanager
    def _reading(self, count: int) -> Iterator[None]:
        activity = f"Reading {count:,} tokens"
        with progress_bar() as bar, announced(activity) if bar.disable else ExitStack():
            task = bar.add_task(activity, total=count)
            self.cache.on_progress = lambda done, _: bar.update(task, completed=done)
            try:
                yield
            finally:
                self.cache.on_progress = None

    def _check_length(self, prompt: int, new: int) -> None:
        limit = self.architecture.max_positions
        if limit and not self.architecture.endless and prompt + new - 1 > limit:
            fix = (
                f"Ask for at most {limit - prompt + 1} new tokens, or shorten"
                if prompt <= limit
                else "Shorten"
            )
            raise KVPruneError(
                f"{prompt:,} tokens and {new:,} new ones pass this model's limit of {limit:,} positions, "
                f"which pruning cannot extend. {fix} the prompt, or use a rotary model such as Llama."
            )

    def _summary(self, streamer: _Streamer, read: int) -> Summary:
        found, seen = self.architecture, self.cache.get_seq_length()
        recurrent, at_16_bits = self.recurrent_bytes, found.dense_bytes(seen, torch.float16)
        held = full = found.dense_bytes(seen, self.model.dtype) + recurrent
        in_reach = [(seen - 1) % (s.chunk or seen) + 1 for s in found.shapes]
        kept = unpruned = sum(
            min(count, s.window or count) * s.heads for count, s in zip(in_reach, found.shapes, strict=True)
        )
        pinned, passages = [], []
        if isinstance(self.cache, PrunedCache):
            held, kept = self.cache.nbytes, self.cache.kept
            pinned, passages = self.cache.pinned(), self.cache.passages()
        start, first, *rest = streamer.times
        return Summary(
            text=streamer.text,
            new_tokens=1 + len(rest),
            tokens_read=read,
            tokens_seen=seen,
            tokens_kept=kept / sum(shape.heads for shape in found.shapes),
            evicted=kept < unpruned,
            cache_bytes=held,
            full_cache_bytes=full,
            full_16_bit_bytes=at_16_bits,
            recurrent_bytes=recurrent,
            factor=factor_of(held, at_16_bits, recurrent),
            prompt_seconds=first - start,
            tokens_per_second=len(rest) / (rest[-1] - first) if rest else None,
            tokens_pinned=sum(stop - start for start, stop in pinned),
            passages=tuple(passages),
            reasoning_content=streamer.thought,
        )
