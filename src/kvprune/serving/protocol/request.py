"""Reading the body of a completion or a chat."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from kvprune.budget import Budget, parse_budget
from kvprune.errors import KVPruneError
from kvprune.serving.config import MOST_CHOICES
from kvprune.serving.protocol import fields as f
from kvprune.serving.protocol.fields import Json
from kvprune.serving.protocol.messages import parse_messages
from kvprune.serving.protocol.reasoning import BUDGETS, OBJECTS, REASONING, Reasoning, parse_reasoning
from kvprune.serving.protocol.structured import Tools, parse_format, parse_tools
from kvprune.serving.refusal import Refusal

_MOST_STOPS, _LONGEST_STOP = 32, 256
_MOST_TOP_LOGPROBS = 20
_MOST_BIASES = 1024
_LONGEST_BUDGET = 32
NO_BUDGET = "none"

_RANGES = {
    "temperature": (0, 2),
    "top_p": (0, 1),
    "min_p": (0, 1),
    "presence_penalty": (-2, 2),
    "frequency_penalty": (-2, 2),
    "repetition_penalty": (0.01, 100),
}
SAMPLING = {*_RANGES, "top_k", "seed", "logit_bias"}
_SHARED = {"model", "max_tokens", "n", "best_of", "stop", "ignore_eos", "logprobs", "response_format"}
_SHARED |= {"stream", "stream_options", "cache_salt", "kv_budget", *SAMPLING, *BUDGETS}
_COMPLETION = {"prompt", "echo"}
_CHAT = {"messages", "max_completion_tokens", "top_logprobs", "tools", "tool_choice", "parallel_tool_calls"}
_CHAT |= {"chat_template_kwargs", "continue_final_message", "add_generation_prompt", *REASONING}
# They describe the request or hint at how to be quick, and cannot change the answer.
LABELS = {"user", "safety_identifier", "metadata", "service_tier", "prediction"}
LABELS |= {"prompt_cache_key", "prompt_cache_retention"}
# What OpenAI or vLLM has and we lack, here or on this route, each with the value that turns it off.
_LACKING: Json = {
    **dict.fromkeys(("audio", "web_search_options", "chat_template", "truncate_prompt_tokens")),
    **dict.fromkeys(("guided_choice", "guided_grammar", "guided_json", "guided_regex", "structured_outputs")),
    **dict.fromkeys(("allowed_token_ids", "prompt_logprobs", "max_completion_tokens")),
    **dict.fromkeys(("store", "echo", "use_beam_search", "continue_final_message"), False),
    **{name: [] for name in ("tools", "functions", "bad_words", "stop_token_ids")},
    **dict.fromkeys(("tool_choice", "function_call", "reasoning_effort"), "none"),
    **dict.fromkeys(("min_tokens", "top_logprobs"), 0),
    **dict.fromkeys(("enable_thinking", *OBJECTS), False),
    **dict.fromkeys(("add_generation_prompt", "include_reasoning"), True),
    "chat_template_kwargs": {},
    "modalities": ["text"],
    "suffix": "",
}
FIELDS = {*_SHARED, *_COMPLETION, *_CHAT, *_LACKING}


def is_field(name: str, value: Any) -> bool:
    """Whether a row's column is meant for us. Data sets keep their own text under "reasoning"."""
    return name in FIELDS and (name not in OBJECTS or isinstance(value, bool | dict))


@dataclass(frozen=True, repr=False)  # no repr, which would put a prompt in a log
class Request:
    """Checked as far as that is possible without the model. It has prompts or messages."""

    prompts: list[str | list[int]] = field(default_factory=list)
    messages: list[Json] = field(default_factory=list)
    model: str | None = None
    n: int = 1
    max_tokens: int | None = None
    sampling: Json = field(default_factory=dict)  # only what was given
    stop: tuple[str, ...] = ()
    ignore_eos: bool = False
    logprobs: int | None = None  # how many of the likeliest tokens to report beside the chosen one
    echo: bool = False
    tools: Tools | None = None
    schema: Json | None = None
    cache_salt: str = ""
    kv_budget: Budget | None = None  # None is the server's; see also `NO_BUDGET`
    stream: bool = False
    stream_usage: bool = False
    reasoning: Reasoning = field(default_factory=Reasoning)
    continues: bool = False  # whether the reply goes on from the last message
    template_options: Json = field(default_factory=dict)

    @property
    def chat(self) -> bool:
        return bool(self.messages)


def parse_request(body: Any, chat: bool) -> Request:
    given = f.members(None, body)
    f.require_shallow(given)
    f.check_others(given, _SHARED | LABELS | (_CHAT if chat else _COMPLETION), _LACKING)
    prompts = [] if chat else _prompts(given.get("prompt"))
    messages = parse_messages(given.get("messages")) if chat else []
    echo, stream = (f.flag(name, given.get(name, False)) for name in ("echo", "stream"))
    return Request(
        prompts=prompts,
        messages=messages,
        model=f.text("model", given["model"]) if "model" in given else None,
        n=_choices(given, len(prompts) or 1),
        max_tokens=_max_tokens(given, least=0 if echo else 1),
        sampling=parse_sampling(given),
        stop=_stops(given.get("stop", [])),
        ignore_eos=f.flag("ignore_eos", given.get("ignore_eos", False)),
        logprobs=_logprobs(given, chat),
        echo=echo,
        tools=parse_tools(given),
        schema=parse_format(given["response_format"]) if "response_format" in given else None,
        cache_salt=f.text("cache_salt", given.get("cache_salt", "")),
        kv_budget=_budget(given["kv_budget"]) if "kv_budget" in given else None,
        stream=stream,
        stream_usage=_wants_usage(given.get("stream_options", {}), stream),
        reasoning=parse_reasoning(given),
        continues=_continues(given, messages),
        template_options=_template_options(given.get("chat_template_kwargs", {})),
    )


