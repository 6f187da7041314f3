"""All layers of a cache and the state of its rows. Knows nothing of transformers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np
from torch import Tensor

from kvprune.cache import slots as relayout
from kvprune.cache.drift import Drift
from kvprune.cache.layer import Layer, Piece
from kvprune.cache.plan import Plan
from kvprune.kernels import backends, layout
from kvprune.kernels.layout import GateInputs, Slots, Tokens
from kvprune.kernels.portable import full_precision


@dataclass(frozen=True)
class Rows:
    """One number for each row. Replaced, never changed."""

    seen: np.ndarray  # tokens, padding not counted
    prompt: np.ndarray  # tokens of the first prompt; 0 before it
    until: np.ndarray  # the position at which the next stage starts

    @classmethod
    def blank(cls, count: int) -> "Rows":
        return cls(*np.zeros((3, count), np.int64))

    def arrays(self) -> dict[str, np.ndarray]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


@dataclass
class Store:
    plan: Plan
    backend: str
    drift: Drift | None
    rows: Rows = field(default_factory=lambda: Rows.blank(0))
    columns: int = 0  # tokens seen as transformers counts them, padding included
    layers: list[Layer] = field(default_factory=list)  # each is made when its first keys arrive

    @property
    def nbytes(self) -> int:
        return sum(layer.slots.nbytes for layer in self.layers)

    @property
    def kept(self) -> int:
        """Tokens held, summed over rows, layers and heads."""
        return sum(int(layer.slots.table[:, layout.COUNT].sum()) for layer in self.layers)

    def positions(self, layer: int, head: int, row: int) -> list[int]:
        slots = self.layers[layer].slots
        start, _, count = slots.table[row * self.plan.shape.heads + head, : layout.COUNT + 1]
        return sorted(slots.positions[start : start + count].tolist())

    def announce(self, prompts: np.ndarray) -> None:
        """Gives the length of their first prompt to the rows that have none yet."""
        rows = self.rows if len(self.rows.seen) == len(prompts) else Rows.blank(len(prompts))
        fresh = (rows.prompt == 0) & (prompts > 0)
        if fresh.any():
            self.plan.warn_if_starved(int(prompts[fresh].min()))
        self.rows = replace(rows, prompt=np.where(fresh, prompts, rows.prompt))

    def next_piece(self, real: np.ndarray, most: int) -> Piece:
        """The longest run, of up to `most` of these columns, in which no row changes stage or shift."""
        rows, plan = self.rows, self.plan
        coming = real.sum(1)
        real = real[:, :most]
        due = np.flatnonzero((rows.seen >= rows.until) & real.any(1))
        stages = {int(row): plan.stage(int(rows.prompt[row]), int(rows.seen[row])) for row in due}
        stop = rows.until.copy()
        stop[due] = [stage.until for stage in stages.values()]
        if self.drift is not None:
            stop = np.minimum(stop, self.drift.next_move(rows.seen))
        reached = rows.seen[:, None] + real.cumsum(1)
        width = int((~real | (reached <= stop[:, None])).all(0).cumprod().sum())

        added = reached[:, width - 1] - rows.seen
        ending = (
            np.flatnonzero((added > 0) & (rows.seen + added == rows.prompt)) if plan.dense_prefill else ()
        )
        return Piece(
            positions=np.where(real, reached - 1, -1)[:, :width].astype(np.int32),
            seen=rows.seen,
            added=added,
            coming=coming,
            entering={row: stage for row, stage in stages.items() if added[row]},
            leaving={int(row): self.plan.after_dense(int(rows.prompt[row])) for row in ending},
            move=self._move(added),
        )

    def _move(self, added: np.ndarray) -> tuple[Drift, np.ndarray, np.ndarray] | None:
        if self.drift is None or self.rows.seen.max() < self.drift.trained:
            return None
        old, new = self.drift.shift(self.rows.seen - 1), self.drift.shift(self.rows.seen + added - 1)
        return (self.drift, old, new) if (old != new).any() else None

    def model_positions(self, piece: Piece) -> np.ndarray:
        """The positions that the model is told."""
        positions = piece.positions.astype(np.int64).clip(min=0)
        return positions if self.drift is None else positions - self.drift.shift(positions)

    def tokens(
        self, layer: int, piece: Piece, query: Tensor, key: Tensor, value: Tensor, hidden: Tensor,
        scaling: float, softcap: float | None,
    ) -> Tokens:  # fmt: skip
        shape = self.plan.shape
        gates = None if self.plan.gates is None else self._gate_inputs(layer, hidden)
        stored = layout.encode(key, value, shape.storage)
        return Tokens(query, *stored, piece.positions, scaling, softcap, shape.windows[layer], gates)

    def _gate_inputs(self, layer: int, hidden: Tensor) -> GateInputs:
        gates, heads = self.plan.gates, self.plan.shape.heads
        assert gates is not None
        weight, bias = self.plan.gate_weights(layer, hidden.device)
        with full_precision(hidden.device):
            both = (hidden.float() @ weight).unflatten(-1, (2, gates.query.shape[1], -1))
        query, key = both.permute(2, 0, 3, 1, 4).expand(-1, -1, heads, -1, -1)
        return GateInputs(query, key, bias, gates.first, gates.recent)

    def attend(self, layer: int, piece: Piece, tokens: Tokens) -> Tensor:
        if layer == len(self.layers):
            self.add_layer(relayout.empty(self.plan.shape, len(piece.seen), tokens.key.device))
        return self.layers[layer].attend(piece, tokens)

    def add_layer(self, slots: Slots) -> None:
        kernel = backends.choose(self.backend, slots.keys, self.plan.rule)
        self.layers.append(Layer(len(self.layers), slots, kernel))

    def finish(self, piece: Piece) -> None:
        until = self.rows.until.copy()
        for row, stage in (*piece.entering.items(), *piece.leaving.items()):
            until[row] = stage.until
        self.rows = replace(self.rows, seen=piece.seen + piece.added, until=until)
        self.columns += piece.positions.shape[1]

    def _with(self, rows: Rows, slots: Sequence[Slots]) -> "Store":
        layers = [Layer(old.index, new, old.kernel) for old, new in zip(self.layers, slots, strict=True)]
        return replace(self, rows=rows, layers=layers)

    def blank(self) -> "Store":
        return Store(self.plan, self.backend, self.drift)

    def clone(self) -> "Store":
        return self._with(self.rows, [relayout.clone(layer.slots) for layer in self.layers])

    def pick(self, rows: np.ndarray) -> None:
        """Keeps these rows, in this order. One layer is copied at a time."""
        heads = self.plan.shape.heads
        tasks = (rows[:, None] * heads + np.arange(heads)).ravel()
        self.rows = Rows(*(array[rows] for array in self.rows.arrays().values()))
        for index, layer in enumerate(self.layers):
            self.layers[index] = Layer(index, relayout.pick(layer.slots, tasks), layer.kernel)

    def absorb(self, other: "Store") -> None:
        """Takes over the rows of a store with the same plan, behind its own, a layer at a time."""
        pairs = zip(self.rows.arrays().values(), other.rows.arrays().values(), strict=True)
        self.rows = Rows(*map(np.concatenate, pairs))
        self.columns = max(self.columns, other.columns)
        for index, layer in enumerate(self.layers):
            self.layers[index] = Layer(
                index, relayout.join([layer.slots, other.layers.pop(0).slots]), layer.kernel
            )

    def trim(self) -> None:
        """Rows that leave free their slots at once."""

    def bytes_needed(self, prompts: np.ndarray, totals: np.ndarray) -> int:
        """The most that rows with these first prompts hold after `totals` tokens."""
        plan = self.plan
        if plan.gates is not None and plan.budget is None:
            return 0  # only the gates know
        cases, counts = np.unique(np.stack((prompts, totals), 1), axis=0, return_counts=True)
        return sum(
            int(count) * plan.shape.row_bytes(min(plan.slots(prompt), total))
            for (prompt, total), count in zip(cases.tolist(), counts, strict=True)
        )
