"""Caches of earlier formats, converted as they load. Nothing else knows that there were any."""

from functools import partial
from math import gcd
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kvprune.core import saving
from kvprune.core.cache import KVCache
from kvprune.core.codecs import Frame, Int8, by_pair, drop_means, hadamard
from kvprune.core.device import computing, runs, upload
from kvprune.core.evict import Candidates, Heads, evict
from kvprune.core.fields import UNLIMITED, Field, Place, Tensors, pieces
from kvprune.core.lasting import slots_for
from kvprune.core.layer import LayerCache
from kvprune.core.limits import Stage, anchor
from kvprune.core.plan import PLAIN_FLOOR, Plan
from kvprune.core.schedule import Entry, Schedule, Sequences
from kvprune.core.spec import Rope, rotate
from kvprune.core.tier import STORED


def plan_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """With what later formats have added."""
    storage, setting = fields["storage"], fields["setting"]
    added = {
        # Up to format 2, int8 was not fitted and float16 had no scales.
        "open": (fields.get("exact", "float16"), False)
        if storage == "int4"
        else (storage, storage == "int8"),
        # Format 1 knew only an eviction before every token, which gates without a cap have no need of.
        "every": 1 if fields["budget"] else None,
        "floor": PLAIN_FLOOR,
        "value_dims": (),
        **dict.fromkeys(("unrounded", "observed", "pins")),
        **dict.fromkeys(("reread", "short_blocks"), False),
    }
    return (
        added
        | fields
        | {"setting": {name: setting[name] for name in setting.keys() - {"summary", "novelty"}}}
    )


def restore(cache: KVCache, tensors: dict[str, Tensor], is_read: bool, version: int) -> None:
    """As `saving.restore`, from a file of any version."""
    if is_former := "rows.opened" in tensors or "rows.until" in tensors:
        tensors = _converted(cache.plan, tensors, is_read)
    saving.restore(cache, tensors, is_read)
    if version < 3 and is_read and not _within_budget(cache):  # later files have a checksum
        raise ValueError("it holds more tokens than its budget allows")
    for layer in (
        stack.layer(number) for stack in cache.stacks for number in stack.whole.numbers if is_former
    ):
        with computing(layer.device):
            if version < 5 and isinstance(codec := layer.schema.codec, Int8):
                _round_again(cache, layer, codec)
            if cache.sequences.pinned.size and not layer.expires:
                _drop_copies(cache, layer)


class _Row(NamedTuple):
    """Of a file in which each layer had tensors of its own, for the rows in each phase of rounding."""

    prefix: str  # with a place for the layer
    number: int  # among the rows of those tensors
    seen: int
    opened: int  # the first position in its residual window
    rounded: int
    pins: int
    passages: int  # slots


def _converted(plan: Plan, old: dict[str, Tensor], is_read: bool) -> dict[str, Tensor]:
    seen, prompt = (old[f"rows.{name}"].long().numpy() for name in ("seen", "prompt"))
    # In format 1 every token is in pages, and an eviction comes before the next.
    opened, due = (old.get(f"rows.{name}", old["rows.seen"]).long().numpy() for name in ("opened", "due"))
    none = torch.zeros((len(seen), 0), device="cpu")
    pinned, passages = (old.get(f"rows.{name}", none).int().numpy() for name in ("pinned", "passages"))
    pinned = pinned[:, plan.scorer.reserved : pinned.shape[1] - plan.first_exact]
    apart = "rows.phase" in old  # up to format 3, all rows lay together
    rounded = old["rows.phase"].long().numpy() if apart else (opened > plan.first_exact) * plan.rounds
    early = (rounded < plan.rounds) & (seen > 0)
    residual, due = np.where(early, plan.first_exact, opened), due.copy()
    for row in np.flatnonzero(early).tolist():
        due[row] = max(seen[row], plan.roundings(int(prompt[row]))[rounded[row]])
    now = Sequences(
        seen, prompt, residual, due, rounded, np.where(early, seen, due) - residual, pinned, passages
    )
    new = {f"rows.{name}": torch.from_numpy(each.copy()) for name, each in now._asdict().items()}
    new["rows.unpinned"] = old.get("rows.unpinned", torch.zeros((0, 3), device="cpu"))
    if not is_read:
        return new
    rows = [
        _Row._make(
            (
                f"phases.{own}.{{}}." if apart and own < plan.rounds else "layers.{}.",
                int((rounded[:row] == own).sum()) if apart else row,
                *(int(each[row]) for each in (seen, opened, rounded, (pinned >= 0).sum(1))),
                passages.shape[1] * bool((passages[row] >= 0).any()),
            )
        )
        for row, own in enumerate(rounded.tolist())
    ]
    page = plan.size(int(prompt.max())).page
    new["page"] = torch.tensor(page)
    for index in range(len(plan.spec.layers)):
        parts = [
            _of_row(plan, index, old, row, now.pinned[at], now.passages[at], page)
            for at, row in enumerate(rows)
        ]
        new |= {f"layers.{index}.{name}": torch.cat([each[name] for each in parts]) for name in parts[0]}
    return new


