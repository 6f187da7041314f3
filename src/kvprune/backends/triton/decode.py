"""A decode step of one layer: four launches whose grids never change, so a CUDA graph stays valid.

No key is decoded. The query is scaled and mixed as the keys were, and meets their levels on the tensor cores.
Values are summed as they are stored, and only the sum is decoded. Logits are taken relative to the token's
own, so that float16 holds them under a large key bias too.
"""

import triton
import triton.language as tl

from kvprune.backends.triton.arguments import Row, Shape
from kvprune.backends.triton.arithmetic import HIDDEN, LOG2E, capped, dot, narrowed, power_below, trig
from kvprune.backends.triton.codec import (
    KEY,
    LARGEST_SCALE,
    MIDDLE,
    VALUE,
    channels,
    frequencies_of,
    load_floats,
    mixed,
    observe,
    statistics_of,
    store_floats,
    stored_at,
)
from kvprune.backends.triton.slots import (
    EXACT,
    PAGED,
    STATE,
    Head,
    Pages,
    field,
    first_new,
    has,
    head_of,
    heads_in_a_layer,
    load_queries,
    paged_tile,
    parts_of,
    read_row,
    slots_of,
    span_of,
    start_tokens,
    state_of,
    words_of,
)
from kvprune.core.codecs import MEAN_PAIRS

QUERIES = tl.constexpr(16)  # of a head, in one program of `attend`
_PAIRS = tl.constexpr(MEAN_PAIRS)
_SUBNORMAL = tl.constexpr(2.0**24)

# `asked` has a line of float32 for each query. It starts with three numbers for each pair with a mean:
# what meets the cosine of a key's position, what meets its sine, and the pair's frequency.
_ON_COS, _ON_SIN, _FREQUENCIES = (tl.constexpr(each * MEAN_PAIRS) for each in range(3))
# Then the query's logit for its own key, the unit of the mixed query and of those terms, the logit of the
# channels' means that RoPE leaves alone, and the logarithm of the softmax's denominator.
_OWN, _UNIT, _CONSTANT, _WHOLE = (tl.constexpr(3 * MEAN_PAIRS + each) for each in range(4))
MIXED = tl.constexpr(4 * MEAN_PAIRS)  # and from here the mixed query, in the order of `_in_planes`


