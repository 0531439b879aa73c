"""Any law restricted to an interval, by inversion."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms.inversion import invert, uniform_and_rest
from .._arguments.checks import require
from .._arguments.domains import NOT_NAN, require_ordered
from .._arguments.dtypes import as_dtype
from .._arguments.keys import as_key
from .._arguments.marks import spoil
from .._arguments.options import as_function
from .._arguments.shapes import widened
from .._engine.composite import compiled
from .._math.modes import lenient
from .._types import Array, ArrayLike, Elementwise, Numbers, Shape, ShapeLike, Sharding


@jax.jit
def _levels(cdf: Elementwise, low: Array, high: Array) -> tuple[Array, Array]:
    """The CDF at both ends, in one call, and without evaluating it at infinity."""
    with lenient():
        ends = jnp.stack(jnp.broadcast_arrays(low, high))
        finite = jnp.isfinite(ends)
        stand_in = jnp.where(finite[::-1], lax.stop_gradient(ends[::-1]), 1)
        levels = jax.vmap(cdf)(jnp.where(finite, ends, stand_in)).astype(low.dtype)
        return tuple(jnp.where(jnp.isinf(ends[i]), ends[i] > 0, levels[i]) for i in (0, 1))  # type: ignore[return-value]


def _is_resolved(first: Numbers, last: Numbers) -> Numbers:
    """Whether at least a thousand floats lie between the two levels."""
    info = np.finfo(first.dtype)
    return (last - first >= 1024 * float(info.eps) * last) & (last >= float(info.tiny / info.eps))


def _draw(
    key: Array,
    quantile: Elementwise,
    low: Array,
    high: Array,
    first: Array,
    last: Array,
    *,
    shape: Shape,
) -> Array:
    u, rest = uniform_and_rest(key, shape, low.dtype)
    level = first + (last - first) * u
    # The level must stay above cdf(low), or rounding would return an atom at `low`.
    fixed = lax.stop_gradient(level)
    level = level + (
        jnp.maximum(fixed, lax.stop_gradient(first) * (1 + np.finfo(u.dtype).eps)) - fixed
    )
    x = invert(quantile, None, level, rest)
    if jnp.issubdtype(x.dtype, jnp.floating):
        x = jnp.where(x < low, low, jnp.where(x > high, high, x))
    return spoil(jnp.broadcast_to((low < high) & _is_resolved(first, last), shape), x)


def truncated(
    key: Array,
    cdf: Elementwise,
    quantile: Elementwise,
    low: ArrayLike,
    high: ArrayLike,
    shape: ShapeLike = (),
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from a law given low < x <= high, as quantile(U) for U between cdf(low) and cdf(high).

    A CDF near 1 has few digits left, so an interval far in the upper tail is refused: its mass
    must be at least 1,024 units in the last place of cdf(high). The lower tail has no such limit.

    Args:
        low, high: with low < high, possibly infinite; they broadcast against `shape`.

    >>> from jax.scipy.special import ndtr, ndtri
    >>> round(float(compose.truncated(key, ndtr, ndtri, -jnp.inf, -5.5, (10_000,)).mean()), 1)
    -5.7
    """
    low, high = (
        NOT_NAN.read("truncated", *x, as_dtype(None)) for x in (("low", low), ("high", high))
    )
    widened(shape, low=low.shape, high=high.shape)
    require_ordered("truncated", low, high)
    first, last = _levels(as_function("cdf", cdf), low, high)
    message = (
        "truncated: the interval's mass is too small for this CDF, which is {} and {} at its "
        "ends. Reflect the law so that the interval lies in the lower tail, or use float64."
    )
    require(_is_resolved, message, first, last)
    shape = widened(shape, low=low.shape, high=high.shape, cdf=first.shape)
    arguments = as_key(key), as_function("quantile", quantile), low, high, first, last
    return compiled(_draw, out_sharding, shape, *arguments, shape=shape)