def _blank(fields: tuple[Field, ...], *leading: int) -> Tensors:
    return Tensors(
        **{f.name: torch.full((*leading, *f.shape), f.initial, dtype=f.dtype, device="cpu") for f in fields}
    )


def _put(target: Tensors, index: Any, source: dict[str, Tensor], chosen: Any) -> None:
    for name, own in target.items():
        if (given := source.get(name)) is not None:
            if given.dtype != own.dtype:
                raise ValueError(f"its {name} have another type than its storage")
            own[index] = given[chosen].reshape(own[index].shape)  # scales once lacked their last dimension


def _of_row(
    plan: Plan,
    index: int,
    old: dict[str, Tensor],
    row: _Row,
    pinned: np.ndarray,
    passages: np.ndarray,
    page: int,
) -> dict[str, Tensor]:
    """One layer's tensors for one row, by today's names."""
    spec, prefix = plan.spec.layers[index], row.prefix.format(index)
    saved = {name.removeprefix(prefix): each for name, each in old.items() if name.startswith(prefix)}
    saved = _with_pages(saved, spec.dim) if "table" in saved else saved
    sealed, opened, state = (
        {n.split(".")[1]: t for n, t in saved.items() if n.startswith(kind)}
        for kind in ("sealed.", "open.", "heads.")
    )
    rooms = saved["rooms"].long().numpy() * int(saved["page"])
    heads = np.arange(spec.heads) + row.number * spec.heads
    counts = saved["counts"].long().numpy()[heads]
    if (counts < 0).any() or (counts > rooms[heads]).any() or rooms.sum() > len(sealed["positions"]):
        raise ValueError(f"layer {index} is inconsistent")
    slots, owners = runs((rooms.cumsum() - rooms)[heads], counts), np.arange(spec.heads).repeat(counts)

    is_early, name = row.rounded < plan.rounds, "wide" if plan.is_wide(row.rounded) else "exact"
    schemas = {"exact": plan.schemas[spec]} | ({"wide": plan.wide_schemas[spec]} if plan.wide_schemas else {})
    schema, first, reserved = schemas[name], plan.first_exact, plan.scorer.reserved
    start = max(first, int(spec.oldest_seen(np.array(anchor(row.seen))))) if is_early else row.opened
    holds = index in plan.passage_layers and not is_early
    at_pins = reserved + len(passages) * holds  # there the scorer's slots came first, then passages and pins
    at_passages = int(slots_for(row.pins))
    at_fixed = at_passages + int(slots_for(row.passages * holds))
    at_window, old_window = at_fixed + schema.fixed, at_pins + len(pinned) + first
    exact = _blank(schema.at[Place.EXACT], spec.heads, at_window + max(0, row.seen - start))
    for to, source, positions in (
        (0, at_pins, pinned[: row.pins]),
        (at_passages, reserved, passages[: row.passages * holds]),
        (at_fixed, 0, np.zeros(reserved)),
        (at_window - first, old_window - first, np.zeros(first * (row.seen > 0))),
        (at_window + row.opened - start, old_window, np.arange(row.opened, row.seen)),
    ):
        skipped = max(0, start - row.opened) * (source == old_window and to < at_window)
        own = np.arange(skipped, len(positions))
        _put(exact, (slice(None), to + own), opened, (heads[:, None], source + own))
        exact.positions[:, to + own] = torch.from_numpy(positions[skipped:].astype(np.int32))
    if is_early and len(slots):  # its pages held floats, which now wait in the window
        positions = sealed["positions"].numpy()[slots].astype(np.int64)
        own = positions >= start
        _put(exact, (owners[own], at_window + positions[own] - start), sealed, slots[own])
        slots, counts = slots[:0], 0 * counts
    paged = _blank(schema.at[Place.PAGES], len(slots))
    whole = _blank(schema.at[Place.HEADS], spec.heads)
    if len(slots):
        _put(paged, ..., sealed, slots)
    whole.decay = torch.tensor([each.alpha for each in plan.rules(index)], dtype=torch.float32, device="cpu")
    _put(whole, ..., state, heads)

    nothing = 0 * counts
    tiers = {"paged": (paged, counts), "state": (whole, nothing)}
    tiers |= {other: (_blank(own.at[Place.EXACT], 0), nothing) for other, own in schemas.items()}
    tiers[name] = exact.map(lambda each: each.flatten(0, 1)), nothing + at_window
    found: dict[str, Tensor] = {}
    for tier, (fields, own) in tiers.items():
        numbers = Tensors(counts=own, pages=pieces(own, page)).map(torch.from_numpy)
        found |= {f"{tier}.{field}": each for field, each in (fields | numbers).items()}
    return found


