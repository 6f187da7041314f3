import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Annotated, Any

from typer import Option

from kvprune.cli import options as o
from kvprune.cli.groups import with_groups
from kvprune.errors import KVPruneError
from kvprune.files import decode_text

_ANSWER = "KVPRUNE-ANSWER"


@dataclass(frozen=True)
class ChatModelOptions(o.PackedModelOptions):
    model: o.Model = "HuggingFaceTB/SmolLM2-135M-Instruct"


@with_groups
def chat(
    system: Annotated[str | None, Option(help="The system message.")] = None,
    max_new_tokens: o.MaxNewTokens = 256,
    temperature: o.Temperature = 0.0,
    seed: o.Seed = 0,
    as_json: o.Json = False,
    encoding: o.Encoding = None,
    *,
    model: ChatModelOptions,
    pruning: o.PrefillPruningOptions,
) -> None:
    """Chat on one cache, a message a line, until Ctrl-D. The default budget is 512 slots."""
    chosen = pruning.chosen("512")
    decoder, tokenizer = model.load()

    import torch

    from kvprune.cli.session import Session

    if not tokenizer.chat_template:
        raise KVPruneError(
            f"{model.model} has no chat template. Choose an instruct model, or use `kvprune generate`."
        )
    session = Session(decoder, tokenizer, chosen, pruning.storage, pruning.backend)
    torch.manual_seed(seed)
    opening = [{"role": "system", "content": system}] if system else []
    for message in _messages(encoding):
        text = _turn_text(tokenizer, opening, message, session.tokens[-1] if session.tokens else None)
        summary = session.write(
            tokenizer.encode(text, add_special_tokens=False), max_new_tokens, temperature, not as_json
        )
        if as_json:
            print(json.dumps(asdict(summary)), flush=True)
        else:
            print(f"[{summary}]", file=sys.stderr)


def _messages(encoding: str | None) -> Iterator[str]:
    while True:
        if sys.stdin.isatty():
            print("> ", end="", file=sys.stderr, flush=True)
        line = sys.stdin.buffer.readline()
        if not line:
            return
        if b"\0" in line:  # UTF-16 cannot be split into lines before it is decoded
            line += sys.stdin.buffer.read()
        yield from filter(None, map(str.strip, decode_text(line, "Standard input", encoding).split("\n")))


def _turn_text(tokenizer: Any, opening: list[dict[str, str]], message: str, last_token: int | None) -> str:
    """The text that follows what the cache has read. Earlier turns are never rendered or tokenised again."""
    from jinja2 import TemplateError

    earlier = [{"role": "user", "content": "Hello"}, {"role": "assistant", "content": _ANSWER}]
    messages = [*opening, *([] if last_token is None else earlier), {"role": "user", "content": message}]
    try:
        text = tokenizer.apply_chat_template(messages, tokenize=False, add_generation_prompt=True)
    except TemplateError as error:
        raise KVPruneError(f"The model's chat template refuses these messages: {error}") from None
    if last_token is None:
        return text
    ending = tokenizer.decode([last_token]) if last_token in tokenizer.added_tokens_decoder else ""
    return text.partition(_ANSWER)[2].removeprefix(ending)  # the model may have closed its turn itself
