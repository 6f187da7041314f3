"""How keys and values are stored: as floats, in eight bits, or in four.

`vectors` are [..., 2, dim]: a key and its value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from kvprune.core.device import floats, ordinary
from kvprune.core.fields import Field, Place, Tensors
from kvprune.core.spec import Rope, by_channel, pairs_of, rotate, shifted

MIDDLE = 7.5  # of four bits
MEAN_PAIRS = 16  # of RoPE, in which a key has a mean. Each costs attention a sine and a cosine.
_FEW_NUMBERS = 2048
_EXPONENT = 0x7F800000  # of a float32


class Frame(NamedTuple):
    """What a fitted codec must know of [heads, tokens]."""

    positions: Tensor  # [heads, tokens, 1]
    statistics: Tensor  # [heads, 2, 2, dim]: the means, and the spreads
    rope: Rope | None
    shift: Tensor | None = None  # [heads, 1, 1], if any sequence has one

    @property
    def moved(self) -> Tensor:
        """The positions as the model sees them."""
        return self.positions if self.shift is None else shifted(self.positions, self.shift)

    def centres(self) -> Tensor:
        """[heads, tokens, 2, dim]: the mean key at each position, and the mean value."""
        means = self.statistics[:, :1].repeat(1, self.positions.shape[1], 1, 1)
        rotate(means[:, :, 0], self.moved, self.rope)
        return means

    def turn(self, vectors: Tensor, sign: int) -> Tensor:
        """Rotates keys in place from their own positions to where a shift has moved them, or back for -1."""
        if self.shift is not None:
            rotate(vectors[:, :, 0], (self.moved - self.positions) * sign, self.rope, far=True)
        return vectors


Framing = Callable[[], Frame]  # called only by a codec that needs it, as it costs launches


@dataclass(frozen=True)
class Codec:
    """Plain floats."""

    dtype: torch.dtype
    runs: tuple[int, int] | None = None  # see `LayerSpec`
    fitted: ClassVar[bool] = False  # whether it learns from a sequence's first tokens
    first_exact: ClassVar[int] = 0  # first tokens that it must not round

    @property
    def name(self) -> str:
        return str(self.dtype).removeprefix("torch.")

    def mixed_channels(self, dim: int) -> int:
        """How many channels each stored number stands for."""
        return 1

    def fields(self, dim: int, place: Place) -> tuple[Field, ...]:
        return (self._vectors(dim, place),)

    def _vectors(self, numbers: int, place: Place) -> Field:
        shape = (2, numbers) if self.runs is None else (numbers + numbers // self.runs[0] * self.runs[1],)
        return Field("vectors", place, self.dtype, shape)

    def _packed(self, numbers: Tensor) -> Tensor:
        """From [..., 2, any], in the stored type."""
        numbers = numbers if numbers.dtype == self.dtype else numbers.to(self.dtype)
        if self.runs is None:
            return numbers
        (key, value), (run, kept) = numbers.unbind(-2), self.runs
        return torch.cat((key, value.unflatten(-1, (-1, run))[..., :kept].flatten(-2)), -1)

    def _unpacked(self, stored: Tensor) -> Tensor:
        if self.runs is None:
            return stored
        run, kept = self.runs
        key, value = stored.split([stored.shape[-1] // (run + kept) * each for each in self.runs], -1)
        return torch.stack(
            (key, torch.nn.functional.pad(value.unflatten(-1, (-1, kept)), (0, run - kept)).flatten(-2)), -2
        )

    def encode(self, vectors: Tensor, frame: Framing | None = None) -> Tensors:
        return Tensors(vectors=self._packed(vectors))

    def decode(self, stored: Tensors, frame: Framing | None = None) -> Tensor:
        """In float32. May be the stored tensor itself."""
        return floats(self._unpacked(stored.vectors))


@dataclass(frozen=True)
class Scaled(Codec):
    """float16 or int8, with a scale for each vector."""

    @property
    def name(self) -> str:
        return f"scaled_{super().name}"

    def fields(self, dim: int, place: Place) -> tuple[Field, ...]:
        return *super().fields(dim, place), Field("scales", place, torch.float32, (2, 1))

    def encode(self, vectors: Tensor, frame: Framing | None = None) -> Tensors:
        vectors = floats(vectors)
        if self.dtype == torch.int8:
            scales = _largest(vectors).clamp_min_(1e-30).div_(127)
            return Tensors(vectors=self._packed((vectors / scales).round_()), scales=scales)
        scales = torch.add(2**-114, _largest(vectors), alpha=2**-14)  # never 0
        scales.view(torch.int32).bitwise_and_(_EXPONENT)  # a power of two, so that scaling changes no digit
        return Tensors(vectors=self._packed(vectors / scales), scales=scales)

    def decode(self, stored: Tensors, frame: Framing | None = None) -> Tensor:
        return self._unpacked(stored.vectors) * stored.scales


@dataclass(frozen=True)
class Int8(Scaled):
    """key = levels * scale * spread + RoPE(mean, position), and a value likewise without RoPE.

    Both channels of a RoPE pair share their spread. So a query can take the spread, and no key is decoded.
    A key keeps the rotation of its own position, so an endless stream never rounds it again.
    """

    dtype: torch.dtype = torch.int8
    fitted = True

    @property
    def name(self) -> str:
        return "int8"

    def fields(self, dim: int, place: Place) -> tuple[Field, ...]:
        return *self._slot(dim, place), Field("statistics", Place.HEADS, shape=(2, 2, dim))

    def encode(self, vectors: Tensor, frame: Framing | None = None) -> Tensors:
        assert frame is not None
        own = frame()
        return self._round(own.turn(vectors - own.centres(), -1).div_(own.statistics[:, 1:]))

    def decode(self, stored: Tensors, frame: Framing | None = None) -> Tensor:
        assert frame is not None
        own, deviations = frame(), self.unmixed(self.levels(stored.vectors).mul_(stored.scales))
        return own.turn(deviations.mul_(own.statistics[:, 1:]), 1).add_(own.centres())

    def _slot(self, dim: int, place: Place) -> tuple[Field, ...]:
        return super().fields(dim, place)

    def _round(self, deviations: Tensor) -> Tensors:
        return super().encode(deviations)

    def levels(self, stored: Tensor) -> Tensor:
        """In float32, before their scales."""
        return self._unpacked(stored).float()

    def unmixed(self, levels: Tensor) -> Tensor:
        """Scaled levels, or a weighted sum of them, in units of the spread. It mixes a query too."""
        return levels

    @staticmethod
    def observe(statistics: Tensor, queries: Tensor) -> None:
        """Before the fit, adds up the squares of queries, head by head: it is finest where they are large."""
        queries = floats(queries).reshape(len(statistics), -1, queries.shape[-1])
        statistics[:, 1, 0].add_(queries.square().sum(1))

    def fit(self, vectors: Tensor, frame: Frame) -> None:
        """Sets the frame's statistics from [heads, tokens, 2, dim]. A negative position is not counted."""
        statistics, rope, vectors, dim = frame.statistics, frame.rope, vectors.clone(), vectors.shape[-1]
        rotate(vectors[:, :, 0], -frame.moved, rope)
        counted = (frame.positions >= 0).float().unsqueeze(3)
        count = counted.sum(1, keepdim=True).clamp_min_(1)
        mean = vectors.mul_(counted).sum(1, keepdim=True).div_(count)
        weight = by_pair(statistics[:, 1:].clone(), rope)  # see `observe`; the values' are all alike
        weight = _floored(weight.div_(weight.amax(3, keepdim=True).clamp_min_(1e-37)), 0.2)
        if rope is not None:
            variance = torch.addcmul(vectors, mean, counted, value=-1).square_().sum(1, keepdim=True) / count
            drop_means(mean, variance, weight, rope)
        # In units of the largest deviation, as fourth powers would leave the range of float32.
        unit = vectors.addcmul_(mean, counted, value=-1).abs_().amax((1, 3), keepdim=True).clamp_min_(1e-20)
        # From the fourth moment, since the tokens that draw attention are those that stand out.
        moment = vectors.div_(unit).square_().square_().sum(1, keepdim=True).div_(count)
        variance = _floored(by_pair(moment, rope).sqrt_(), 0.02)
        square = (variance / weight).sqrt_()  # of the spread
        # If not all channels are mixed, the loudest group sets a key's step. So they are brought closer.
        groups = len(mean), 2, self.mixed_channels(dim), -1
        square.view(groups)[:, 0].mul_((variance / square).view(groups)[:, 0].sum(1, keepdim=True).sqrt_())
        by_pair(square, rope)
        # Scales then come out near 1, where float16 holds them well.
        spread = square.mul_((variance / square).sum(3, keepdim=True).div_(dim)).sqrt_().mul_(unit)
        # First tokens that are all alike say nothing of later ones, whose scales must stay in range too.
        least = mean.abs().amax(3, keepdim=True).mul_(1e-4).clamp_min_(1e-5)
        spread.mul_(least.div_(spread.amax(3, keepdim=True)).clamp_min_(1))
        torch.cat((mean, spread), 1, out=statistics)