@triton.jit
def _line(asked: tl.tensor, number: tl.tensor, g: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    return asked + (number * shape.group + g) * (MIXED + shape.width)


@triton.constexpr_function
def _stored(shape: Shape, half: int) -> int:
    """The channels of a key, or of a value."""
    return shape.dim // shape.run * (shape.kept if half else shape.run)


@triton.jit
def _in_planes(c: tl.tensor, shape: tl.constexpr, HALF: tl.constexpr) -> tl.tensor:
    """Stored numbers in the order of four planes. At four bits, each has one nibble of every 16-bit word."""
    if shape.bits == 4:
        DIM: tl.constexpr = _stored(shape, HALF)
        byte = c % (DIM // 2)
        c = (c // (DIM // 2) + byte % 2 * 2) * (DIM // 4) + byte // 2
    return c


@triton.jit(do_not_specialize=["layer", "stores"])
def prepare(
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    new: tl.tensor,
    plan: tl.tensor,
    layer: int,
    asked: tl.tensor,
    stores: int,
    scaling: float,
    softcap: tl.tensor,
    shape: tl.constexpr,
) -> None:
    """Stores the token, and moves decoding to the query. The grid is a layer's heads, and queries."""
    number, g, heads = tl.program_id(0), tl.program_id(1), heads_in_a_layer(plan, shape)
    row = read_row(plan, number // shape.heads)
    if (number < heads) & (row.length > 0):
        head = head_of(plan, layer * heads + number, shape)
        own, token, c = number % shape.heads, row.token.to(tl.int64), channels(shape, shape.width)
        query += token * by_token + (own * shape.group + g).to(tl.int64) * by_head
        q = tl.load(query + c, c < shape.dim, other=0.0).to(tl.float32) * scaling
        one = tl.arange(0, 1)
        slot = slots_of(head.exact, first_new(head, row) + one, one == 0, shape, EXACT)
        if stores != 0:
            new += (token * shape.heads + own) * 2 * shape.dim
            key = tl.load(new + c, c < shape.dim, other=0.0).to(tl.float32)[None, :]
            value = tl.load(new + shape.dim + c, c < shape.dim, other=0.0).to(tl.float32)[None, :]
            store_floats(head.exact, slot, one == g, c, key, shape, EXACT, KEY)
            store_floats(head.exact, slot, one == g, c, value, shape, EXACT, VALUE)
            start_tokens(head, slot, row.first + one, one == g, stores, shape)
        else:
            key = load_floats(head.exact, slot, one == 0, c, shape, EXACT, KEY, tl.float32)
        line = _line(asked, number, g, shape)
        tl.store(line + _OWN, capped(tl.sum(q[None, :] * key), softcap))
        if shape.bits > 0:
            _mix_query(query, q, scaling, head, line, c, shape)


@triton.jit
def _mix_query(
    query: tl.tensor,
    q: tl.tensor,
    scaling: tl.tensor,
    head: Head,
    line: tl.tensor,
    c: tl.tensor,
    shape: tl.constexpr,
) -> None:
    real = c < shape.dim
    means, spreads = statistics_of(head, shape, KEY)
    mean, place = tl.load(means + c, real, other=0.0), _in_planes(c, shape, KEY)[None, :]
    mixture = mixed((q * tl.load(spreads + c, real, other=0.0))[None, :], shape)
    largest = tl.max(tl.abs(mixture))
    if shape.rope:
        partners, f = tl.load(head.rope + shape.dim + c, real, other=0), tl.arange(0, _PAIRS)
        leads = real & (c < partners) & ((mean != 0) | (tl.load(means + partners) != 0))
        is_chosen = leads[None, :] & (tl.cumsum(leads.to(tl.int32), 0)[None, :] == f[:, None] + 1)
        a = tl.max(tl.where(is_chosen, c[None, :], -1), 1)
        b = tl.load(head.rope + shape.dim + a, a >= 0, other=0)
        mean_a, mean_b = tl.load(means + a, a >= 0, other=0.0), tl.load(means + b, a >= 0, other=0.0)
        q_a = tl.load(query + a, a >= 0, other=0.0).to(tl.float32) * scaling
        q_b = tl.load(query + b, a >= 0, other=0.0).to(tl.float32) * scaling
        on_cos, on_sin = q_a * mean_a + q_b * mean_b, q_b * mean_a - q_a * mean_b
        largest = tl.maximum(largest, tl.max(tl.maximum(tl.abs(on_cos), tl.abs(on_sin))))
        mean = tl.where(partners == c, mean, 0.0)
    unit = power_below(tl.maximum(largest, 1e-20)) * 2.0**-14  # so that float16 holds them all
    if shape.rope:
        tl.store(line + _ON_COS + f, on_cos / unit)
        tl.store(line + _ON_SIN + f, on_sin / unit)
        tl.store(line + _FREQUENCIES + f, tl.load(frequencies_of(head) + b))
    if shape.bits == 4:
        mixture *= tl.where(place // (shape.dim // 4) % 2 == 1, 1 / 16, 1.0)  # see `_planes`
    tl.store(line + MIXED + place, mixture / unit, real[None, :])
    tl.store(line + _UNIT, unit)
    tl.store(line + _CONSTANT, tl.sum(q * mean))


@triton.jit
def _part(plan: tl.tensor, layer: tl.tensor, layers: tl.tensor, shape: tl.constexpr) -> tuple:
    """This program's head, its number in the layer, and its row; whether the part is exact; and its slots.

    A head's exact parts share what that tier holds. The others have a span of slots, which may be empty.
    """
    firsts, heads, span = parts_of(plan), heads_in_a_layer(plan, shape), span_of(plan)
    first, all_heads = layer * heads, layers * heads
    part = tl.load(firsts + 2 * first) + tl.program_id(0)
    is_real = part < tl.load(firsts + 2 * (first + heads))
    half = tl.load(firsts + 2 * all_heads + 1 + part, is_real, other=2 * first)
    own, number, is_exact = part - tl.load(firsts + half), half // 2 - first, half % 2 == 0
    head, row = head_of(plan, half // 2, shape), read_row(plan, number // shape.heads)
    count = tl.where(is_real, tl.where(is_exact, first_new(head, row) + 1, head.paged.count) * row.length, 0)
    sharing = tl.maximum(tl.load(firsts + half + 1) - tl.load(firsts + half), 1)
    length = tl.where(is_exact, tl.cdiv(count, sharing * 16) * 16, span)
    return head, number, row, is_exact, own * length, tl.minimum(count, own * length + length)


@triton.jit(do_not_specialize=["layer", "layers"])
def attend(
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    plan: tl.tensor,
    layer: int,
    layers: int,
    asked: tl.tensor,
    logits: tl.tensor,
    outputs: tl.tensor,
    sums: tl.tensor,
    scaling: float,
    softcap: tl.tensor,
    shape: tl.constexpr,
    STAGES: tl.constexpr,
) -> None:
    """The grid is a layer's parts, which are equally long however unequal the heads, and tiles of a group."""
    part, g = tl.program_id(0).to(tl.int64), tl.arange(0, QUERIES)
    if shape.group > QUERIES:
        g += tl.program_id(1) * QUERIES
    head, number, row, is_exact, begin, end = _part(plan, layer, layers, shape)
    total = tl.full((QUERIES,), HIDDEN, tl.float32)
    if begin < end:
        kept = logits + (part * span_of(plan) - begin) * shape.group
        output = outputs + (part * shape.group + g[:, None]) * shape.width
        queries = query, by_token, by_head
        where = number, row, begin, end, g, asked, kept, output
        if is_exact:
            total = _floats(head, head.exact, where, queries, scaling, softcap, shape, EXACT, STAGES)
        elif shape.bits > 0:
            total = _levels(head.paged, where, softcap, shape)
        else:
            total = _floats(head, head.paged, where, queries, scaling, softcap, shape, PAGED, STAGES)
    tl.store(sums + part * shape.group + g, total, g < shape.group)


@triton.jit
def _hidden(z: tl.tensor, paged: Pages, slots: tl.tuple, row: Row, shape: tl.constexpr) -> tl.tensor:
    if shape.windowed:
        z = tl.where(
            (tl.load(field(paged, slots, shape, PAGED, "positions")) >= row.oldest)[None, :], z, HIDDEN
        )
    if has(shape, PAGED, "expiry"):
        z = tl.where((tl.load(field(paged, slots, shape, PAGED, "expiry")) > row.first)[None, :], z, HIDDEN)
    return z


@triton.jit
def _plane(shape: tl.constexpr, NUMBER: tl.constexpr, HALF: tl.constexpr) -> tuple:
    """[1, any]: its places in a vector, and which of them are real. A product needs 16 at least."""
    WIDE: tl.constexpr = 16 if shape.width < 64 else shape.width // 4
    w = tl.arange(0, WIDE)[None, :]
    DIM: tl.constexpr = _stored(shape, HALF)
    if shape.bits == 4:
        places, real = w + NUMBER * (DIM // 4), w < DIM // 4
    else:
        places, real = w + NUMBER * WIDE, w + NUMBER * WIDE < DIM
    return places, real


@triton.jit
def _load_plane(
    vectors: tl.tensor, shape: tl.constexpr, NUMBER: tl.constexpr, HALF: tl.constexpr
) -> tl.tensor:
    places, real = _plane(shape, NUMBER, HALF)
    if _stored(shape, HALF) == shape.width and shape.dim >= 64:
        plane = tl.load(vectors + places)
    else:
        plane = tl.load(vectors + places, real, other=0)
    return plane


@triton.jit
def _planes(paged: Pages, slots: tl.tuple, shape: tl.constexpr, HALF: tl.constexpr) -> tuple:
    """Levels as float16. Nibbles stay subnormal: n / 2^24 in planes 0 and 2, and 16 times that in 1 and 3."""
    if shape.bits == 8:
        vectors = field(paged, slots, shape, PAGED, "vectors")[:, None] + HALF * shape.dim
        p0 = _load_plane(vectors, shape, 0, HALF).to(tl.float16)
        p1 = _load_plane(vectors, shape, 1, HALF).to(tl.float16)
        p2 = _load_plane(vectors, shape, 2, HALF).to(tl.float16)
        p3 = _load_plane(vectors, shape, 3, HALF).to(tl.float16)
    else:
        words = _load_plane(words_of(paged, slots, shape)[:, None] + HALF * (shape.dim // 4), shape, 0, HALF)
        if shape.nvidia:  # two words at a time, which takes a fifth off the kernel's time
            p0, p1, p2, p3 = tl.inline_asm_elementwise(
                "{.reg .b32 t; shr.u32 t, $4, 8; and.b32 $0, $4, 0x000F000F; and.b32 $1, $4, 0x00F000F0;"
                "and.b32 $2, t, 0x000F000F; and.b32 $3, t, 0x00F000F0;}",
                "=&r,=&r,=&r,=&r,r",
                [words],
                (tl.float16, tl.float16, tl.float16, tl.float16),
                True,
                2,
            )
        else:
            high = words >> 8
            p0, p1 = (words & 15).to(tl.float16, bitcast=True), (words & 240).to(tl.float16, bitcast=True)
            p2, p3 = (high & 15).to(tl.float16, bitcast=True), (high & 240).to(tl.float16, bitcast=True)
    return p0, p1, p2, p3


@triton.jit
def _query_plane(lines: tl.tensor, real: tl.tensor, shape: tl.constexpr, NUMBER: tl.constexpr) -> tl.tensor:
    places, wanted = _plane(shape, NUMBER, KEY)
    return tl.load(lines + MIXED + places, real & wanted, other=0.0).to(tl.float16)


@triton.jit
def _store_plane(
    output: tl.tensor,
    plane: tl.tensor,
    less: tl.tensor,
    mass: tl.tensor,
    real: tl.tensor,
    shape: tl.constexpr,
    NUMBER: tl.constexpr,
) -> None:
    places, wanted = _plane(shape, NUMBER, VALUE)
    if shape.bits == 4:
        plane = plane * (_SUBNORMAL / 16 if NUMBER % 2 == 1 else _SUBNORMAL) - less
    tl.store(output + places, plane / mass, real & wanted)


@triton.jit
def _levels(paged: Pages, where: tl.tuple, softcap: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    """A part of the pages at eight or four bits. Returns the logarithm of its softmax's denominator."""
    N: tl.constexpr = 32
    number, row, begin, end, g, asked, kept, output = where
    lines, real = _line(asked, number, g[:, None], shape), g[:, None] < shape.group
    n, f = tl.arange(0, N), tl.arange(0, _PAIRS)
    q0, q1 = _query_plane(lines, real, shape, 0), _query_plane(lines, real, shape, 1)
    q2, q3 = _query_plane(lines, real, shape, 2), _query_plane(lines, real, shape, 3)
    own, unit = tl.load(lines + _OWN, real, other=0.0), tl.load(lines + _UNIT, real, other=0.0)
    constant = tl.load(lines + _CONSTANT, real, other=0.0)
    if shape.rope:
        on_cos = tl.load(lines + _ON_COS + f[None, :], real, other=0.0).to(tl.float16)
        on_sin = tl.load(lines + _ON_SIN + f[None, :], real, other=0.0).to(tl.float16)
        frequencies = tl.load(_line(asked, number, 0, shape) + _FREQUENCIES + f)
    middle = (
        tl.sum(q0.to(tl.float32) + q2.to(tl.float32) + 16 * (q1.to(tl.float32) + q3.to(tl.float32)), 1)
        * MIDDLE
    )
    top, total = tl.full((QUERIES,), HIDDEN, tl.float32), tl.zeros((QUERIES, N), tl.float32)
    spent, o0 = total, tl.zeros(q0.shape, tl.float32)
    o1, o2, o3 = o0, o0, o0
    for first in tl.range(tl.multiple_of(begin, N), end, N, num_stages=5):
        slots = paged_tile(paged, first, end, shape, N)
        key_scale, value_scale = tl.split(
            tl.load(field(paged, slots, shape, PAGED, "scales")[:, None] + tl.arange(0, 2)[None, :])
        )
        k0, k1, k2, k3 = _planes(paged, slots, shape, KEY)
        z = tl.dot(
            q3, tl.trans(k3), tl.dot(q2, tl.trans(k2), tl.dot(q1, tl.trans(k1), tl.dot(q0, tl.trans(k0))))
        )
        if shape.bits == 4:
            z = z * _SUBNORMAL - middle[:, None]
        else:
            value_scale = tl.minimum(value_scale, LARGEST_SCALE)
        z *= key_scale.to(tl.float32)[None, :]
        if shape.rope:
            angles = (
                tl.load(field(paged, slots, shape, PAGED, "positions")).to(tl.float32)[:, None]
                * frequencies[None, :]
            )
            cos, sin = trig(angles, shape)
            z = tl.dot(on_sin, tl.trans(sin.to(tl.float16)), tl.dot(on_cos, tl.trans(cos.to(tl.float16)), z))
        z = z * unit + (constant - own) if softcap is None else capped(z * unit + constant, softcap) - own
        z = _hidden(z, paged, slots, row, shape)
        tl.store(kept + (first + n)[None, :] * shape.group + g[:, None], z, real)
        z = tl.where((first + n < end)[None, :], z, HIDDEN)
        higher = tl.maximum(top, tl.max(z, 1))
        p, fading, top = tl.exp2(z - higher[:, None]), tl.exp2(top - higher)[:, None], higher
        scaled = (p * value_scale.to(tl.float32)[None, :]).to(tl.float16)
        total, spent = total * fading + p, spent * fading + scaled.to(tl.float32)
        v0, v1, v2, v3 = _planes(paged, slots, shape, VALUE)
        o0, o1 = tl.dot(scaled, v0, o0 * fading), tl.dot(scaled, v1, o1 * fading)
        o2, o3 = tl.dot(scaled, v2, o2 * fading), tl.dot(scaled, v3, o3 * fading)
    mass, less = tl.sum(total, 1), tl.sum(spent, 1)[:, None] * MIDDLE
    _store_plane(output, o0, less, mass[:, None], real, shape, 0)
    _store_plane(output, o1, less, mass[:, None], real, shape, 1)
    _store_plane(output, o2, less, mass[:, None], real, shape, 2)
    _store_plane(output, o3, less, mass[:, None], real, shape, 3)
    return top + tl.log2(mass)


@triton.jit
def _floats(
    head: Head,
    pages: Pages,
    where: tl.tuple,
    queries: tl.tuple,
    scaling: tl.tensor,
    softcap: tl.tensor,
    shape: tl.constexpr,
    TIER: tl.constexpr,
    STAGES: tl.constexpr,
) -> tl.tensor:
    """The same for the exact tier, and for pages of floats."""
    N: tl.constexpr = 16
    number, row, begin, end, g, asked, kept, output = where
    c, real = tl.arange(0, shape.width), g[:, None] < shape.group
    q = load_queries(queries[0], queries[1], queries[2], row, number % shape.heads, g, g < shape.group, shape)
    own = tl.load(_line(asked, number, g[:, None], shape) + _OWN, real, other=0.0)
    top, total = tl.full((QUERIES,), HIDDEN, tl.float32), tl.zeros((QUERIES,), tl.float32)
    out = tl.zeros((QUERIES, shape.width), tl.float32)
    if TIER == EXACT and has(shape, STATE, "prior"):
        prior = tl.load(state_of(head, shape, "prior")) * LOG2E
    for first in tl.range(begin, end, N, num_stages=STAGES):
        n = first + tl.arange(0, N)
        live = n < end
        if TIER == PAGED:
            slots = paged_tile(pages, first, end, shape, N)
        else:
            slots = slots_of(pages, n, live, shape, EXACT)
        keys = load_floats(pages, slots, live, c, shape, TIER, KEY, q.dtype)
        z = capped(dot(q, tl.trans(keys), None, shape) * scaling, softcap) - own
        if TIER == PAGED:
            z = _hidden(z, pages, slots, row, shape)
        else:
            positions = tl.load(field(pages, slots, shape, EXACT, "positions"), live, other=0)
            expiry = tl.load(field(pages, slots, shape, EXACT, "expiry"), live, other=0)
            if has(shape, STATE, "prior"):
                z += tl.where(n == pages.count - shape.fixed, prior, 0.0)[None, :]
            z = tl.where(
                ((positions >= row.oldest) & (positions <= row.first) & (expiry > row.first))[None, :],
                z,
                HIDDEN,
            )
        tl.store(kept + n[None, :] * shape.group + g[:, None], z, real & live[None, :])
        z = tl.where(live[None, :], z, HIDDEN)
        higher = tl.maximum(top, tl.max(z, 1))
        p, fading, top = tl.exp2(z - higher[:, None]), tl.exp2(top - higher), higher
        values = load_floats(pages, slots, live, c, shape, TIER, VALUE, q.dtype)
        out = dot(narrowed(p, q.dtype), values, out * fading[:, None], shape)
        total = total * fading + tl.sum(p, 1)
    tl.store(output + c[None, :], out / total[:, None], real)
    return top + tl.log2(total)


@triton.jit
def _merged(
    outputs: tl.tensor,
    sums: tl.tensor,
    begin: tl.tensor,
    end: tl.tensor,
    places: tl.tensor,
    real: tl.tensor,
    shape: tl.constexpr,
    TILE: tl.constexpr,
) -> tuple:
    """Some parts of one query: their highest sum, and in that unit their mass and their weighted output."""
    top, mass = tl.full((), HIDDEN, tl.float32), tl.zeros((TILE,), tl.float32)
    out = tl.zeros((TILE, shape.width), tl.float32)
    for first in range(begin, end, TILE):
        part = first + tl.arange(0, TILE)
        at = part.to(tl.int64) * shape.group + tl.program_id(1)
        own = tl.load(sums + at, part < end, other=HIDDEN)
        wanted = (part < end)[:, None] & real[None, :]
        output = tl.load(outputs + at[:, None] * shape.width + places[None, :], wanted, other=0.0)
        higher = tl.maximum(top, tl.max(own))
        share, fading, top = tl.exp2(own - higher), tl.exp2(top - higher), higher
        # An empty part has written no output.
        mass = mass * fading + share
        out = out * fading + tl.where(own[:, None] > HIDDEN, share[:, None] * output, 0.0)
    return top, tl.sum(mass), tl.sum(out, 0)


@triton.jit(do_not_specialize=["layer", "stores"])
def join(
    query: tl.tensor,
    by_token: tl.tensor,
    by_head: tl.tensor,
    output: tl.tensor,
    sinks: tl.tensor,
    plan: tl.tensor,
    layer: int,
    asked: tl.tensor,
    outputs: tl.tensor,
    sums: tl.tensor,
    stores: int,
    shape: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """The grid is heads, and queries of a head."""
    number, g, heads = tl.program_id(0), tl.program_id(1), heads_in_a_layer(plan, shape)
    row, first = read_row(plan, number // shape.heads), layer * heads
    if (number < heads) & (row.length > 0):
        head = head_of(plan, first + number, shape)
        c, line = channels(shape, shape.width), _line(asked, number, g, shape)
        firsts = parts_of(plan) + 2 * (first + number)
        before = tl.load(parts_of(plan) + 2 * first)
        real = c < shape.dim
        begin = tl.load(firsts) - before
        middle = tl.load(firsts + 1) - before
        end = tl.load(firsts + 2) - before
        exact_top, exact_mass, plain = _merged(outputs, sums, begin, middle, c, real, shape, 4)
        places, is_stored = stored_at(c, shape, VALUE)
        places = _in_planes(places, shape, VALUE) if shape.bits > 0 else c
        paged_top, paged_mass, coded = _merged(outputs, sums, middle, end, places, is_stored, shape, TILE)
        if shape.bits > 0:
            means, spreads = statistics_of(head, shape, VALUE)
            coded = tl.reshape(mixed(coded[None, :], shape), (shape.width,))
            coded *= tl.load(spreads + c, real, other=0.0)
            coded += paged_mass * tl.load(means + c, real, other=0.0)
        own = number % shape.heads * shape.group + g
        sink = tl.load(sinks + own).to(tl.float32) * LOG2E - tl.load(line + _OWN)
        top = tl.maximum(tl.maximum(exact_top, paged_top), sink)
        exact_share, paged_share = tl.exp2(exact_top - top), tl.exp2(paged_top - top)
        total = exact_share * exact_mass + paged_share * paged_mass + tl.exp2(sink - top)
        output += (row.token.to(tl.int64) * shape.heads * shape.group + own) * shape.dim
        whole = (exact_share * plain + paged_share * coded) / total
        tl.store(output + c, narrowed(whole, output.dtype.element_ty), real)
        tl.store(line + _WHOLE, top + tl.log2(total))
        if (g == 0) & (stores != 0):
            observe(head, query, by_token, by_head, row, number % shape.heads, shape)


@triton.jit(do_not_specialize=["layer", "layers", "stores"])
def credit(
    plan: tl.tensor,
    layer: int,
    layers: int,
    asked: tl.tensor,
    logits: tl.tensor,
    stores: int,
    shape: tl.constexpr,
    SPAN: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    """score = decay * score + attention. The grid is a layer's parts, of up to `SPAN` slots.

    `GROUP` queries are read at once.
    """
    head, number, _row, is_exact, begin, end = _part(plan, layer, layers, shape)
    if begin < end:
        m = tl.arange(0, SPAN)
        live, gained = m < end - begin, tl.zeros((SPAN,), tl.float32)
        logits += tl.program_id(0).to(tl.int64) * span_of(plan) * shape.group
        for at in range(0, shape.group, GROUP):
            g = at + tl.arange(0, GROUP)[None, :]
            z = tl.load(
                logits + m[:, None] * shape.group + g, live[:, None] & (g < shape.group), other=float("-inf")
            )
            whole = tl.load(_line(asked, number, g, shape) + _WHOLE, g < shape.group, other=0.0)
            gained += tl.sum(tl.exp2(tl.minimum(z.to(tl.float32) - whole, 0.0)), 1)  # z may have overflowed
        factor = tl.where(stores != 0, tl.load(state_of(head, shape, "decay")), 1.0)
        n = tl.multiple_of(begin, 16) + m
        if is_exact:
            _add(
                field(head.exact, slots_of(head.exact, n, live, shape, EXACT), shape, EXACT, "scores"),
                live,
                factor,
                gained,
            )
        else:
            _add(
                field(head.paged, slots_of(head.paged, n, live, shape, PAGED), shape, PAGED, "scores"),
                live,
                factor,
                gained,
            )


@triton.jit
def _add(scores: tl.tensor, live: tl.tensor, decay: tl.tensor, gained: tl.tensor) -> None:
    total = tl.load(scores, live, other=0.0) * decay + gained
    tl.debug_barrier()  # several threads may load the score that one of them stores
    tl.store(scores, total, live)
