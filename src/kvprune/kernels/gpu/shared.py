"""What the kernels have in common: the layout's constants, and where a task's weights lie.

A block is `size` tokens, from index `first` of the call's `length`. For each task it has a float32 matrix
with a row for each (token, query head), and a column for each of its tokens and then for each slot.
"""

import triton
import triton.language as tl

from kvprune.kernels import layout

# A kernel can read a global only if it is a constexpr.
START = tl.constexpr(layout.START)
ROOM = tl.constexpr(layout.ROOM)
COUNT = tl.constexpr(layout.COUNT)
LIMIT = tl.constexpr(layout.LIMIT)
RECENT = tl.constexpr(layout.RECENT)
SINKS = tl.constexpr(layout.SINKS)
TABLE_COLUMNS = tl.constexpr(layout.TABLE_COLUMNS)
ALPHA = tl.constexpr(layout.ALPHA)
SUMMARY = tl.constexpr(layout.SUMMARY)
NOVELTY = tl.constexpr(layout.NOVELTY)
TUNING_COLUMNS = tl.constexpr(layout.TUNING_COLUMNS)
EVICTED_KEY = tl.constexpr(layout.EVICTED_KEY)
EVICTED_VALUE = tl.constexpr(layout.EVICTED_VALUE)
KEY_MEAN = tl.constexpr(layout.KEY_MEAN)
KEY_VARIANCE = tl.constexpr(layout.KEY_VARIANCE)
MEAN_ROWS = tl.constexpr(layout.MEAN_ROWS)
UNLIMITED = tl.constexpr(layout.UNLIMITED)
SUMMARY_SPAN = tl.constexpr(layout.SUMMARY_SPAN)
NOVELTY_SPAN = tl.constexpr(layout.NOVELTY_SPAN)
NOVELTY_EPSILON = tl.constexpr(layout.NOVELTY_EPSILON)

# Triton would compile again whenever one of these became 1 or a multiple of 16: in the middle of a
# generation, and into code that the self-check has not run.
VARYING = ["heads", "length", "first", "size"]


@triton.jit
def locate(table: tl.tensor, weights: tl.tensor, size: tl.tensor, GROUP: tl.constexpr) -> tuple:
    """This program's task, its row of the table, its first slot, its matrix and that matrix's width.

    The numbers are 64-bit, and so is every offset made from them.
    """
    task = tl.program_id(0).to(tl.int64)
    entry = table + task * TABLE_COLUMNS
    start = tl.load(entry + START).to(tl.int64)
    width = tl.load(entry + ROOM).to(tl.int64) + size
    return task, entry, start, weights + (start + task * size) * size * GROUP, width


@triton.jit
def capped(logits: tl.tensor, softcap: tl.tensor) -> tl.tensor:
    if softcap > 0:
        # tanh, from an exponential that cannot overflow. The interpreter has no libdevice.
        decay = tl.exp(-2 * tl.abs(logits) / softcap)
        logits = tl.where(logits < 0, -softcap, softcap) * (1 - decay) / (1 + decay)
    return logits
