"""The tuples that carry the kernels' arguments. A field is a tensor on the host and a pointer in a kernel.

Triton compiles a kernel anew when a field is None or has another type. It would also when a whole number in a
tuple became 1 or a multiple of 16, so those that vary are arguments of their own, or lie in a table.
"""

from typing import Any, NamedTuple


class Exact(NamedTuple):
    """The schema's fields go by their names, and what a layer lacks is None."""

    vectors: Any
    scales: Any
    scores: Any
    expiry: Any
    prior: Any


class Paged(NamedTuple):
    vectors: Any
    scales: Any
    scores: Any
    expiry: Any
    positions: Any
    table: Any
    starts: Any
    counts: Any


class Fit(NamedTuple):
    """What a fitted codec reads. RoPE's tables are by channel; see `by_channel`."""

    statistics: Any
    frequencies: Any
    partners: Any
    rates: Any


class Held(NamedTuple):
    """All of a layer that attention may depend on. The kernels get it piece by piece."""

    exact: Exact
    paged: Paged
    fit: Fit
    decay: Any
    # [the most paged slots of a head, and of a sequence, 0]: unlike an int, a size can vary in a graph
    extent: Any
    heads: int  # see `Shape`
    bits: int
    windowed: bool


class Scoring(NamedTuple):
    """What an eviction reads of a scorer, or None. See `Scorer.kernel_rule`."""

    rules: Any
    bonus: Any
    moments: Any
    summary: Any
    exact_notes: Any  # one more field of a slot, which only moves along
    paged_notes: Any


class Parts(NamedTuple):
    """A decode step cuts every head into parts, with a softmax each."""

    owners: Any  # the head of each part
    firsts: Any  # the first part of each head, and one more


class Unpacked(NamedTuple):
    """What a block attends to. A head has a row for each paged token, and then for each exact slot."""

    key: Any
    value: Any
    since: Any  # its position
    until: Any  # the first position that no longer sees it


class Row(NamedTuple):
    """One sequence in a step's int32 table, where the positions of its pinned slots follow these."""

    sequence: Any
    token: Any  # see `Entry`
    first: Any
    length: Any
    residual: Any
    shift: Any
    fitting: Any
    oldest: Any  # the first position that the first token sees
    reach: Any  # see `LayerSpec`
    chunked: Any
    two_way: Any  # whether `Schedule.ends` holds


class Eviction(NamedTuple):
    """One sequence in an eviction's int32 table."""

    sequence: Any
    stage: Any  # see `Entry`
    flushed: Any
    moved: Any  # tokens that leave the residual window
    asking: Any
    oldest: Any  # the first position that `asking` sees
    shift: Any
    before: Any  # tokens that earlier evictions were offered


class Shape(NamedTuple):
    """What is compiled in."""

    heads: Any  # of a sequence
    group: Any
    dim: Any
    width: Any  # `dim` as a power of two, and at least the 16 that a product needs
    page: Any
    bits: Any  # of a fitted codec, or 0
    levels: Any  # the logarithm of `Codec.mixed_channels`
    windowed: Any  # whether a query's reach is limited
    nvidia: Any  # whether PTX can be used