def _continues(given: Json, messages: list[Json]) -> bool:
    name, other = "continue_final_message", "add_generation_prompt"
    continues = f.flag(name, given.get(name, False))
    if f.flag(other, given.get(other, not continues)) == continues:
        raise Refusal(f"One of {name} and {other} must be true, and only one. Leave {other} out.", other)
    if continues and (messages[-1]["role"] != "assistant" or "tool_calls" in messages[-1]):
        raise Refusal(f"{name} needs the last message to be an assistant's, without tool_calls.", name)
    return continues


def _budget(value: Any) -> Budget:
    budget = value.strip().lower() if isinstance(value, str) else value
    with suppress(KVPruneError):
        if budget == NO_BUDGET or (len(str(budget)) <= _LONGEST_BUDGET and parse_budget(budget)):
            return budget
    raise Refusal(
        'kv_budget must be "none", a factor such as "10x", slots per head (256), a share of the prompt '
        '("20%") or bytes ("64MB").',
        "kv_budget",
    )


def _template_options(value: Any) -> Json:
    f.serialized("chat_template_kwargs", value)
    return f.members("chat_template_kwargs", value)


def parse_sampling(given: Json) -> Json:
    found: Json = {
        name: f.number(name, given[name], *span) for name, span in _RANGES.items() if name in given
    }
    if "top_k" in given:
        found["top_k"] = max(0, f.whole("top_k", given["top_k"], -1))  # both 0 and -1 turn it off
    if "seed" in given:
        found["seed"] = f.whole("seed", given["seed"], -(2**63))
    if biases := f.members("logit_bias", given.get("logit_bias", {})):
        if len(biases) > _MOST_BIASES or not all(key.isdecimal() and len(key) < 10 for key in biases):
            raise Refusal(f"logit_bias takes up to {_MOST_BIASES:,} token ids as its keys.", "logit_bias")
        found["logit_bias"] = {int(key): f.number("logit_bias", by, -100, 100) for key, by in biases.items()}
    return found


def _prompts(value: Any) -> list[str | list[int]]:
    several = isinstance(value, list) and value and all(isinstance(each, str | list) for each in value)
    return [_prompt(each) for each in (value if several else [value])]


def _prompt(value: Any) -> str | list[int]:
    if value in (None, "", []):
        raise Refusal("prompt is missing or empty. Give some text.", "prompt")
    if isinstance(value, list) and all(type(each) is int for each in value):
        return value
    if not isinstance(value, str):
        raise Refusal("prompt must be a string or a list of token ids, or a list of those.", "prompt")
    return f.text("prompt", value)


def _choices(given: Json, prompts: int) -> int:
    n = f.whole("n", given.get("n", 1), 1, MOST_CHOICES)
    if given.get("best_of", n) not in (1, n):
        raise f.unsupported("best_of", "Leave it out, and ask for n choices with logprobs.")
    if n * prompts > MOST_CHOICES:
        raise Refusal(f"A request has up to {MOST_CHOICES} choices: prompts times n. Split it.", "prompt")
    return n


def _max_tokens(given: Json, least: int) -> int | None:
    name = "max_completion_tokens" if "max_completion_tokens" in given else "max_tokens"
    if name != "max_tokens" and "max_tokens" in given and given["max_tokens"] != given[name]:
        raise Refusal("max_tokens and max_completion_tokens differ. Give one of them.", "max_tokens")
    return f.whole(name, given[name], least) if name in given else None


def _logprobs(given: Json, chat: bool) -> int | None:
    wanted = given.get("logprobs", False)
    if not chat:
        return (
            None
            if wanted is False
            else f.whole("logprobs", 0 if wanted is True else wanted, 0, _MOST_TOP_LOGPROBS)
        )
    top = f.whole("top_logprobs", given.get("top_logprobs", 0), 0, _MOST_TOP_LOGPROBS)
    if not f.flag("logprobs", wanted) and top:
        raise Refusal("top_logprobs needs logprobs to be true.", "top_logprobs")
    return top if wanted else None


def _stops(value: Any) -> tuple[str, ...]:
    stops = tuple(f.text("stop", each) for each in (value if isinstance(value, list) else [value]))
    if len(stops) > _MOST_STOPS or not all(0 < len(each) <= _LONGEST_STOP for each in stops):
        raise Refusal(f"stop takes up to {_MOST_STOPS} strings of 1 to {_LONGEST_STOP} characters.", "stop")
    return stops


def _wants_usage(value: Any, stream: bool) -> bool:
    given = f.members("stream_options", value)
    if given and not stream:
        raise Refusal("stream_options needs stream to be true.", "stream_options")
    f.check_others(given, {"include_usage"}, {"include_obfuscation": False}, "stream_options.")
    return f.flag("stream_options.include_usage", given.get("include_usage", False))
