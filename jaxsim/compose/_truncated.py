"""Any law restricted to an interval, by inversion."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import stats
from .._algorithms.inversion import both_sides, invert, uniform_and_rest
from .._arguments.arrays import is_traced, within_reach
from .._arguments.checks import require
from .._arguments.domains import ANY, NOT_NAN, require_ordered
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.labels import aligned
from .._arguments.options import as_function
from .._arguments.shapes import widened
from .._backend.modes import standard_promotion
from .._bits.stream import Stream
from .._distribution.adapter import as_law
from .._distribution.base import Distribution
from .._distribution.calls import host_arrays_allowed
from .._distribution.convert import batch_shape
from .._engine import marks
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
        return _two_sided_levels(first, last, start, end)


def _two_sided_levels(first: Array, last: Array, start: Array, end: Array) -> _Levels:
    mass = jnp.where(start < last, start - end, last - first)
    return _Levels(first, mass, end, jnp.minimum(start, last))


@jax.jit
@standard_promotion()
def _levels_of(
    law: stats.Frozen, low: Array, high: Array, is_ordered: Array
) -> tuple[_Levels, Array]:
    """Return the masses below, in and above the interval, and a mask of where rounding spoils them.

    The masses of the whole line stand in for those that are spoilt.
    """
    shape = jnp.broadcast_shapes(low.shape, high.shape, law._batch_shape)
    below, above = law._tails(jnp.stack([jnp.broadcast_to(x, shape) for x in (low, high)]))
    levels = _two_sided_levels(*below.astype(low.dtype), *above.astype(low.dtype))
    is_hard = is_ordered & ~_is_resolved(levels.mass, levels.scale) & ~jnp.isnan(levels.mass)
    return jax.tree.map(functools.partial(jnp.where, is_hard), _Levels(0, 1, 0, 1), levels), is_hard  # type: ignore[arg-type]


def _is_resolved(mass: Numbers, scale: Numbers) -> Numbers:
    """Whether at least a thousand floats lie between the two levels."""
    info = np.finfo(mass.dtype)
    return (mass >= 1024 * float(info.eps) * scale) & (mass >= 1024 * float(info.tiny))


class _Try(NamedTuple):
    x: Array
    is_new: Array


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

    def is_outside(x: Array) -> Array:
        return valid & ((x <= low) | (x > high))

    def attempt(t: Array, last: Array) -> Array:
        """A quantile function and a CDF round differently, so an atom just outside can come up.

        It stands for the nearest value inside, which later attempts look for ever further in.
        """
        margin = (eps ** (1 - (t - 1) / _INWARD_STEPS) / 4).astype(low.dtype)
        near = (
            jnp.where(last <= low, *pair) for pair in ((margin, 1 - margin), (1 - margin, margin))
        )
        return lax.stop_gradient(
            at(*(jnp.where(t == 0, *pair) for pair in zip(uniforms, near, strict=True)))
        )

    def is_open(state: _Try) -> Array:
        return state.is_new | is_outside(state.x)

    # The loop draws too, so that the quantile function is compiled once. Unless a derivative is
    # asked for, this call is dead code.
    x = at(*uniforms)
    start = _Try(jnp.zeros_like(x), jnp.ones_like(x, bool))
    inside = iterate(
        lambda t, last: _Try(attempt(t, last.x), jnp.zeros_like(last.is_new)),
        start,
        is_open,
        _INWARD_STEPS + 2,
        like=x,
    ).x
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return fail_unless(valid & (inside > low) & (inside <= high), inside)
    # What is still outside belongs to an interval a few floats wide.
    least, most = lax.stop_gradient((low, high))
    inside = jnp.clip(inside, jnp.nextafter(least, most), most).astype(x.dtype)
    return fail_unless(jnp.broadcast_to(valid, x.shape), with_derivative_of(x, inside))


def _draw(key: Array, quantile: Elementwise, isf: Any, *bounds: Any, shape: Shape) -> Array:
    uniforms = uniform_and_rest(key, shape, bounds[0].dtype)
    return _inverted(uniforms, functools.partial(invert, (quantile, isf)), *bounds)


def _by_own_tails(uniforms: tuple[Array, Array], law: stats.Frozen, *bounds: Any) -> Array:
    return _inverted(uniforms, law._quantile, *bounds)


def _by_truncation(uniforms: tuple[Array, Array], law: Any) -> Array:
    return law._hard_quantile(*uniforms)


@functools.cache
def _sampler_for(leaves: int) -> KernelSampler:
    def kernel(stream: Stream, *leaves: Array, inverse: Callable[..., Array], tree: Any) -> Array:
        return inverse(both_sides(stream), *jax.tree.unflatten(tree, leaves))

    domains: dict[str, Any] = {f"x{i}": ANY for i in range(leaves)}
    return kernel_sampler("truncated", traits=Trait.LOOPS, relations=(), **domains)(kernel)


def _in_chunks(key: Array, inverse: Callable[..., Array], *arguments: Any, **options: Any) -> Array:
    """Draw inverse(uniforms, *arguments). A family's parameters are known, so the engine can."""
    leaves, tree = jax.tree.flatten(arguments)
    return _sampler_for(len(leaves))(key, *leaves, inverse=inverse, tree=tree, **options)


