"""The tuples that carry the kernels' arguments. A field is a tensor on the host and a pointer in a kernel.

Triton compiles a kernel anew when a field is None or has another type, and also when a whole number in a
tuple becomes 1 or a multiple of 16. So sizes that vary from call to call are rounded up to such multiples.
"""

from typing import Any, NamedTuple

from torch import Tensor


class Held(NamedTuple):
    """All of a layer that a launch may depend on. Attention writes to the first four."""

    exact_vectors: Tensor
    exact_scales: Tensor | None
    exact_scores: Tensor
    scores: Tensor
    exact_expiry: Tensor | None
    vectors: Tensor
    scales: Tensor | None
    positions: Tensor
    expiry: Tensor | None
    table: Tensor
    starts: Tensor
    counts: Tensor
    decay: Tensor
    prior: Tensor | None
    statistics: Tensor | None
    frequencies: Tensor | None  # for a fitted codec; see `by_channel`
    partners: Tensor | None
    widest: Tensor  # [the slots of the head that has most, 0]: a size can change without compiling again


class Query(NamedTuple):
    """The fields of one token in a block's table, which is [longest, sequences, fields] int32."""

    token: Any  # in the chunk; -1 past the block's end
    position: Any
    oldest: Any  # the first position that it sees
    end: Any  # and the last
    reach: Any  # how many exact slots it or an earlier token sees
    later: Any  # how many of the block's tokens follow it
    shift: Any


class Call(NamedTuple):
    query: Any
    query_strides: Any  # of all but the channels
    query_step: Any  # between channels; apart, as Triton 3.5 loses a 1 in a nested tuple
    output: Any  # its channels are adjacent
    output_strides: Any
    sinks: Any  # [query heads] float32
    block: Any  # this pass's part of the block's table
    scaling: Any
    softcap: Any  # 0 for none


class Tier(NamedTuple):
    """The pages or the exact tier. The schema's fields go by their names, and what a tier lacks is None."""

    logits: Any  # scratch: [queries of a head, line], with a column for each score
    line: Any
    vectors: Any
    scores: Any
    positions: Any  # of the exact tier: [sequences, slots]
    scales: Any = None
    expiry: Any = None
    prior: Any = None
    table: Any = None
    statistics: Any = None
    frequencies: Any = None
    partners: Any = None


class Layer(NamedTuple):
    paged: Any
    exact: Any
    starts: Any
    counts: Any
    decay: Any


class Parts(NamedTuple):
    """Each tier of a head is cut into parts of `span` tokens, with a softmax each."""

    outputs: Any  # scratch: [heads, queries, parts, dim]
    sums: Any  # scratch: [heads, queries, parts], the logarithm of the softmax's denominator
    span: Any
    widest: Any


class Shape(NamedTuple):
    """What is compiled in."""

    group: Any
    dim: Any
    page: Any
    mixed: Any  # see `Codec.mixed_channels`
    precision: Any
    queries: Any  # in a tile
    slots: Any  # in a tile of the products
    depth: Any  # channels in a tile of keys
    width: Any  # channels in a tile of values
    scored: Any  # slots in a tile of scores
    most_parts: Any
