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

from .._backend.workarounds import opaque
from .._math import coefficients
from .._math.elementary import by_precision, quarter_sine, rational, raw_log
from .._types import Array, DType


class U64(NamedTuple):
    """A 64-bit unsigned integer as two uint32 words, which needs no x64.

    This module reads it as the uniform number (high + (low + 1/2) / 2^32) / 2^32.
    """

    high: Array
    low: Array


def shared_hash_bits(own: Array, other: Array) -> U64:
    """Return the 64 bits for one of two variates that share the two words of one hash.

    The variate's own word is the high one. The low word is its partner's, times an odd constant
    (2^32 over the golden ratio), so that the two are not close where their words are. See
    docs/derivations.md for what is uniform and what is independent.
    """
    return U64(own, other * np.uint32(0x9E3779B9))


def _fraction(bits: U64, dtype: DType) -> Array:
    low = bits.low.astype(dtype) * 2.0**-64 + 2.0**-65
    return bits.high.astype(dtype) * 2.0**-32 + low


def _reflected(bits: U64) -> tuple[Array, U64]:
    """Whether the number is above 1/2, and the bits of its distance from the nearer end."""
    # An arithmetic shift spreads the top bit, and complementing every bit turns U into 1 - U.
    signed = lax.bitcast_convert_type(bits.high, np.int32)
    flip = lax.bitcast_convert_type(signed >> 31, np.uint32)
    return signed < 0, U64(bits.high ^ flip, bits.low ^ flip)


def uniform(bits: U64, dtype: DType) -> Array:
    """A uniform on the open interval (0, 1), resolved down to 2^-65."""
    u, top = _fraction(bits, dtype), 1 - float(np.finfo(dtype).epsneg)
    return jnp.where(u < top, u, top)  # One instruction, where `minimum` also looks for NaN.


def tail(bits: U64, dtype: DType) -> tuple[Array, Array]:
    """A uniform U as (U > 1/2, min(U, 1 - U)), which resolves both ends down to 2^-65."""
    upper, nearer = _reflected(bits)
    return upper, _fraction(nearer, dtype)


def exponential(bits: U64, dtype: DType) -> Array:
    """-log(1 - U), from 2^-65 to 45.05."""
    upper, v = tail(bits, dtype)
    return -raw_log(jnp.where(upper, v, 1 - v), -v)


def normal(bits: U64, dtype: DType) -> Array:
    """The normal quantile of U, out to 9.15 in size."""
    return normal_quantile(*tail(bits, dtype))


def normal_quantile(upper: Array, v: Array) -> Array:
    """The point with the normal mass v above it if `upper`, else below; v is in [2^-66, 1/2]."""
    square = -raw_log(2 * v)
    terms = by_precision(v.dtype, coefficients.NORMAL_QUANTILE_32, coefficients.NORMAL_QUANTILE_64)
    size = square * rational(terms, jnp.sqrt(square))
    return jnp.where(upper, size, -size)


def circular(bits: U64, quarter_turns: Array | int, dtype: DType) -> Array:
    """cos(2 pi U - quarter_turns pi / 2), with full relative precision at its zeros."""
    # A quarter turn is 2^30 in the high word. Cosine is even, so fold the angle into [0, 1/2];
    # then measure it from the zero at 1/4, by adding 3/4 of a turn and folding again.
    turned = bits.high - (jnp.asarray(quarter_turns, np.uint32) << 30)
    _, half_turn = _reflected(U64(turned, bits.low))
    beyond, from_zero = _reflected(U64(half_turn.high + np.uint32(3 << 30), half_turn.low))
    size = quarter_sine(4 * _fraction(from_zero, dtype))
    return jnp.where(beyond, size, -size)


def box_muller(radius: U64, angle: U64, sides: Sequence[Array | int], dtype: DType) -> list[Array]:
    """Independent normals: R cos of the angle on side 0, and R sin on side 1."""
    size = opaque(jnp.sqrt(2 * exponential(radius, dtype)))
    return [size * circular(angle, side, dtype) for side in sides]


def below(bits: U64, p: Array) -> Array:
    """Whether U < p for p in [0, 1]: whether the bits, as an integer, are below floor(2^64 p)."""
    if p.ndim:
        # Converting floats to unsigned integers is slow, so subtract the bits from 2^64 p instead,
        # in pieces that a float32 holds. Each step is exact until its result has left [0, 1), and
        # rounding cannot bring it back.
        middle = (bits.high & 0xFF) << 16 | bits.low >> 16
        for width, piece in ((24, bits.high >> 8), (24, middle), (16, bits.low & 0xFFFF)):
            p = p * 2.0**width - piece.astype(np.int32).astype(p.dtype)
        return p >= 1
    scaled = p * 2.0**32
    whole = jnp.floor(scaled)
    high = whole.astype(np.uint32)
    low = ((scaled - whole) * 2.0**32).astype(np.uint32)
    return (p >= 1) | (bits.high < high) | ((bits.high == high) & (bits.low < low))


def cauchy_quantile(upper: Array, v: Array) -> Array:
    """Return the point with the Cauchy mass v above it if `upper`, else below it."""
    size = quarter_sine(1 - 2 * v) / quarter_sine(2 * v)
    return jnp.where(upper, size, -size)


def as_word(bits: U64, dtype: DType) -> Array:
    """Return one unsigned integer of `dtype` from a whole hash, as `jax.random.bits` does."""
    if np.dtype(dtype).itemsize == 8:
        return (bits.high.astype(np.uint64) << 32) | bits.low.astype(np.uint64)
    return (bits.high ^ bits.low).astype(dtype)
