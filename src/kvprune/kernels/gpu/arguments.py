"""The tuples that carry the kernels' arguments. A field is a tensor on the host and a pointer in a kernel.

Triton compiles a kernel anew when a field is None or has another type, and also when a whole number in a
tuple becomes 1 or a multiple of 16. So sizes that vary from call to call are rounded up to such multiples.
"""

from typing import Any, NamedTuple


class Query(NamedTuple):
    """The fields of one token in a block's table, which is [longest, rows, fields] int32."""

    column: Any  # in `Tokens`; -1 past the row's end
    position: Any
    oldest: Any  # the first position that it sees
    end: Any  # and the last
    furthest: Any  # the last that it or an earlier token sees
    later: Any  # how many of the row's tokens follow it
    opened: Any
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


class Region(NamedTuple):
    """The sealed tokens or the open ones. What a region lacks is None."""

    vectors: Any
    scales: Any
    scores: Any
    expiry: Any
    logits: Any  # scratch: [queries of a head, line], with a column for each score
    line: Any
    prior: Any = None
    table: Any = None
    positions: Any = None
    statistics: Any = None
    frequencies: Any = None
    partners: Any = None


class Layer(NamedTuple):
    sealed: Any
    open: Any
    starts: Any
    counts: Any
    decay: Any


class Parts(NamedTuple):
    """Each region of a head is cut into parts of `span` tokens, with a softmax each."""

    outputs: Any  # scratch: [heads, queries, parts, dim]
    sums: Any  # scratch: [heads, queries, parts], the logarithm of the softmax's denominator
    span: Any
    widest: Any


class Shape(NamedTuple):
    """What is compiled in."""

    group: Any
    dim: Any
    page: Any
    lead: Any
    mixed: Any  # see `codecs.mixed_channels`
    precision: Any
    queries: Any  # in a tile
    slots: Any  # in a tile of the products
    depth: Any  # channels in a tile of keys
    width: Any  # channels in a tile of values
    scored: Any  # slots in a tile of scores
    most_parts: Any
