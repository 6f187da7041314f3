"""What one layer holds: sealed tokens in pages, each head's open block, and what is known of each head."""

import copy

import numpy as np
import torch
from torch import Tensor

from kvprune.cache.pages import Pages
from kvprune.cache.plan import Plan, room_ahead
from kvprune.cache.shape import ordinary, zeros
from kvprune.kernels import codecs
from kvprune.kernels.backends import Backend
from kvprune.kernels.contract import HIDDEN, Stored, upload

_GATED_SLACK = 16  # slots


class Layer:
    """A head here is one key-value head of one row, rows first."""

    @ordinary
    def __init__(self, plan: Plan, index: int, rows: int, page: int, device: torch.device) -> None:
        self.plan, self.index, self.shape, self.device = plan, index, plan.shape.layers[index], device
        self.backend: Backend | None = None  # chosen when the first queries arrive
        self.group = 0  # query heads for each key-value head, known from then on
        whole, dim, heads = plan.shape, self.shape.dim, rows * self.shape.heads
        sealed = (
            zeros(each, (1,), device) for each in (whole.vector_fields(dim, True), whole.note_fields(True))
        )
        self.pages = Pages(page, heads, *sealed)
        self.open = zeros(
            whole.vector_fields(dim, False) | whole.note_fields(False), (heads, whole.lead), device
        )
        self.state = zeros(whole.head_fields(dim), (heads,), device)
        decay = np.tile(np.array([each.alpha for each in plan.settings(index)], np.float32), rows)
        self.state["decay"].copy_(upload(decay, device))
        if whole.calibrated:
            self.state["prior"].fill_(HIDDEN)
        self._columns = whole.lead
        self._view: tuple[object, object, Stored] | None = None

    @property
    def stored(self) -> Stored:
        """What the kernels see."""
        pages, view = self.pages, self._view
        if view is None or view[0] is not pages.on_device or view[1] is not self.open:
            pool, notes, (table, starts, counts) = pages.pool.tensors, pages.notes, pages.on_device
            stored = Stored(
                pool=pool["vectors"],
                scales=pool.get("scales"),
                table=table,
                starts=starts,
                counts=counts,
                positions=notes["positions"],
                scores=notes["scores"],
                expiry=notes.get("expiry"),
                open=self.open["vectors"],
                open_scales=self.open.get("scales"),
                open_scores=self.open["scores"],
                open_expiry=self.open.get("expiry"),
                prior=self.state.get("prior"),
                decay=self.state["decay"],
                statistics=self.state.get("statistics"),
                rooms=pages.rooms,
                in_order=pages.in_order,
                page=pages.size,
                lead=self.plan.shape.lead,
                window=self.shape.window,
                chunk=self.shape.chunk,
                rotary=self.shape.rotary,
                bonus=notes.get("bonus"),
                summary=self.state.get("summary"),
                moments=self.state.get("moments"),
            )
            view = self._view = pages.on_device, self.open, stored
        return view[2]

    @property
    def nbytes(self) -> int:
        tensors = (*self.open.values(), *self.state.values())
        return self.pages.nbytes + sum(tensor.untyped_storage().nbytes() for tensor in tensors)

    @property
    def open_columns(self) -> int:
        """The tokens that the open block has room for."""
        return self._columns - self.plan.shape.lead

    def heads_of(self, rows: np.ndarray) -> np.ndarray:
        return (rows[:, None] * self.shape.heads + np.arange(self.shape.heads)).ravel()

    def decode(self, stored: dict[str, Tensor], positions: Tensor, statistics: Tensor | None) -> Tensor:
        """Sealed [heads, tokens] as float32 keys and values. A fitted codec needs the last two arguments."""
        if statistics is None:
            return codecs.decode(stored["vectors"], stored.get("scales"))
        return codecs.decode_fitted(
            stored["vectors"], stored["scales"], positions, statistics, self.shape.rotary
        )

    def encode_open(self, vectors: Tensor) -> tuple[Tensor, Tensor | None]:
        """As the open block holds them, with their scales if it has any."""
        codec = self.plan.shape.open
        return codecs.encode(vectors, codec.dtype, codec.scaled)

    def fit_open_block(self, tokens: int) -> None:
        """Gives the open block columns for exactly this many tokens."""
        old, new = self._columns, self.plan.shape.lead + tokens
        if new != old:
            with torch.inference_mode(False):
                blank = {
                    name: each.new_zeros((len(each), new, *each.shape[2:]))
                    for name, each in self.open.items()
                }
            for name, each in blank.items():
                each[:, :old] = self.open[name][:, :new]
            self.open, self._columns, self._view = blank, new, None

    def reserve(self, heads: np.ndarray, needed: np.ndarray, limit: np.ndarray, known: np.ndarray) -> None:
        """Makes these heads' pages writable, with room for `needed` tokens. Their rows will reach `known`."""
        pages = self.pages
        room = pages.rooms[heads].astype(np.int64) * pages.size
        if (room < limit).any():
            # Gated heads hover around their size, so they get little slack. Others grow until they are full.
            wanted = np.minimum(
                needed + needed // 32 + _GATED_SLACK if self.plan.gates else room_ahead(known), limit
            )
            if (growing := (room < needed) | ((wanted == limit) & (room < limit))).any():
                self._resize(heads[growing], wanted[growing])
        pages.claim(heads)

    def release(self, heads: np.ndarray, limit: np.ndarray) -> None:
        """Gives back the pages that these heads have no use for. A limit may fall before its review."""
        pages = self.pages
        limit = np.maximum(limit, pages.counts[heads])
        if (shrinking := pages.rooms[heads] > (limit.astype(np.int64) + pages.size - 1) // pages.size).any():
            self._resize(heads[shrinking], limit[shrinking])

    def release_gated(self) -> None:
        """Gives back the room that gates have freed, once it is worth a copy."""
        pages = self.pages
        wanted = -(-pages.counts // pages.size)
        if wanted.sum() < 0.95 * pages.rooms.sum():
            self._resize(np.arange(len(wanted)), wanted * pages.size)

    def _resize(self, heads: np.ndarray, slots: np.ndarray) -> None:
        rooms = self.pages.rooms.copy()
        rooms[heads] = -(-slots // self.pages.size)
        self._view = None  # it would keep the old pool alive
        self.pages.resize(rooms)

    def trim(self) -> None:
        if self.pages.places > len(self.pages.table):
            self._view = None
            self.pages.pack()

    @ordinary
    def select(self, rows: np.ndarray) -> None:
        heads = self.heads_of(rows)
        self.pages.select(heads)
        index = upload(heads, self.device)
        self.open, self.state = (
            {name: each[index] for name, each in part.items()} for part in (self.open, self.state)
        )
        self._view = None

    @ordinary
    def extend(self, other: "Layer") -> None:
        tokens = max(self.open_columns, other.open_columns)
        self.fit_open_block(tokens)
        other.fit_open_block(tokens)
        self.pages.extend(other.pages)
        self.open = {name: torch.cat((each, other.open[name])) for name, each in self.open.items()}
        self.state = {name: torch.cat((each, other.state[name])) for name, each in self.state.items()}
        self._view = None

    @ordinary
    def copy(self) -> "Layer":
        twin = copy.copy(self)
        twin.pages, twin._view = self.pages.copy(), None
        twin.open, twin.state = (
            {name: each.clone() for name, each in part.items()} for part in (self.open, self.state)
        )
        return twin
