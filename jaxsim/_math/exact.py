"""Sums and products that lose no digits."""

import functools
import itertools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import varying_like
from .._backend.target import target
from .._backend.workarounds import rounded
from .._types import Array, DType, Numbers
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


def quotient(a: Array, b: Array) -> Array:
    """Return a / b, rounded as a CPU rounds it, for a quotient that a comparison will decide by.

    A GPU multiplies by an approximate reciprocal, so that even s / s may be below 1. One step of
    Newton's method mends that, with a remainder that is exact because it is taken by `halves`.
    """
    rough = a / b
    if target().cpu or rough.dtype != np.float32:
        return rough
    a, b, fixed = lax.stop_gradient([x.astype(rough.dtype) for x in (a, b, rough)])
    remainder = a
    for x, y in itertools.product(halves(fixed), halves(b)):
        remainder = rounded(remainder - x * y)
    step = remainder / b
    # Near the ends of the floats the remainder overflows or underflows.
    is_sound = (abs(a) > 2.0**-100) & (abs(step) < abs(fixed) * 2.0**-20)
    return rough + jnp.where(is_sound, step, jnp.where((a == b) & (fixed > 0), 1 - fixed, 0))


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


def serial_cumsum(x: Numbers, dtype: DType = None) -> Numbers:
    """Return `cumsum` along the last axis, in one pass on a CPU, where XLA's own takes several."""
    dtype = dtype or x.dtype
    if not (isinstance(x, jax.Array) and target().cpu and x.ndim == 1):
        return x.cumsum(axis=-1, dtype=dtype)
    zero = varying_like(jnp.zeros((), dtype), x)
    return lax.scan(lambda total, term: (total + term.astype(dtype),) * 2, zero, x)[1]


def compensated_cumsum(x: Array) -> Array:
    """Return the running sums of a non-negative vector in float64, each to four roundings.

    What an addition loses is found exactly unless the term is larger than the total. Then the total
    doubles, so all such errors together are below two roundings of it. This needs x64.
    """

    def add(sums: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], Array]:
        term = term.astype(np.float64)
        total = sums[0] + term
        lost = sums[1] + (term - rounded(total - sums[0]))
        return (total, lost), total + lost

    zero = varying_like(jnp.zeros((), np.float64), x)
    return lax.scan(add, (zero, zero), x)[1]
