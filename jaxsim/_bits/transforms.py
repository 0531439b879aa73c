"""Random bits to uniform, exponential and normal variates.

These are pure functions of the bits, so tests can feed them the extremes. All but those of an
angle are non-decreasing in the bits. A float near 1 cannot resolve a tail, so whatever has two
tails works from the distance to the nearer end of (0, 1).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._math import coefficients
from .._math.elementary import by_precision, log, quarter_sine, rational, reused
from .._types import Array, DType


class Bits(NamedTuple):
    """The uniform number (high + (low + 1/2) / 2^32) / 2^32, as two uint32 words."""

    high: Array
    low: Array


def borrowing(own: Array, other: Array) -> Bits:
    """The bits for one of two variates that have only two words between them.

    Each leads with its own word and continues with the other's, scrambled by the odd number
    nearest 2^32 over the golden ratio. Either alone has 64 uniform bits, and the two are
    independent in their leading 32.
    """
    return Bits(own, other * np.uint32(0x9E3779B9))


def _fraction(bits: Bits, dtype: DType) -> Array:
    low = bits.low.astype(dtype) * 2.0**-64 + 2.0**-65
    return bits.high.astype(dtype) * 2.0**-32 + low


def _reflected(bits: Bits) -> tuple[Array, Bits]:
    """Whether the number is above 1/2, and the bits of its distance from the nearer end."""
    # An arithmetic shift spreads the top bit, and complementing every bit turns U into 1 - U.
    signed = lax.bitcast_convert_type(bits.high, np.int32)
    flip = lax.bitcast_convert_type(signed >> 31, np.uint32)
    return signed < 0, Bits(bits.high ^ flip, bits.low ^ flip)


def uniform(bits: Bits, dtype: DType) -> Array:
    """A uniform on the open interval (0, 1), resolved down to 2^-65."""
    u, top = _fraction(bits, dtype), 1 - float(np.finfo(dtype).epsneg)
    return jnp.where(u < top, u, top)  # One instruction, where `minimum` also looks for NaN.


def tail(bits: Bits, dtype: DType) -> tuple[Array, Array]:
    """A uniform U as (U > 1/2, min(U, 1 - U)), which resolves both ends down to 2^-65."""
    upper, nearer = _reflected(bits)
    return upper, _fraction(nearer, dtype)


def exponential(bits: Bits, dtype: DType) -> Array:
    """-log(1 - U), from 2^-65 to 45.05."""
    upper, v = tail(bits, dtype)
    return -log(jnp.where(upper, v, 1 - v), -v)


def normal(bits: Bits, dtype: DType) -> Array:
    """The normal quantile of U, out to 9.15 in size."""
    return normal_quantile(*tail(bits, dtype))


def normal_quantile(upper: Array, v: Array) -> Array:
    """The point with the normal mass v above it if `upper`, else below; v is in [2^-66, 1/2]."""
    square = -log(2 * v)
    terms = by_precision(v.dtype, coefficients.NORMAL_QUANTILE_32, coefficients.NORMAL_QUANTILE_64)
    size = square * rational(terms, jnp.sqrt(square))
    return jnp.where(upper, size, -size)


def circular(bits: Bits, quarter_turns: Array | int, dtype: DType) -> Array:
    """cos(2 pi U - quarter_turns pi / 2), with full relative precision at its zeros."""
    # A quarter turn is 2^30 in the high word. Cosine is even, so fold the angle into [0, 1/2];
    # then measure it from the zero at 1/4, by adding 3/4 of a turn and folding again.
    turned = bits.high - (jnp.asarray(quarter_turns, np.uint32) << 30)
    _, half_turn = _reflected(Bits(turned, bits.low))
    beyond, from_zero = _reflected(Bits(half_turn.high + np.uint32(3 << 30), half_turn.low))
    size = quarter_sine(4 * _fraction(from_zero, dtype))
    return jnp.where(beyond, size, -size)


def box_muller(
    radius: Bits, angle: Bits, sides: Sequence[Array | int], dtype: DType
) -> list[Array]:
    """Independent normals: R cos of the angle on side 0, and R sin on side 1."""
    size = reused(jnp.sqrt(2 * exponential(radius, dtype)))
    return [size * circular(angle, side, dtype) for side in sides]


def below(bits: Bits, p: Array) -> Array:
    """Whether U < p, comparing all 64 bits, for p in [0, 1]."""
    scaled = p * 2.0**32
    whole = jnp.floor(scaled)
    high, low = whole.astype(np.uint32), ((scaled - whole) * 2.0**32).astype(np.uint32)
    return (p >= 1) | (bits.high < high) | ((bits.high == high) & (bits.low < low))


def cauchy_quantile(upper: Array, v: Array) -> Array:
    size = quarter_sine(1 - 2 * v) / quarter_sine(2 * v)
    return jnp.where(upper, size, -size)