@dataclass(frozen=True)
class Int4(Int8):
    """As int8, but a Hadamard matrix mixes the channels. A byte holds channel c, and above it c + dim / 2."""

    dtype: torch.dtype = torch.uint8
    first_exact = 1  # four bits would blur the attention sink

    @property
    def name(self) -> str:
        return "int4"

    def mixed_channels(self, dim: int) -> int:
        return dim // self.runs[0] if self.runs else dim & -dim  # all, if that is a power of two

    def _slot(self, dim: int, place: Place) -> tuple[Field, ...]:
        return self._vectors(dim // 2, place), Field("scales", place, torch.float16, (2, 1))

    def _round(self, deviations: Tensor) -> Tensors:
        dim = deviations.shape[-1]
        mixed = deviations @ hadamard(dim, deviations.device, self.mixed_channels(dim))
        square = mixed.square().sum(-1, keepdim=True).clamp_min_(1e-30)
        # The levels span the largest number. Clipping would lower the error, but queries look just there.
        step = _largest(mixed).clamp_min_(1e-15).div_(8)
        levels = (mixed / step).floor_().clamp_(-8, 7).add_(0.5)
        # The decoded vector's product with the true one equals the true one's square, so logits have no bias.
        product = mixed.mul_(levels).sum(-1, keepdim=True).clamp_min_(1e-15).mul_(self.mixed_channels(dim))
        low, high = levels.add_(MIDDLE).chunk(2, -1)
        packed = self._packed(torch.add(low, high, alpha=16))
        return Tensors(vectors=packed, scales=square.div_(product).clamp_(max=6e4).half())

    def levels(self, stored: Tensor) -> Tensor:
        stored = self._unpacked(stored)
        levels = torch.cat((stored & 15, stored >> 4), -1).sub(MIDDLE)
        if self.runs is not None:
            levels[..., 1, :].unflatten(-1, (-1, self.runs[0]))[..., self.runs[1] :] = 0
        return levels

    def unmixed(self, levels: Tensor) -> Tensor:
        kind = levels.shape[-1], levels.device, self.mixed_channels(levels.shape[-1])
        if levels.ndim == 3:  # in one operation, where `@` takes three
            return torch.bmm(levels, _hadamards(len(levels), *kind))
        return levels @ hadamard(*kind)


def by_pair(numbers: Tensor, rope: Rope | None) -> Tensor:
    """In [heads, 1, 2, dim], gives both channels of each of a key's pairs their mean."""
    if rope is not None:
        keys = numbers[:, :, 0]
        keys.add_(keys.index_select(2, by_channel(rope, keys.shape[2], keys.device)[1])).div_(2)
    return numbers


def _floored(numbers: Tensor, share: float) -> Tensor:
    """For channels that are quiet only at first."""
    return numbers.add_(numbers.sum(3, keepdim=True).add_(1e-10), alpha=share / numbers.shape[3])


def drop_means(mean: Tensor, variance: Tensor, weight: Tensor, rope: Rope) -> None:
    """Of all pairs but those in which a key's mean saves a logit the most error."""
    if len(rope.frequencies) <= MEAN_PAIRS:
        return
    without, with_it = ((by_pair(variance + own, rope) * weight).sqrt_() for own in (mean**2, 0))
    channels = pairs_of(rope, mean.device)
    gains = (without - with_it)[:, 0, 0, channels[0]]
    dropped = gains.topk(gains.shape[1] - MEAN_PAIRS, largest=False).indices
    mean[:, 0, 0].scatter_(1, channels.T[dropped].flatten(1), 0)


def _largest(vectors: Tensor) -> Tensor:
    if vectors.numel() <= _FEW_NUMBERS:  # one launch, but a CPU takes fifteen times as long for each number
        return torch.linalg.vector_norm(vectors, torch.inf, -1, keepdim=True)
    return vectors.abs().amax(-1, keepdim=True)


@lru_cache(maxsize=16)
@ordinary
def hadamard(dim: int, device: torch.device, mixed: int) -> Tensor:
    """[dim, dim] of 1, -1 and 0. It is symmetric, and its square is `mixed` times the identity."""
    matrix = torch.eye(dim // mixed)
    while len(matrix) < dim:
        matrix = torch.kron(torch.tensor([[1.0, 1.0], [1.0, -1.0]]), matrix)
    return matrix.to(device, torch.float32)


@lru_cache(maxsize=1024)
@ordinary
def _hadamards(count: int, dim: int, device: torch.device, mixed: int) -> Tensor:
    return hadamard(dim, device, mixed).expand(count, -1, -1)


@dataclass(frozen=True)
class Storage:
    """The codecs of the two tiers."""

    paged: Codec
    exact: Codec
    unrounded: Codec | None = None  # if given, all tokens stay in it for as long as they fit the budget

    @classmethod
    def of(cls, paged: Codec, model: torch.dtype, unrounded: bool = False) -> "Storage":
        """For a model of that type. A wider one needs scales to stay within the range of float16."""
        half = Codec(model) if model.itemsize == 2 else Scaled(torch.float16)
        if paged.fitted:
            widest = half if model.itemsize == 2 else Codec(torch.float32)
            return cls(paged, half, widest if unrounded else None)
        paged = Scaled(torch.float16) if paged.dtype == torch.float16 != model else paged
        return cls(paged, paged)

    @property
    def wide(self) -> Codec | None:
        """That of the exact tier at first, if it is not `exact`."""
        return None if self.unrounded == self.exact else self.unrounded
