"""The same batch job on Ray Data, which hands out groups of rows and repeats those of a worker that dies."""

import json
import logging
import math
from collections.abc import Generator
from typing import Any

from kvprune.serving.batch.records import Record
from kvprune.serving.batch.rows import Defaults, Row
from kvprune.serving.config import Settings
from kvprune.serving.ray import cluster

# A group is batched together, and is what a crash loses. Several for each replica even out the load.
_LARGEST_GROUP, _GROUPS_PER_REPLICA = 128, 4


class Answerer:
    """Rows and records travel as JSON text, since Arrow needs one type for each column."""

    def __init__(self, settings: Settings, defaults: Defaults) -> None:
        from kvprune.serving.service import Service

        self._service, self._defaults = Service.load(settings), defaults

    def __call__(self, group: dict[str, Any]) -> dict[str, str]:
        from kvprune.serving.batch.answering import answer_rows

        rows = [Row(*row) for row in json.loads(group["rows"])]
        return {"records": json.dumps(list(answer_rows(self._service, rows, self._defaults)))}


def answer_on_ray(
    address: str | None, settings: Settings, rows: list[Row], defaults: Defaults
) -> Generator[Record, None, None]:
    size = min(_LARGEST_GROUP, math.ceil(len(rows) / (_GROUPS_PER_REPLICA * settings.replicas)))
    groups = [{"rows": json.dumps(rows[first : first + size])} for first in range(0, len(rows), size)]
    with cluster.connected(address, settings.replicas):
        import ray.data
        from ray.exceptions import RayError

        ray.data.DataContext.get_current().enable_progress_bars = False
        logging.getLogger("ray.data").setLevel(logging.CRITICAL)  # what matters is raised
        answered = ray.data.from_items(groups, override_num_blocks=len(groups)).map(
            Answerer,  # type: ignore[arg-type]
            fn_constructor_args=(settings, defaults),
            compute=ray.data.ActorPoolStrategy(size=settings.replicas),
            **cluster.replica_resources(settings),
        )
        try:
            for group in answered.iter_rows():
                yield from json.loads(group["records"])
        except RayError as error:
            raise cluster.explained(error) from None
