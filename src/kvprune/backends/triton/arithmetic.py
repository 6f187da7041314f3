"""Arithmetic that depends on the target. Logits are in units of log 2 throughout."""

import math

import triton
import triton.language as tl

from kvprune.core import fields

# A kernel can read a global only if it is a constexpr.
HIDDEN, UNLIMITED = tl.constexpr(fields.HIDDEN), tl.constexpr(fields.UNLIMITED)
LOG2E = tl.constexpr(math.log2(math.e))
_INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.jit
def dot(left: tl.tensor, right: tl.tensor, total: tl.tensor, shape: tl.constexpr) -> tl.tensor:
    if left.dtype == tl.float32:
        # NVIDIA's default, one TF32 product, keeps ten bits. Three add up to float32 accuracy.
        total = tl.dot(left, right, total, input_precision="tf32x3" if shape.nvidia else "ieee")
    elif _INTERPRETED:  # which would multiply the bits of bfloat16 as whole numbers
        total = tl.dot(left.to(tl.float32), right.to(tl.float32), total)
    else:
        total = tl.dot(left, right, total)
    return total


@triton.jit
def narrowed(numbers: tl.tensor, DTYPE: tl.constexpr) -> tl.tensor:
    """From float32, to the nearest."""
    if _INTERPRETED and tl.bfloat16 == DTYPE:  # which would round towards zero
        bits = numbers.to(tl.int32, bitcast=True)
        numbers = ((bits + 0x7FFF + (bits >> 16 & 1)) & -0x10000).to(tl.float32, bitcast=True)
    return numbers.to(DTYPE)


@triton.jit
def trig(angles: tl.tensor, shape: tl.constexpr) -> tuple:
    """Cosines and sines. The approximate ones are off by about as much as a float32 angle is."""
    if shape.nvidia:
        cos, sin = tl.inline_asm_elementwise(
            "{cos.approx.ftz.f32 $0, $2; sin.approx.ftz.f32 $1, $2;}",
            "=&r,=&r,r",
            [angles],
            (tl.float32, tl.float32),
            True,
            1,
        )
    else:
        cos, sin = tl.cos(angles), tl.sin(angles)
    return cos, sin


@triton.jit
def capped(logits: tl.tensor, softcap: tl.tensor) -> tl.tensor:
    if softcap is not None:
        falling = tl.exp2(tl.abs(logits) * (-2 * LOG2E / softcap))  # Triton has no tanh for every target
        logits = tl.where(logits < 0, -softcap, softcap) * (1 - falling) / (1 + falling)
    return logits


@triton.jit
def power_below(numbers: tl.tensor) -> tl.tensor:
    """The largest power of two in each positive number. Scaling by it changes no digit."""
    return (numbers.to(tl.int32, bitcast=True) & 0x7F800000).to(tl.float32, bitcast=True)
