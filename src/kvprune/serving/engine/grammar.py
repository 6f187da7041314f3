"""Holding an answer to a JSON schema or a tool call, with llguidance."""

import copy
import json
import re
import threading
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from kvprune.errors import require_extra
from kvprune.replies.formats import CallFormat, Thoughts
from kvprune.serving.engine.schema_depth import depth_of
from kvprune.serving.protocol.fields import DEEPEST
from kvprune.serving.protocol.structured import LONGEST_SCHEMA
from kvprune.serving.refusal import Refusal

# With free white space, a weak model writes nothing else until its tokens run out.
_SPACING = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}
# Reserved, and hardly touched. A reference takes a few kB, and a schema has room for thousands.
_STACK_BYTES = 128 * 2**20
_stack_lock = threading.Lock()


class Grammar:
    """One sequence's place in a grammar."""

    def __init__(self, matcher: Any, field: str) -> None:
        self._matcher, self._field = matcher, field

    def copy(self) -> "Grammar":
        return Grammar(self._matcher.deep_copy(), self._field)

    @property
    def complete(self) -> bool:
        return self._matcher.is_stopped()

    def allowed(self) -> np.ndarray:
        """A bit for each token."""
        bits = np.frombuffer(self._matcher.compute_bitmask(), np.uint8)
        self.require_sound()
        return bits

    def accept(self, token: int) -> None:
        self._matcher.consume_token(token)
        self.require_sound()

    def begin_with(self, tokens: list[int]) -> None:
        if self._matcher.validate_tokens(tokens) < len(tokens):
            raise Refusal(
                f"The last message is not the start of a reply that {self._field} allows. Write its JSON on "
                "one line, with a space after each comma and colon, or leave it out.",
                "continue_final_message",
            )
        self._matcher.consume_tokens(tokens)

    def require_sound(self) -> None:
        if self._matcher.is_error():
            reason = self._matcher.get_error().strip().partition("\n")[0][:300]
            raise Refusal(f"The schema in {self._field} cannot be enforced: {reason}", self._field)


class GrammarCompiler:
    def __init__(self, tokenizer: Any, vocabulary: int, end_tokens: Collection[int]) -> None:
        self._tokenizer, self._end_tokens = tokenizer, sorted(end_tokens)
        self._size = vocabulary
        self._vocabulary: Any = None  # takes a second to build, so only a first grammar does
        self._lock = threading.Lock()

    def compile(
        self,
        schema: Mapping | None,
        functions: Mapping[str, Mapping],
        forms: Sequence[CallFormat],
        thoughts: Thoughts | None = None,
        prompt: str = "",
        begun: str = "",
    ) -> Grammar:
        """After any thought comes JSON that follows `schema`, or a call of one of the functions.

        `begun` is the start of that, if the prompt holds it.
        """
        field = "tools" if schema is None else "response_format"
        choices = [] if schema is None else [(schema, [(thoughts.answering if thoughts else "", "")])]
        choices += [
            (parameters, [(form.head(name), form.closing) for form in forms])
            for name, parameters in functions.items()
        ]
        schemas = [json.dumps({**each, "x-guidance": _SPACING}, ensure_ascii=False) for each, _ in choices]
        if sum(map(len, schemas)) > LONGEST_SCHEMA + len(schemas) * len(json.dumps(_SPACING)) * 2:
            raise Refusal(f"The schemas are over the limit of {LONGEST_SCHEMA:,} characters in all.", field)
        if any(depth_of(each) > DEEPEST for each, _ in choices):
            raise Refusal(
                f"A schema in {field} is more than {DEEPEST} levels deep, references counted. Flatten it.",
                field,
            )
        vocabulary = self._load(field)
        rules = [
            f"{self._head(head)} json_{index} {self._literal(tail)}"
            for index, (_, frames) in enumerate(choices)
            for head, tail in frames
        ]
        lark = [
            *self._start(thoughts, prompt.rstrip()),
            f"answer: {' | '.join(rules)}",
            *(f"json_{at}: %json {each}" for at, each in enumerate(schemas)),
        ]

        from llguidance import LLMatcher, LLParserLimits

        limits = LLParserLimits(verbose_errors=False)
        source = LLMatcher.grammar_from_lark("\n".join(lark))
        matcher = _on_a_deep_stack(lambda: LLMatcher(vocabulary, source, log_level=0, limits=limits))
        grammar = Grammar(matcher, field)
        grammar.require_sound()
        if begun:
            grammar.begin_with(vocabulary.tokenize_str(begun, parse_special=True))
        return grammar

    def _start(self, thoughts: Thoughts | None, prompt: str) -> list[str]:
        if thoughts is None or prompt.endswith(thoughts.closing):
            return ["start: answer"]
        closing = self._literal(thoughts.closing)
        # A lazy rule ends at the first closing tag. A control token ends any text by itself.
        thought = f"thought{'' if closing.startswith('<[') else '[lazy]'}: TEXT {closing}"
        after = self._literal(thoughts.resuming) or "SPACE?"
        is_open = prompt.endswith(thoughts.opening.strip())
        start = (
            f"thought {after}" if is_open else f"(SPACE? {self._literal(thoughts.opening)} thought {after})?"
        )
        return [f"start: {start} answer", thought, r"TEXT: /(?s:.*)/", r"SPACE: /[ \n]{1,2}/"]

    def _head(self, text: str) -> str:
        """The lexer never goes back, so a call that starts like a JSON answer gets JSON's lexemes."""
        pieces = re.findall(r'"[^"]*"|[:,] |.', text, re.DOTALL) if re.match(r"\[?\{", text) else [text]
        return " ".join(map(self._literal, pieces))

    def _literal(self, text: str) -> str:
        """Text in a grammar never matches a control token, which must be named by its id."""
        vocabulary, parts = self._vocabulary, []
        for token in vocabulary.tokenize_str(text, parse_special=True):
            if vocabulary.is_special_token(token):
                before, _, text = text.partition(self._tokenizer.convert_ids_to_tokens(token))
                parts.append(json.dumps(before, ensure_ascii=False))
                if token in self._end_tokens and not text.strip():  # the grammar's own end stands for it
                    text = ""
                    break
                parts.append(f"<[{token}]>")
        return " ".join(part for part in (*parts, json.dumps(text, ensure_ascii=False)) if part != '""')

    def _load(self, field: str) -> Any:
        with self._lock:
            if self._vocabulary is None:
                try:
                    self._vocabulary = self._build()
                except ValueError as error:
                    raise Refusal(f"No grammar works on this server. {error}", field) from None
            return self._vocabulary

    def _build(self) -> Any:
        require_extra("serve", "llguidance")
        from llguidance.hf import from_tokenizer

        tokenizer, ends = self._tokenizer, self._end_tokens
        if not ends:  # llguidance would take an ordinary token for one
            tokenizer = copy.deepcopy(tokenizer)
            tokenizer.add_special_tokens({"eos_token": "<|kvprune_end|>"})
            ends = [tokenizer.eos_token_id]
        return from_tokenizer(tokenizer, max(self._size, len(tokenizer)), ends)


def _on_a_deep_stack(work: Callable[[], Any]) -> Any:
    """llguidance recurses on references, and on an object's properties too. An overflow kills the process."""
    with ThreadPoolExecutor(1) as thread:
        with _stack_lock:
            usual = threading.stack_size(_STACK_BYTES)
            try:
                result = thread.submit(work)
            finally:
                threading.stack_size(usual)
        return result.result()
