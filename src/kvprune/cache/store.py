"""All layers of a cache and the state of its rows. Knows nothing of transformers."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from kvprune.cache import reading
from kvprune.cache.drift import Drift
from kvprune.cache.layer import Layer
from kvprune.cache.piece import Piece, Rows
from kvprune.cache.plan import Plan
from kvprune.cache.rectangle import Rectangle, Selection
from kvprune.cache.schedule import Cut
from kvprune.kernels import backends
from kvprune.kernels.contract import Tokens, oldest_seen
from kvprune.kernels.turning import FRONT

_SWEEP_EVERY = 32  # columns, or as many as there are layers, so that a step waits once on average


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
        return sum(layer.nbytes for layer in self.layers)

    @property
    def kept(self) -> int:
        """Tokens held, summed over rows, layers and heads."""
        return sum(int((self.held(index) >= 0).sum()) for index in range(len(self.layers)))

    def held(self, index: int, row: int | None = None) -> np.ndarray:
        """[heads of all rows or of one, slots]: the positions that a layer holds, and -1."""
        layer = self.layers[index]
        rows = np.arange(len(self.rows.seen)) if row is None else np.array([row])
        chosen = Selection(layer, rows, self.rows.seen[rows], self.rows.opened[rows], 0 * rows)
        heads, seen, shape = chosen.heads, chosen.seen, layer.shape
        held = Rectangle(layer, chosen).held().cpu().numpy()
        if not self.plan.shape.pinned:
            return held
        visible = (seen > 0) & (oldest_seen(seen - 1, shape.window, shape.chunk) <= 0)
        if "expiry" in layer.open:
            visible &= layer.open["expiry"][:, self.plan.shape.lead - 1].cpu().numpy()[heads] >= seen
        return np.concatenate((np.where(visible, 0, -1)[:, None], held), 1)

    def positions(self, layer: int, head: int, row: int) -> list[int]:
        held = self.held(layer, row)[head]
        return np.sort(held[held >= 0]).tolist()

    def announce(self, prompts: np.ndarray) -> None:
        """Gives the length of their first prompt to the rows that have none yet."""
        rows = self.rows if len(self.rows.seen) == len(prompts) else Rows.blank(len(prompts))
        fresh = (rows.prompt == 0) & (prompts > 0)
        if fresh.any():
            self.plan.warn_if_starved(int(prompts[fresh].min()))
        self.rows = replace(rows, prompt=np.where(fresh, prompts, rows.prompt))

    def next_piece(self, real: np.ndarray, most: int, ends: np.ndarray | None = None) -> Piece:
        """The longest run, of up to `most` of these columns, that the model can read in one go.

        `real` [rows, columns] is false for padding. `ends` is the last column that each token sees, where
        those of an image see each other. An image is never cut, so a piece may be longer than `most`.
        """
        seen, width = self.rows.seen, min(most, real.shape[1])
        if self.drift is not None and seen.max() + width > self.drift.trained:
            reached = seen[:, None] + real[:, :width].cumsum(1)
            within = ~real[:, :width] | (reached <= self.drift.next_move(seen)[:, None])
            width = int(within.all(0).cumprod().sum())
        piece = self._piece(real, width, ends)
        # Later layers must find the slots as this one did. A narrower piece may no longer skip its reviews.
        while self.plan.shape.shares_keys and 1 < width > (block := piece.first_block_width()):
            piece = self._piece(real, block, ends)
            width = min(width - 1, piece.positions.shape[1])
        return piece

    def _piece(self, real: np.ndarray, width: int, ends: np.ndarray | None) -> Piece:
        while ends is not None and (further := int(ends[:, :width].max()) + 1) > width:
            width = further
        if ends is not None:
            ends = np.maximum(ends[:, :width], np.arange(width))
            ends = ends if (ends != np.arange(width)).any() else None
        seen, own = self.rows.seen, real[:, :width]
        reached = seen[:, None] + own.cumsum(1)
        shifts = np.zeros((2, len(seen)), np.int64)
        if self.drift is not None and reached.max() > self.drift.trained:
            shifts = self.drift.shift(np.array((seen, reached[:, -1])) - 1)
        positions = np.where(own, reached - 1, -1).astype(np.int32)
        return Piece(self.plan, self.rows, positions, ends, seen + real.sum(1), shifts)

    def model_positions(self, piece: Piece) -> np.ndarray:
        """The positions that the model is told."""
        positions = piece.positions.astype(np.int64).clip(min=0)
        return np.maximum(positions - piece.shifts[1, :, None], positions.clip(max=FRONT))

    def attend(self, index: int, piece: Piece, tokens: Tokens) -> Tensor:
        """Stores the tokens in a layer and attends. Returns [rows, tokens, query heads, dim] in float32."""
        if piece.calls is not None:
            piece.calls.append((index, tokens if self.plan.gates else tokens._replace(hidden=None)))
        if index == len(self.layers):
            self.add_layer(tokens.query.device)
        layer = self.layers[index]
        if layer.backend is None:
            layer.group = tokens.query.shape[1] // layer.shape.heads
            layer.backend = backends.choose(self.backend, layer.stored, layer.group)
        output = reading.read(layer, layer.backend, piece, tokens)
        if self.plan.gates is not None:
            every, count = max(_SWEEP_EVERY, len(self.plan.shape.layers)), piece.positions.shape[1]
            if self.columns % every + count >= every:
                reading.sweep(layer, piece)
        return output

    def add_layer(self, device: torch.device, page: int | None = None) -> Layer:
        page = page or self.plan.size(int(self.rows.prompt.max())).page
        self.layers.append(Layer(self.plan, len(self.layers), len(self.rows.seen), page, device))
        return self.layers[-1]

    def finish(self, piece: Piece) -> None:
        for layer in self.layers if self.plan.shape.shares_keys and self.plan.dense_prefill else ():
            for step in reading.steps_for(layer, piece):
                if isinstance(step, Cut) and not step.seals:
                    reading.cut(layer, step)
        self.rows = piece.rows_after()
        self.columns += piece.positions.shape[1]

    def blank(self) -> "Store":
        return Store(self.plan, self.backend, self.drift)

    def clone(self) -> "Store":
        """Shares the sealed keys and values, until one of the two writes."""
        return replace(self, layers=[layer.copy() for layer in self.layers])

    def pick(self, rows: np.ndarray) -> None:
        """Keeps these rows, in this order."""
        self.rows = Rows(*(array[rows] for array in self.rows.arrays().values()))
        for layer in self.layers:
            layer.select(rows)

    def absorb(self, other: "Store") -> None:
        """Takes over the rows of a store with the same plan, behind its own, a layer at a time."""
        pairs = zip(self.rows.arrays().values(), other.rows.arrays().values(), strict=True)
        self.rows = Rows(*map(np.concatenate, pairs))
        self.columns = max(self.columns, other.columns)
        for layer in self.layers:
            layer.extend(other.layers.pop(0))

    def trim(self) -> None:
        """Gives back the pages that no row uses."""
        for layer in self.layers:
            layer.trim()

    def bytes_needed(self, prompts: np.ndarray, totals: np.ndarray) -> int:
        """The most that rows with these first prompts hold after `totals` tokens."""
        if self.plan.gates is not None and self.plan.budget is None:
            return 0  # only the gates know
        cases, counts = np.unique(np.stack((prompts, totals), 1), axis=0, return_counts=True)
        return sum(
            int(count) * self.plan.max_bytes(*case)
            for case, count in zip(cases.tolist(), counts, strict=True)
        )
