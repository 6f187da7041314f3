import json
import sys
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated, Any

from typer import Option

from kvprune.cli import options as o
from kvprune.errors import KVPruneError
from kvprune.files import decode_text
from kvprune.policies.named import named_policy

_ANSWER = "KVPRUNE-ANSWER"


def chat(
    system: Annotated[str | None, Option(help="The system message.")] = None,
    max_new_tokens: o.MaxNewTokens = 256,
    temperature: o.Temperature = 0.0,
    seed: o.Seed = 0,
    as_json: o.Json = False,
    model: o.Model = "HuggingFaceTB/SmolLM2-135M-Instruct",
    device: o.Device = "auto",
    dtype: o.Dtype = "auto",
    pack: o.Pack = True,
    policy: o.Policy = "auto",
    budget: o.Budget = None,
    storage: o.Storage = None,
    profile: o.Profile = None,
    gates: o.Gates = None,
    alpha: o.Alpha = None,
    recent: o.Recent = None,
    sinks: o.Sinks = None,
) -> None:
    """Chat on one cache, a message a line, until Ctrl-D. The default budget is 512 slots."""
    chosen = named_policy(
        policy, budget, "512", profile=profile, gates=gates, alpha=alpha, recent=recent, sinks=sinks
    )

    import torch

    from kvprune.cli.session import Session
    from kvprune.loading import load_model

    decoder, tokenizer = load_model(model, device, dtype, pack_for=int(pack))
    if not tokenizer.chat_template:
        raise KVPruneError(
            f"{model} has no chat template. Choose an instruct model, or use `kvprune generate`."
        )
    session = Session(decoder, tokenizer, chosen, storage)
    torch.manual_seed(seed)
    opening = [{"role": "system", "content": system}] if system else []
    for message in _messages():
        text = _turn_text(tokenizer, opening, message, session.tokens[-1] if session.tokens else None)
        summary = session.write(
            tokenizer.encode(text, add_special_tokens=False), max_new_tokens, temperature, not as_json
        )
        if as_json:
            print(json.dumps(asdict(summary)), flush=True)
        else:
            print(f"[{summary}]", file=sys.stderr)


def _messages() -> Iterator[str]:
    while True:
        if sys.stdin.isatty():
            print("> ", end="", file=sys.stderr, flush=True)
        line = sys.stdin.buffer.readline()
        if not line:
            return
        if b"\0" in line:  # UTF-16 cannot be split into lines before it is decoded
            line += sys.stdin.buffer.read()
        yield from filter(None, map(str.strip, decode_text(line, "Standard input").split("\n")))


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
