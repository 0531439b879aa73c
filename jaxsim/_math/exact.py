"""Sums and products that lose no digits."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, Numbers
from .elementary import by_precision


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b rounded, and exactly what the rounding left out (Knuth)."""
    total = a + b
    added = total - a
    return total, (a - (total - added)) + (b - added)


def high_product(a: Numbers, b: Numbers) -> Array:
    """The upper word of an unsigned product. In JAX 0.10, `lax.mulhi` fails under any mesh."""
    half = 4 * a.dtype.itemsize
    mask = a.dtype.type((1 << half) - 1)
    (a_high, a_low), (b_high, b_low) = ((x >> half, x & mask) for x in (a, b))
    middle = a_high * b_low + (a_low * b_low >> half)
    return a_high * b_high + (middle >> half) + (a_low * b_high + (middle & mask) >> half)


def compensated_add(total: Array, error: Array, term: Array) -> tuple[Array, Array]:
    """One step of Kahan's summation: the new total, and the error carried to the next step."""
    total, lost = two_sum(total, term + error)
    return total, lax.stop_gradient(jnp.where(jnp.isfinite(lost), lost, 0))


def halves(x: Array) -> tuple[Array, Array]:
    """x as two floats of half the digits each, whose products are exact."""
    integer, spare = by_precision(x.dtype, (np.int32, 12), (np.int64, 27))
    high = lax.bitcast_convert_type(lax.bitcast_convert_type(x, integer) >> spare << spare, x.dtype)
    return high, x - high
