"""Any law restricted to an interval, by inversion."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from .. import stats
from .._algorithms.inversion import invert, uniform_and_rest
from .._arguments.checks import require
from .._arguments.domains import NOT_NAN, require_ordered
from .._arguments.dtypes import as_dtype
from .._arguments.keys import as_key
from .._arguments.marks import spoil
from .._arguments.options import as_function
from .._arguments.shapes import widened
from .._engine.composite import compiled
from .._engine.loops import iterate
from .._math.gradients import with_derivative_of
from .._math.modes import lenient
from .._types import Array, ArrayLike, Elementwise, Numbers, Shape, ShapeLike, Sharding

#: A draw that rounding puts outside is tried again from further in, by up to this many steps.
_INWARD_STEPS = 7


class _Levels(NamedTuple):
    """The law's mass below the interval, in it and above it."""

    below: Array
    mass: Array
    above: Array
    #: The larger of the two numbers whose difference is `mass`.
    scale: Array


def _at_ends(function: Elementwise, low: Array, high: Array, rising: bool) -> list[Array]:
    """A CDF or a survival function at both ends, in one call, and never at infinity."""
    ends = jnp.stack(jnp.broadcast_arrays(low, high))
    finite = jnp.isfinite(ends)
    stand_in = jnp.where(finite[::-1], lax.stop_gradient(ends[::-1]), 1)
    levels = jax.vmap(function)(jnp.where(finite, ends, stand_in)).astype(low.dtype)
    return [jnp.where(jnp.isinf(ends[i]), (ends[i] > 0) == rising, levels[i]) for i in (0, 1)]


@jax.jit
def _levels(cdf: Elementwise, sf: Elementwise | None, low: Array, high: Array) -> _Levels:
    with lenient():
        first, last = _at_ends(cdf, low, high, rising=True)
        if sf is None:
            return _Levels(first, last - first, 1 - last, last)
        start, end = _at_ends(sf, low, high, rising=False)
        upper = start < last
        mass = jnp.where(upper, start - end, last - first)
        return _Levels(first, mass, end, jnp.minimum(start, last))


def _is_resolved(mass: Numbers, scale: Numbers) -> Numbers:
    """Whether at least a thousand floats lie between the two levels."""
    info = np.finfo(mass.dtype)
    return (mass >= 1024 * float(info.eps) * scale) & (mass >= 1024 * float(info.tiny))


class _Try(NamedTuple):
    x: Array
    #: How far the uniform was kept from 0 and from 1.
    margin: Array
    is_outside: Array


def _draw(
    key: Array,
    quantile: Elementwise,
    isf: Elementwise | None,
    low: Array,
    high: Array,
    levels: _Levels,
    *,
    shape: Shape,
) -> Array:
    uniforms, eps = uniform_and_rest(key, shape, low.dtype), float(np.finfo(low.dtype).eps)
    valid = jnp.broadcast_to((low < high) & _is_resolved(levels.mass, levels.scale), shape)

    def at(margin: Array) -> Array:
        u, rest = (jnp.clip(x, margin, 1 - margin) for x in uniforms)
        level = levels.below + levels.mass * u
        # The level must stay above cdf(low), or rounding would return an atom at `low`.
        level += lax.stop_gradient(jnp.maximum(levels.below * (1 + eps) - level, 0))
        return invert(quantile, isf, level, levels.above + levels.mass * rest)

    def attempt(t: Array, _: _Try) -> _Try:
        """A quantile function and a CDF round differently, so an atom just outside can come up."""
        margin = jnp.where(t == 0, 0, eps ** (1 - t / _INWARD_STEPS) / 4).astype(low.dtype)
        x = at(margin)
        return _Try(x, jnp.broadcast_to(margin, shape), valid & ((x <= low) | (x > high)))

    zero, like = jnp.zeros(shape, low.dtype), jax.eval_shape(at, low.dtype.type(0))
    start = _Try(jnp.zeros(like.shape, like.dtype), zero, jnp.ones(shape, bool))
    x, margin, is_outside = lax.stop_gradient(
        iterate(attempt, start, lambda last: last.is_outside, _INWARD_STEPS + 1, like=(key, levels))
    )
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return spoil(valid & ~is_outside, x)
    # What is still outside belongs to an interval a few floats wide.
    least, most = lax.stop_gradient((low, high))
    x = jnp.clip(x, jnp.nextafter(least, most), most).astype(x.dtype)
    return spoil(valid, with_derivative_of(at(margin), x))


def _apply(name: str, law: stats.Frozen, x: Array) -> Array:
    return getattr(law, name)(x)


_METHODS = [functools.partial(_apply, name) for name in ("cdf", "ppf", "sf", "isf")]


def _read_functions(cdf: Any, quantile: Any, sf: Any, isf: Any) -> list[Any]:
    if isinstance(cdf, stats.Frozen):
        if not (quantile is sf is isf is None):
            raise TypeError(
                "truncated: a law of jaxsim.stats brings its own quantile, sf and isf. Name the "
                "bounds, as in truncated(key, law, low=0, high=1)."
            )
        return [Partial(method, cdf) for method in _METHODS]
    if (sf is None) != (isf is None):
        raise TypeError("truncated: sf and isf only work together. Pass both, or neither.")
    upper = [None, None] if sf is None else [as_function("sf", sf), as_function("isf", isf)]
    return [as_function("cdf", cdf), as_function("quantile", quantile), *upper]


def truncated(
    key: Array,
    cdf: Elementwise | stats.Frozen,
    quantile: Elementwise | None = None,
    low: ArrayLike = -np.inf,
    high: ArrayLike = np.inf,
    shape: ShapeLike = (),
    *,
    sf: Elementwise | None = None,
    isf: Elementwise | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from a continuous or discrete law given low < x <= high, by inversion.

    The interval's mass is a difference of two values of `cdf` or of `sf`, whichever are smaller.
    It must be at least 1,024 units in the last place of those, and 1,024 times the smallest
    float. Draws of a continuous law are differentiable in the bounds and in its parameters.

    Args:
        cdf: the CDF; or a law such as `stats.gamma(2.0)`, which stands for all four functions.
        low, high: with low < high, possibly infinite; they broadcast against `shape`.
        sf, isf: 1 - cdf and its inverse. Without them, the far upper tail is refused.

    >>> x = compose.truncated(key, stats.gamma(2.0), low=30, high=40, shape=(10_000,))
    >>> round(float(x.mean()), 1)
    31.0
    """
    cdf, quantile, sf, isf = _read_functions(cdf, quantile, sf, isf)
    low, high = (
        NOT_NAN.read("truncated", *x, as_dtype(None)) for x in (("low", low), ("high", high))
    )
    widened(shape, low=low.shape, high=high.shape)
    require_ordered("truncated", low, high)
    levels = _levels(cdf, sf, low, high)
    remedy = "Pass sf and isf for the upper tail" if sf is None else "Widen the interval"
    message = (
        "truncated: the interval's mass is too small to resolve: it is {}, in a tail of {}. "
        f"{remedy}, or use float64."
    )
    require(_is_resolved, message, levels.mass, levels.scale)
    shape = widened(shape, low=low.shape, high=high.shape, cdf=levels.mass.shape)
    arguments = as_key(key), quantile, isf, low, high, levels
    return compiled(_draw, out_sharding, shape, *arguments, shape=shape)
