"""Sums and products that lose no digits."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import varying_like
from .._backend.target import target
from .._backend.workarounds import rounded
from .._types import Array, Numbers
from .elementary import by_precision

_BLOCK = 16


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """a + b rounded, and exactly what the rounding left out (Knuth)."""
    # With a constant operand, XLA would regroup these sums as if nothing rounded.
    total = a + b
    added = rounded(rounded(total) - a)
    return total, rounded(a - rounded(total - added)) + rounded(b - added)


def compensated_add(total: Array, error: Array, term: Array) -> tuple[Array, Array]:
    """One step of Kahan's summation: the new total, and the error carried to the next step."""
    total, lost = two_sum(total, term + error)
    return total, lax.stop_gradient(jnp.where(jnp.isfinite(total), lost, 0))


def halves(x: Array) -> tuple[Array, Array]:
    """x as two floats of half the digits each, whose products are exact."""
    integer, spare = by_precision(x.dtype, (np.int32, 12), (np.int64, 27))
    high = lax.bitcast_convert_type(lax.bitcast_convert_type(x, integer) >> spare << spare, x.dtype)
    return high, x - high


def later_sums(x: Array) -> Array:
    """The sum of x[k:] for each k along the first axis, added in one order on every backend.

    Within a block of 16 the terms are added from the first; the sums of later blocks, found in
    the same way, come last. That order decides the values of `multinomial`.
    """
    count, rest = x.shape[0], [(0, 0)] * (x.ndim - 1)
    if count <= _BLOCK:
        padded = jnp.pad(x, [(0, count), *rest])
        return functools.reduce(operator.add, (padded[k : k + count] for k in range(count)), 0 * x)
    spare = -count % _BLOCK
    blocks = jnp.pad(x, [(0, spare), *rest]).reshape(-1, _BLOCK, *x.shape[1:]).swapaxes(0, 1)
    within = later_sums(blocks)
    beyond = jnp.pad(later_sums(within[0])[1:], [(0, 1), *rest])
    return (within + beyond[None]).swapaxes(0, 1).reshape(-1, *x.shape[1:])[:count]


def serial_cumsum(x: Numbers) -> Numbers:
    """Return `cumsum` along the last axis, in one pass on a CPU, where XLA's own takes several."""
    if not (isinstance(x, jax.Array) and target().cpu and x.ndim == 1):
        return x.cumsum(axis=-1, dtype=x.dtype)
    zero = varying_like(jnp.zeros((), x.dtype), x)
    return lax.scan(lambda total, term: (total + term,) * 2, zero, x)[1]