def _from_family(
    key: Array, law: stats.Frozen, low: Array, high: Array, shape: Shape, out_sharding: Sharding
) -> Array:
    """Invert the family's own tails where they resolve the interval, and else use `stats.truncate`.

    The first way is kept for its released values. Both read the same uniforms.
    """
    is_ordered = require_ordered("truncated", low, high)
    with host_arrays_allowed():
        levels, is_hard = _levels_of(law, low, high, is_ordered)
    options = {"shape": shape, "dtype": low.dtype, "out_sharding": out_sharding}
    if not is_traced(is_hard) and is_hard.size and within_reach(is_hard).all():
        return _in_chunks(key, _by_truncation, stats.truncate(law, low, high), **options)
    with standard_promotion():
        bounds = jnp.where(is_hard, -np.inf, low), jnp.where(is_hard, np.inf, high)
        valid = is_ordered & (levels.mass > 0)
    x = _in_chunks(key, _by_own_tails, law, *bounds, levels, valid, **options)
    if not is_traced(is_hard) and not within_reach(is_hard).any():
        return x
    arguments = jax.random.clone(as_key(key)), stats.truncate(law, low, high), is_hard, x
    return compiled(_with_hard_ones, out_sharding, shape, *arguments)


def _with_hard_ones(key: Array, law: Distribution, is_hard: Array, x: Array) -> Array:
    def mended() -> Array:
        hard = _in_chunks(key, _by_truncation, law, shape=x.shape, dtype=x.dtype)
        return jnp.where(is_hard, hard, x)

    return lax.cond(any_in_batch(is_hard), mended, lambda: x)


def truncated(
    key: Array,
    cdf: Elementwise | Distribution,
    quantile: Elementwise | None = None,
    low: ArrayLike = -np.inf,
    high: ArrayLike = np.inf,
    shape: ShapeLike = (),
    *,
    sf: Elementwise | None = None,
    isf: Elementwise | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from a continuous or discrete distribution given low < x <= high, by inversion.

    For a distribution, use `stats.truncate`. This function also takes a plain CDF and its inverse.

    With a distribution, the interval may be as narrow and as far out as the float type can express.
    With plain functions, its mass is a difference of two values of `cdf` or of `sf`, whichever are
    smaller. That difference must be at least 1,024 units in the last place of those values, and
    1,024 times the smallest float. Otherwise the call is refused.

    Args:
        key: a PRNG key.
        cdf: a distribution such as `stats.gamma(2.0)`; or a CDF, with `quantile`.
        quantile: the inverse of a CDF that is given as a function.
        low, high: with low < high, possibly infinite. They broadcast against `shape`.
        shape: the shape of the draws.
        sf, isf: 1 - cdf and its inverse. Without them, a function's far upper tail is refused.
        out_sharding: where the draws live.

    Returns:
        Draws in the type of the quantiles, which is a float for a family of `stats`. Continuous
        ones are differentiable in the bounds and in the parameters.

    >>> waits = compose.truncated(key, stats.gamma(2.0), low=120, high=200, shape=(1000,))
    >>> print(f"{waits.mean():.0f}")
    121
    """
    labels = as_law(cdf)._labels if isinstance(cdf, Distribution) else None
    low, high = (
        NOT_NAN.read("truncated", name, aligned(name, x, labels), as_dtype(None))
        for name, x in (("low", low), ("high", high))
    )
    shape = widened(shape, low=low.shape, high=high.shape, cdf=batch_shape(cdf))
    if isinstance(cdf, Distribution):
        if not (quantile is sf is isf is None):
            raise TypeError(
                "truncated: a distribution brings its own quantile, sf and isf. Name the bounds, "
                "as in truncated(key, law, low=0, high=1)."
            )
        if isinstance(cdf, stats.Frozen):
            if cdf.is_discrete and marks.wanted():
                opened = marks.opening(key)
                x = _from_family(key, *lax.stop_gradient((cdf, low, high)), shape, out_sharding)
                return marks.marked(
                    x, marks.Score(stats.truncate(cdf, low, high).logpmf(x)), opened
                )
            return _from_family(key, cdf, low, high, shape, out_sharding)
        return stats.truncate(cdf, low, high).sample(key, shape, out_sharding=out_sharding)
    cdf, quantile = as_function("cdf", cdf), as_function("quantile", quantile)
    if (sf is None) != (isf is None):
        raise TypeError("truncated: sf and isf only work together. Pass both, or neither.")
    if sf is not None:
        sf, isf = as_function("sf", sf), as_function("isf", isf)
    valid = require_ordered("truncated", low, high)
    levels = _levels(cdf, sf, low, high)
    remedy = "Pass sf and isf for the upper tail" if sf is None else "Widen the interval"
    message = (
        "truncated: the interval's mass is too small to resolve: it is {}, in a tail of {}. "
        f"{remedy}, use float64, or pass a jaxsim.stats.Distribution."
    )
    valid = valid & require(_is_resolved, message, levels.mass, levels.scale)
    shape = widened(shape, cdf=levels.mass.shape)
    arguments = as_key(key), quantile, isf, low, high, levels, valid
    return compiled(_draw, out_sharding, shape, *arguments, shape=shape)