def _with_pages(saved: dict[str, Tensor], dim: int) -> dict[str, Tensor]:
    """Format 1 gave each head a run of slots, and kept Auto's bonus or the gate keys as "marks"."""
    starts, rooms, counts = saved["table"].long().T[:3]
    if (starts != rooms.cumsum(0) - rooms).any() or saved["keys"].shape != saved["values"].shape:
        raise ValueError("its tables are inconsistent")
    sealed = {name: saved[name] for name in ("scores", "positions")}
    sealed |= {"vectors": torch.stack((saved["keys"], saved["values"]), 1), "gate_keys": saved["marks"]}
    sealed |= {"bonus": saved["marks"]} | ({"scales": saved["scales"]} if "scales" in saved else {})
    found = {f"sealed.{name}": each for name, each in sealed.items()}
    if saved.get("means", counts).shape == (len(counts), 4, dim):
        found |= {"heads.summary": saved["means"][:, :2], "heads.moments": saved["means"][:, 2:]}
    return found | {"rooms": rooms, "counts": counts, "page": torch.tensor(1)}


def _round_again(cache: KVCache, layer: LayerCache, codec: Int8) -> None:
    """Up to format 4, a key's RoPE came after all of its decoding, and at most eight channels were mixed."""
    dim, rope, now = layer.spec.dim, layer.spec.rope, cache.sequences
    mixed = min(codec.mixed_channels(dim), gcd(8, dim // 8) if dim % 16 == 0 else 2)
    for row in np.flatnonzero(now.rounded == cache.plan.rounds)[:, None]:  # as floats take much more room
        held = Candidates(
            layer,
            Heads.at_rest(layer, row, now.residual[row], now.seen[row], np.array([cache.shift(row[0])])),
        )
        frame, stored = held.frame(held.positions[:, : held.width]), layer.paged.read(held.index, STORED)
        deviations = codec.levels(stored.vectors).mul_(stored.scales) @ hadamard(dim, layer.device, mixed)
        vectors = torch.addcmul(frame.statistics[:, :1], deviations, frame.statistics[:, 1:])
        rotate(vectors[:, :, 0], frame.moved, rope)
        if rope is not None:
            _refit(frame.statistics[:, :1], frame.statistics[:, 1:], rope)
            held.heads.set("statistics", frame.statistics)
        held.write(held.slots, codec.encode(vectors, partial(Frame, *frame)))


def _drop_copies(cache: KVCache, layer: LayerCache) -> None:
    """Up to format 5, a pinned token's hidden copy stayed in the pages for as long as they had room."""
    now, scorer = cache.sequences, cache.plan.scorer
    stage = Stage(
        [np.zeros((3, each.heads), np.int32) for each in cache.plan.spec.layers], 1, 0, UNLIMITED, 0
    )
    for row in np.flatnonzero(now.rounded == cache.plan.rounds).tolist():
        seen, residual, pins = int(now.seen[row]), int(now.residual[row]), now.pinned[row]
        entry = Entry(
            0,
            residual,
            seen,
            0,
            0,
            seen,
            0,
            residual,
            cache.shift(row),
            pinned=int(((pins >= 0) & (pins < residual)).sum()),
        )
        (step,) = Schedule(np.array([row]), np.array([[entry]], np.int32), [stage], pins[None]).steps
        held = Candidates(layer, Heads.evicting(layer, step))
        is_copy = torch.isin(held.positions, upload(pins[pins >= 0], layer.device))
        is_copy[:, held.width :] = False
        candidates = partial(_WithCopies, is_copy)
        bonus = Tensors(bonus=torch.zeros((layer.spec.heads, 1), device=layer.device))  # no token enters
        evict(layer, step, scorer, bonus, held.count - is_copy.sum(1).cpu().numpy(), candidates)


class _WithCopies(Candidates):
    def __init__(self, copies: Tensor, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.copies = copies


def _refit(mean: Tensor, spread: Tensor, rope: Rope) -> None:
    """The tokens and queries of the fit are gone. In units of the spread, all channels were about alike."""
    variance, former = by_pair(spread**2, rope), mean.clone()
    drop_means(mean, variance, 1 / variance, rope)
    spread.copy_(variance.sqrt() * (1 + by_pair((former - mean) ** 2, rope) / variance) ** 0.25)


def _within_budget(cache: KVCache) -> bool:
    plan, (seen, prompt) = cache.plan, cache.sequences[:2]
    if plan.budget is None:
        return True
    counts = np.array(
        [
            each.whole.paged.counts.reshape(len(each.indices), len(seen), -1).sum((0, 2))
            for each in cache.stacks
        ]
    )
    prices = np.array(
        [each.whole.schema.slot_bytes(Place.PAGES) for each in cache.stacks]
    )  # heads trade slots by bytes
    allowed: Any
    if plan.budget.kind == "bytes":  # which got more slots in format 1, where each took up to 4 bytes less
        held, allowed = (prices - 4) @ counts, plan.budget.value
    elif plan.budget.kind == "factor":
        held = prices @ counts
        allowed = [plan.allowed_bytes(max(pair)) for pair in zip(prompt.tolist(), seen.tolist(), strict=True)]
    else:
        pairs = zip(prompt.tolist(), seen.tolist(), strict=True)
        slots = [max(plan.size(own).slots, end * (end <= plan.lossless_until(own))) for own, end in pairs]
        heads = [len(each.indices) * each.spec.heads for each in cache.stacks]
        held, allowed = prices @ counts, prices @ heads * np.array(slots)
    return bool(((held <= allowed) | (plan.dense_prefill & (seen < prompt))).all())
