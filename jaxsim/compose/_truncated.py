"""Any law restricted to an interval, by inversion."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from .. import stats
from .._algorithms.inversion import both_sides, invert, uniform_and_rest
from .._arguments.checks import require
from .._arguments.domains import ANY, NOT_NAN, require_ordered
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.options import as_function
from .._arguments.shapes import widened
from .._backend.modes import standard_promotion
from .._bits.stream import Stream
from .._engine.job import Trait
from .._engine.loops import any_in_batch, iterate
from .._engine.sampler import KernelSampler, kernel_sampler
from .._engine.user_functions import compiled
from .._math.gradients import with_derivative_of
from .._types import Array, ArrayLike, Elementwise, Numbers, Shape, ShapeLike, Sharding

#: The first and last values inside the interval are looked for at this many levels.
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
    placeholder = jnp.where(finite[::-1], lax.stop_gradient(ends[::-1]), 1)
    levels = jax.vmap(function)(jnp.where(finite, ends, placeholder)).astype(low.dtype)
    return [jnp.where(jnp.isinf(ends[i]), (ends[i] > 0) == rising, levels[i]) for i in (0, 1)]


@jax.jit
def _levels(cdf: Elementwise, sf: Elementwise | None, low: Array, high: Array) -> _Levels:
    with standard_promotion():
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
    is_outside: Array


def _inverted(
    uniforms: tuple[Array, Array],
    inverse: Callable[[Array, Array], Array],
    low: Array,
    high: Array,
    levels: _Levels,
    valid: Array,
) -> Array:
    """inverse(mass below, mass above), at a level between the interval's two."""
    eps = float(np.finfo(low.dtype).eps)

    def at(u: Array, rest: Array) -> Array:
        level = levels.below + levels.mass * u
        # The level must stay above cdf(low), or rounding would return an atom at `low`.
        level += lax.stop_gradient(jnp.maximum(levels.below * (1 + eps) - level, 0))
        return inverse(level, levels.above + levels.mass * rest)

    def inward(t: Array, _: _Try) -> _Try:
        margin = (eps ** (1 - t / _INWARD_STEPS) / 4).astype(low.dtype)
        near = jnp.stack([margin, 1 - margin])
        ends = jax.vmap(lambda *pair: at(*(jnp.broadcast_to(u, own) for u in pair)))(
            near, near[::-1]
        )
        return _Try(ends, valid & ((ends <= low) | (ends > high)))

    # A quantile function and a CDF round differently, so an atom just outside can come up. It
    # stands for the nearest value inside.
    x, own = at(*uniforms), jnp.broadcast_shapes(low.shape, high.shape, levels.mass.shape)
    is_needed = any_in_batch(valid & ((x <= low) | (x > high)))
    start = _Try(jnp.zeros((2, *own), x.dtype), jnp.broadcast_to(is_needed, (2, *own)))
    ends, _ = lax.stop_gradient(
        iterate(inward, start, lambda last: last.is_outside, _INWARD_STEPS + 1, like=x)
    )
    inside = jnp.where(x <= low, ends[0], jnp.where(x > high, ends[1], x))
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return fail_unless(valid & (inside > low) & (inside <= high), inside)
    # What is still outside belongs to an interval a few floats wide.
    least, most = lax.stop_gradient((low, high))
    inside = jnp.clip(inside, jnp.nextafter(least, most), most).astype(x.dtype)
    return fail_unless(jnp.broadcast_to(valid, x.shape), with_derivative_of(x, inside))


def _draw(key: Array, quantile: Elementwise, isf: Any, *bounds: Any, shape: Shape) -> Array:
    uniforms = uniform_and_rest(key, shape, bounds[0].dtype)
    return _inverted(uniforms, functools.partial(invert, quantile, isf), *bounds)


def _draw_frozen(stream: Stream, *leaves: Array, tree: Any) -> Array:
    frozen, *bounds = jax.tree.unflatten(tree, leaves)
    return _inverted(both_sides(stream), frozen._between, *bounds)


@functools.cache
def _frozen_sampler(leaves: int) -> KernelSampler:
    """The parameters of a law from `stats` are known, so the engine can draw it in chunks."""
    return kernel_sampler(
        "truncated", traits=Trait.LOOPS, relations=(), **{f"x{i}": ANY for i in range(leaves)}
    )(_draw_frozen)


def _apply(name: str, frozen: stats.Frozen, x: Array) -> Array:
    return getattr(frozen, name)(x)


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
    frozen = cdf if isinstance(cdf, stats.Frozen) else None
    cdf, quantile, sf, isf = _read_functions(cdf, quantile, sf, isf)
    low, high = (
        NOT_NAN.read("truncated", *x, as_dtype(None)) for x in (("low", low), ("high", high))
    )
    widened(shape, low=low.shape, high=high.shape)
    valid = require_ordered("truncated", low, high)
    levels = _levels(cdf, sf, low, high)
    remedy = "Pass sf and isf for the upper tail" if sf is None else "Widen the interval"
    message = (
        "truncated: the interval's mass is too small to resolve: it is {}, in a tail of {}. "
        f"{remedy}, or use float64."
    )
    valid = valid & require(_is_resolved, message, levels.mass, levels.scale)
    shape = widened(shape, low=low.shape, high=high.shape, cdf=levels.mass.shape)
    bounds = low, high, levels, valid
    if frozen is None:
        return compiled(
            _draw, out_sharding, shape, as_key(key), quantile, isf, *bounds, shape=shape
        )
    leaves, tree = jax.tree.flatten((frozen, *bounds))
    return _frozen_sampler(len(leaves))(
        key, *leaves, shape=shape, dtype=low.dtype, out_sharding=out_sharding, tree=tree
    )
