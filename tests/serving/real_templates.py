"""The chat templates that the trl package collects, each with a tokenizer of bytes and its control tokens."""

import json
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from kvprune import H2O
from kvprune.serving.config import Settings
from kvprune.serving.protocol.request import parse_request
from kvprune.serving.service import Service
from serving.tools import byte_model, byte_tokenizer, favour

FOLDER = Path(find_spec("trl").origin).parent / "chat_templates"
NAMES = sorted(path.stem for path in FOLDER.glob("*.jinja") if "training" not in path.stem)
QUESTION = [{"role": "user", "content": "Rain?"}]

_SPECIAL = r"<[|\uff5c][^<>\s]+>|<\w+\|>|\[/?(?:INST|THINK|TOOL_CALLS|ARGS|CALL_ID)\]|<\w+_of_turn>"
# What ends a reply, by family.
ENDS = [
    "</s>",
    "<|im_end|>",
    "<|eot_id|>",
    "<|return|>",
    "<|call|>",
    "<turn|>",
    "<|tool_response>",
    "<|eot|>",
]
ENDS += ["<\uff5cend▁of▁sentence\uff5c>", "</assistant>", "<|content_model_end_sampling|>"]


def tokenizer_for(name, tags_are_tokens=True):
    tokenizer, text = byte_tokenizer(), (FOLDER / f"{name}.jinja").read_text("utf-8")
    tokenizer.add_tokens(sorted({"<s>", *ENDS, *re.findall(_SPECIAL, text)}), special_tokens=True)
    tokenizer.add_tokens(
        [
            each
            for each in ("<think>", "</think>", "<tool_call>", "</tool_call>")
            if each in text and tags_are_tokens
        ]
    )
    tokenizer.chat_template, tokenizer.bos_token, tokenizer.eos_token = text, "<s>", "</s>"
    return tokenizer


def model_for(tokenizer):
    model = _model()
    model.generation_config.eos_token_id = tokenizer.convert_tokens_to_ids(ENDS)
    return model


@cache
def _model():
    return byte_model(vocab_size=340, max_position_embeddings=8192, num_hidden_layers=1)


def service_for(tokenizer):
    return Service(
        model_for(tokenizer), tokenizer, Settings("tiny", H2O(16, every=8), reuse=False, pin=False)
    )


def prepared(service, **body):
    return service.prepare(parse_request({"messages": QUESTION} | body, chat=True)).sequences[0]


def prompt_of(name, **body):
    tokenizer = tokenizer_for(name)
    return tokenizer.decode(prepared(service_for(tokenizer), **body).prompt.tokens)


def message_of(sequence):
    return (
        sequence.thought,
        sequence.text,
        [(each.name, json.loads(each.arguments)) for each in sequence.calls],
    )


def written(name, text, tokenizer=None, **body):
    """The sequence of a model that writes this text, and all its updates. The model's layers are left out."""
    tokenizer = tokenizer or tokenizer_for(name)
    request = parse_request({"messages": QUESTION, "temperature": 0} | body, chat=True)
    group = service_for(tokenizer).prepare(request)
    sequence, updates = group.sequences[0], []
    for token in tokenizer.encode(text + "</s>"):
        if not sequence.over:
            updates.append(favour(sequence, token))
    return sequence, updates, request, group


def read(name, text, **body):
    return message_of(written(name, text, **body)[0])
