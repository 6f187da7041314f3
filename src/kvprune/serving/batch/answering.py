"""Feeding a batch job's rows to an engine."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from kvprune.errors import KVPruneWarning
from kvprune.serving.batch.records import Record, answered, refused
from kvprune.serving.batch.rows import Defaults, Row, columns_of, request_of
from kvprune.serving.engine.prefill import WORTH_A_SNAPSHOT
from kvprune.serving.engine.prefix_cache import shared_length
from kvprune.serving.engine.sequence import Sequence, SequenceGroup
from kvprune.serving.protocol.completions import CompletionWriter
from kvprune.serving.protocol.fields import Json
from kvprune.serving.protocol.request import Request
from kvprune.serving.refusal import Refusal
from kvprune.serving.service import Service


@dataclass
class _Running:
    row: Row
    columns: Json
    request: Request
    group: SequenceGroup
    unfinished: int

    def record(self, model: str) -> Record:
        if error := self.group.error:
            return refused(self.row, self.columns, error)
        return answered(self.row, self.columns, CompletionWriter(self.request, self.group, model).whole())


def answer_rows(service: Service, rows: Iterable[Row], defaults: Defaults) -> Iterator[Record]:
    """A record for each row, in the order in which they finish."""
    engine = service.engine
    running: dict[Sequence, _Running] = {}

    def step() -> Iterator[Record]:
        for each in (running.pop(update.sequence) for update in engine.step() if update.last):
            each.unfinished -= 1
            if not each.unfinished:
                yield each.record(service.name)

    previous = None
    for row in rows:
        columns: Json = {}
        try:
            columns = columns_of(row)
            request = _for_this_model(request_of(row, columns, defaults), row, service.name)
            group = service.prepare(request, interactive=False)
        except Refusal as refusal:
            yield refused(row, columns, refusal)
            continue
        running |= dict.fromkeys(
            group.sequences, _Running(row, columns, request, group, len(group.sequences))
        )
        # A job fills whatever memory there is, which would leave none for the prefix that its rows share.
        first = group.sequences[0]
        alike = previous is not None and previous.scope == first.prompt.scope and engine.reuse
        shared = shared_length(previous.key, first.prompt.key) if previous and alike else 0
        previous = first.prompt
        engine.scheduler.headroom = (first.reservation.nbytes + previous.key.nbytes) * (
            shared >= WORTH_A_SNAPSHOT
        )
        engine.scheduler.submit(group)
        while engine.scheduler.waiting:  # rows are tokenized only as there is room for them
            yield from step()
    while engine.busy:
        yield from step()


def _for_this_model(request: Request, row: Row, model: str) -> Request:
    """OpenAI's rows must name a model, and name one of OpenAI's."""
    if not row.openai or request.model in (None, model):
        return request
    warnings.warn(f"The rows name another model. {model} answers them.", KVPruneWarning, stacklevel=1)
    return replace(request, model=None)
