"""Walker's alias method, with integer thresholds."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._bits.stream import Stream
from .._bits.transforms import Bits
from .._engine.devices import take
from .._math.modes import lenient, namespace
from .._types import Array, Numbers
from .masses import TOTAL
from .weights import masses_or_any, random_bits, to_words


def column_bits(count: int) -> int:
    """A table for `count` outcomes has 2^column_bits columns, so picking one has no bias."""
    return max((count - 1).bit_length(), 1)


def _merge(a: Numbers, b: Numbers) -> tuple[Numbers, Numbers]:
    """For sorted rows: how many of b are below each of a, and how many of a are at most each b."""
    width = a.shape[-1]
    if isinstance(a, jax.Array):
        below = jnp.searchsorted(b, a)
        return below, jnp.cumsum(jnp.bincount(below, length=width))
    from_a = np.argsort(np.concatenate([a, b], axis=-1), kind="stable") < width
    places = (np.flatnonzero(side).reshape(a.shape) & (2 * width - 1) for side in (from_a, ~from_a))
    return next(places) - np.arange(width), next(places) - np.arange(width)


def _next(flags: Numbers) -> Numbers:
    """The first later position whose flag is set, or else the last position."""
    xp, last = namespace(flags), flags.shape[-1] - 1
    flagged = xp.roll(xp.where(flags, xp.arange(last + 1, dtype=np.int32), last), -1, axis=-1)
    flagged = xp.where(xp.arange(last + 1) == last, last, flagged)
    if xp is jnp:
        return lax.cummin(flagged, reverse=True)
    return np.minimum.accumulate(flagged[..., ::-1], axis=-1)[..., ::-1]


def alias_columns(mass: Numbers) -> Bits:
    """The columns for masses along the last axis: one vector in JAX, or a batch in NumPy.

    A column is two words, which hold the mass that it keeps. The first is shifted up to make
    room for the alias in its low `column_bits`.

    Lay the deficits of the light columns end to end, and likewise the excesses of the heavy
    ones. A light column is filled by the heavy one whose excess covers the start of its deficit.
    That overdraws a heavy column, which is then filled by the next heavy one. So two running
    sums and a merge replace the usual loop (Hübschle-Schneider and Sanders, 2022).
    """
    xp, bits = namespace(mass), column_bits(mass.shape[-1])
    mass = xp.pad(mass, [(0, 0)] * (mass.ndim - 1) + [(0, (1 << bits) - mass.shape[-1])])
    capacity = TOTAL >> np.uint64(bits)
    level = xp.minimum(mass, capacity)
    heavy, deficit = mass > capacity, capacity - level
    deficits, excesses = xp.cumsum(deficit, axis=-1), xp.cumsum(mass - level, axis=-1)
    served, donor = _merge(excesses, deficits - deficit)
    given = xp.take_along_axis(deficits, xp.maximum(served, 1) - 1, -1)
    keep = xp.where(heavy, capacity - (given - excesses), mass)
    alias = xp.where(heavy, _next(heavy), donor)
    full = keep == capacity
    alias = xp.where(full, xp.arange(1 << bits, dtype=alias.dtype), alias).astype(np.uint32)
    high, low = to_words(xp.where(full, np.uint64(0), keep))
    return Bits((high << bits) | alias, low)


def pick(table: Bits, random: Bits, bits: Numbers, first: Numbers = None) -> Array:
    """An outcome, from the 2^bits columns of a flat table that start at `first`."""
    column = random.high >> (32 - bits)
    index = column if first is None else first + column
    # Subtract the rest of the random bits from the mass kept, and look at the sign. Using each
    # lookup once only lets XLA fuse the whole draw.
    rest = (random.high << bits >> 1 >> bits) + (random.low >= take(table.low, index))
    margin = take(table.high, index) - (rest << bits)
    return jnp.where(margin >> 31 == 0, column, margin & ((np.uint32(1) << bits) - 1))


def build_alias(weights: Numbers) -> tuple[Bits, Numbers]:
    """The columns for these weights, and whether the weights are valid."""
    with jax.enable_x64(), lenient():
        mass, valid = masses_or_any(weights)
        return alias_columns(mass), valid


def draw_column(stream: Stream, columns: Bits, count: int) -> Array:
    """One of `count` outcomes for each element."""
    return pick(columns, random_bits(stream, count), np.uint32(column_bits(count)))
