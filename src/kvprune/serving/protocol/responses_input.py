"""Reading the body of /v1/responses, which is a chat under other names."""

from typing import Any

from kvprune.serving.protocol import fields as f
from kvprune.serving.protocol.fields import Json
from kvprune.serving.protocol.reasoning import REASONING
from kvprune.serving.protocol.request import LABELS, SAMPLING, Request, parse_request
from kvprune.serving.refusal import Refusal

_AS_IN_A_CHAT = {"model", "stream", "parallel_tool_calls", "cache_salt", "stop", "ignore_eos", *SAMPLING}
_AS_IN_A_CHAT |= {"chat_template_kwargs", "kv_budget", "continue_final_message", *REASONING}
_TRANSLATED = {"input", "instructions", "max_output_tokens", "tools", "tool_choice", "text", "top_logprobs"}
_HARMLESS = {"include", "stream_options", "max_tool_calls", *LABELS}
_LACKING: Json = {
    **dict.fromkeys(("previous_response_id", "conversation", "prompt")),
    **dict.fromkeys(("store", "background"), False),
    "truncation": "disabled",
}
_OUR_NAMES = {"messages": "input", "response_format": "text.format"}


def parse_response_request(body: Any) -> Request:
    given = f.members(None, body)
    f.require_shallow(given)
    f.check_others(given, _AS_IN_A_CHAT | _TRANSLATED | _HARMLESS, _LACKING)
    chat = {name: given[name] for name in given.keys() & (_AS_IN_A_CHAT | {"top_logprobs"})}
    chat["messages"] = _messages(given)
    if "max_output_tokens" in given:
        chat["max_tokens"] = f.whole("max_output_tokens", given["max_output_tokens"], 1)
    include = given.get("include")
    included = isinstance(include, list) and "message.output_text.logprobs" in include
    chat["logprobs"] = included or bool(given.get("top_logprobs"))
    chat["tools"] = [_nested(tool, "function") for _, tool in f.items("tools", given.get("tools", []))]
    choice = given.get("tool_choice")
    chat["tool_choice"] = _nested(choice, "function") if isinstance(choice, dict) else choice
    if form := f.members("text", given.get("text", {})).get("format"):
        chat["response_format"] = _nested(f.members("text.format", form), "json_schema")
    try:
        return parse_request(chat, chat=True)
    except Refusal as refusal:
        raise renamed(refusal) from None


def renamed(refusal: Refusal) -> Refusal:
    """The refusal of a chat, with the field that this route has in that place."""
    for theirs, ours in _OUR_NAMES.items():
        if (param := refusal.param or "").startswith(theirs):
            return Refusal(str(refusal).replace(param, ours), ours, refusal.status, refusal.code)
    return refusal


def _nested(flat: Json, kind: str) -> Json:
    if flat.get("type") != kind:
        return flat
    return {"type": kind, kind: {name: value for name, value in flat.items() if name != "type"}}


def _messages(given: Json) -> list[Json]:
    listed = given.get("input")
    if not listed:
        raise Refusal("input is missing or empty. Give some text, or a list of messages.", "input")
    messages: list[Json] = []
    if instructions := f.text("instructions", given.get("instructions", "")):
        messages.append({"role": "system", "content": instructions})
    for name, item in f.items("input", [{"content": listed}] if isinstance(listed, str) else listed):
        match item.get("type", "message"):
            case "message" if item.get("role") == "assistant" and messages and _is_a_thought(messages[-1]):
                messages[-1]["content"] = _content(item.get("content"))
            case "message":
                messages.append({"role": item.get("role", "user"), "content": _content(item.get("content"))})
            case "function_call":
                if not messages or messages[-1]["role"] != "assistant":
                    messages.append({"role": "assistant"})
                messages[-1].setdefault("tool_calls", []).append(
                    {"id": item.get("call_id"), "function": item}
                )
            case "function_call_output":
                result = _content(item.get("output"))
                messages.append({"role": "tool", "tool_call_id": item.get("call_id"), "content": result})
            case "reasoning":
                parts = f.items(f"{name}.content", item.get("content", []))  # not another model's summary
                if thought := "".join(f.text(f"{at}.text", part.get("text")) for at, part in parts):
                    messages.append({"role": "assistant", "reasoning_content": thought})
            case _:
                raise f.unsupported(f"{name}.type", "Give messages, function calls and their outputs.")
    return messages


def _is_a_thought(message: Json) -> bool:
    return message.keys() == {"role", "reasoning_content"}


def _content(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kinds = {"input_text": "text", "output_text": "text", "input_image": "image_url"}
    parts = [part for _, part in f.items("input", value)]
    return [part | {"type": kinds.get(str(part.get("type")), part.get("type"))} for part in parts]
