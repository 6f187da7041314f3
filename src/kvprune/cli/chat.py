import json
import sys
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from kvprune.cli import options as o
from kvprune.cli.groups import with_groups
from kvprune.cli.interrupts import Stop, handled_by
from kvprune.errors import KVPruneError
from kvprune.files import decode_text, read_documents
from kvprune.policies.named import rereads
from kvprune.replies import EFFORTS

if TYPE_CHECKING:
    from kvprune.chat_template import ChatTemplate
    from kvprune.cli.session import Session

_MARK = "KVPRUNE-MARK"


@dataclass(frozen=True)
class ChatModelOptions(o.PackedModelOptions):
    model: o.Model = "HuggingFaceTB/SmolLM2-135M-Instruct"


@with_groups
def chat(
    file: Annotated[
        Path | None, Option("--file", "-f", help="A document to read first, and then to ask about.")
    ] = None,
    system: Annotated[str | None, Option(help="The system message.")] = None,
    max_new_tokens: o.MaxNewTokens = 256,
    temperature: o.Temperature = 0.0,
    seed: o.Seed = 0,
    as_json: o.Json = False,
    encoding: o.Encoding = None,
    compiled: o.Compile = False,
    graphs: o.Graphs = True,
    reread: o.Reread = None,
    pin: o.PinInstructions = None,
    show_passages: Annotated[
        bool, Option("--show-passages", help="After each answer, print the text that was read again.")
    ] = False,
    reasoning_effort: Annotated[
        str | None, Option(help=f"For a model that thinks: {', '.join(EFFORTS)}. none turns thinking off.")
    ] = None,
    *,
    model: ChatModelOptions,
    pruning: o.PrefillPruningOptions,
) -> None:
    """Chat on one cache, a message a line, until Ctrl-D. Ctrl-C ends an answer.

    The default budget is 10x, and at least the bytes of 512 tokens.
    """
    chosen = pruning.for_writing("512" if file is None else "10x")
    if reasoning_effort not in (None, *EFFORTS):
        raise KVPruneError(f"--reasoning-effort must be one of {', '.join(EFFORTS)}.")
    document = "" if file is None else "\n\n".join(read_documents(file, encoding)).strip()
    decoder, tokenizer = model.load()

    import torch

    from kvprune.chat_template import ChatTemplate
    from kvprune.cli.session import Session
    from kvprune.replies.reader import ReplyReader
    from kvprune.replies.thinking import Thinking

    template = ChatTemplate(tokenizer)
    if not template.exists:
        raise KVPruneError(
            f"{model.model} has no chat template. Choose an instruct model, or use `kvprune generate`."
        )
    thinking = Thinking(template, tokenizer)
    template = thinking.switched(reasoning_effort)
    session = Session(
        decoder, tokenizer, chosen, pruning.storage, pruning.backend, rereads(chosen, reread), graphs
    )
    turns = _Turns(template, tokenizer, [{"role": "system", "content": system}] if system else [], document)
    if pin is not False:
        opening = turns.before_first_message() or template.tokenize(turns.first(""))
        session.pin(min(template.instructions(turns.opening, (), opening)[0][1], session.pinnable))
    if compiled:
        session.compile_step()
    torch.manual_seed(seed)
    if document:
        session.read(turns.before_first_message(), max_new_tokens)
    replay: tuple[Session, str] | None = None
    for index, message in enumerate(_messages(encoding)):
        if replay is not None:  # the model expects its last turn as the history shows it, with no thought
            session, text = replay
            session.read(template.tokenize(text), max_new_tokens)
        text = turns.later(message) if index else turns.first(message)
        opened = turns.after_the_answer(session, text) if index else 0
        before, reading = session.fork() if thinking.style else None, thinking.reading(text)
        prompt, reader = template.tokenize(text[opened:]), reading and ReplyReader(*reading)
        with handled_by(stop := Stop()):
            summary = session.write(
                prompt, max_new_tokens, temperature, not as_json, stop.is_asked, {}, reader
            )
        replay = None
        if before and summary.reasoning_content and not (summary.text and thinking.is_kept(template)):
            replay = before, turns.answered(message, summary.text, not index)[opened:]
        if as_json:
            print(json.dumps(asdict(summary)), flush=True)
        else:
            print(f"[{summary}]", file=sys.stderr)
        for start, end in summary.passages if show_passages else ():
            passage = json.dumps(tokenizer.decode(session.tokens[start:end]), ensure_ascii=False)
            print(f"[read again, {start:,} to {end:,}: {passage}]", file=sys.stderr)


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


@dataclass(frozen=True)
class _Turns:
    """The text that follows what the cache has read. Earlier turns are never tokenised again."""

    template: "ChatTemplate"
    tokenizer: Any
    opening: list[dict[str, str]]
    document: str  # stands at the start of the first message

    def _render(self, *contents: str) -> str:
        roles = zip(cycle(("user", "assistant")), contents)
        return self.template.render(self.opening + [{"role": role, "content": text} for role, text in roles])

    def _to_documents_end(self) -> str:
        return self._render(self.document + _MARK).rpartition(_MARK)[0] if self.document else ""

    def before_first_message(self) -> list[int]:
        return self.template.tokenize(self._to_documents_end())

    def first(self, message: str, *more: str) -> str:
        whole = self._render(f"{self.document}\n\n{message}" if self.document else message, *more)
        return whole[len(self._to_documents_end()) :]

    def later(self, message: str, *more: str) -> str:
        return self._render("Hello", _MARK, message, *more).partition(_MARK)[2]

    def answered(self, message: str, answer: str, is_first: bool) -> str:
        """A turn up to its answer's end, as the history shows it."""
        return (self.first if is_first else self.later)(message, answer + _MARK, "Hello").rpartition(_MARK)[0]

    def after_the_answer(self, session: "Session", text: str) -> int:
        """How much of a later turn's text the model has written itself. Another end token is taken back."""
        last = self.tokenizer.added_tokens_decoder.get(session.tokens[-1])
        if last is not None and text.startswith(last.content):
            return len(last.content)
        if last is not None and last.special and len(session.tokens) > session.cache.get_seq_length():
            session.tokens = session.tokens[:-1]
        return 0
