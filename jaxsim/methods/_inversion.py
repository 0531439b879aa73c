"""Inverse transform sampling, and inverting a CDF by bisection."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from .._algorithms.inversion import Quantiles, invert, uniform_and_rest
from .._arguments.arrays import as_float
from .._arguments.domains import PROBABILITY, require_ordered
from .._arguments.dtypes import as_dtype, working_dtype
from .._arguments.failures import cast_or_fail, fail_unless
from .._arguments.keys import as_key
from .._arguments.shapes import widened
from .._backend.modes import namespace, standard_promotion, varying_like
from .._distribution.base import Distribution
from .._distribution.convert import as_method, as_quantiles, batch_shape
from .._engine.user_functions import compiled, elementwise
from .._math.gradients import with_derivative_of
from .._math.ordinals import least_float
from .._types import Array, ArrayLike, DType, Elementwise, Numbers, Shape, ShapeLike, Sharding

# These tell an atom of a CDF from a step that its rounding makes. The tests of atoms and of
# gradients in tests/methods/test_inversion.py hold them in place.
#: A probe is this share of the distance over which the density gives one step. Eight of them on a
#: side then span more than one step.
_PROBE_WIDTH = 0.15
#: A probe is rough if the density mispredicts its rise by more than one in this many of the step.
_MISFIT_SHARE = 32
#: Rounding makes at least this many probes rough on each side.
_LEAST_ROUGH = 2
#: A step is an atom anyway if it is higher than this, or if its reach is this share of x.
_LARGEST_ROUNDING = 0.01


def _transform(key: Array, functions: Quantiles, *, shape: Shape, dtype: DType) -> Array:
    floating = dtype is not None and jnp.issubdtype(dtype, jnp.floating)
    precision = working_dtype(dtype) if floating else as_dtype(None)
    x = invert(functions, *uniform_and_rest(key, shape, precision))
    return x if dtype is None else cast_or_fail(x, np.dtype(dtype))


def inverse_transform(
    key: Array,
    quantile: Elementwise | Distribution,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    isf: Elementwise | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw quantile(U) for U uniform on (0, 1). One key gives the same U to every distribution.

    Args:
        key: a PRNG key.
        quantile: a distribution; or a function, which is applied to the whole array of uniforms.
        shape: the shape of the draws.
        dtype: the type of the draws; by default whatever `quantile` returns.
        isf: the inverse survival function, v -> quantile(1 - v). U reaches down to 2^-65, but a
            float32 only reaches up to 1 - 2^-24; with `isf` the upper tail is as long.
        out_sharding: where the draws live, on several devices.

    Returns:
        Draws of shape `shape` and type `dtype`.

    >>> waits = methods.inverse_transform(key, lambda u: -jnp.log1p(-u), (4,))
    >>> print(waits)
    [0.54 0.92 0.24 1.63]
    """
    functions = as_quantiles(quantile, isf)
    shape = widened(shape, quantile=batch_shape(quantile))
    dtype = None if dtype is None else as_dtype(dtype, kinds="float or integer or bool")
    return compiled(
        _transform, out_sharding, shape, as_key(key), functions, shape=shape, dtype=dtype
    )


def _bisect(cdf: Elementwise, low: Array, high: Array, u: Array) -> tuple[Array, Array]:
    """The least float in [low, high] with cdf >= u, and the float before it."""

    def is_reached(x: Array) -> Array:
        level = cdf(x)
        # A CDF that overflows to NaN far out is taken to be 0 on the left and 1 on the right.
        return jnp.where(jnp.isnan(level), x > 0, level >= u)

    return least_float(is_reached, low, high, u)


def _is_atom(cdf: Elementwise, x: Array, rise: Array, density: Array) -> Array:
    """Whether a step of the CDF is an atom, and not its rounding, which has like steps around it.

    Look at the eight short intervals on each side over which the density would give such a rise.
    Beside an atom, it predicts their rises well, on one side at least.
    """
    reach = rise / density
    width = jnp.maximum(_PROBE_WIDTH * reach, 2 * np.finfo(x.dtype).eps * jnp.abs(x))

    def is_rough(i: Array) -> Array:
        left, right = x + i * width, x + (i + 1) * width
        derivative = jax.jvp(cdf, (left / 2 + right / 2,), (jnp.ones_like(x),))[1]
        return jnp.abs(cdf(right) - cdf(left) - derivative * (right - left)) > rise / _MISFIT_SHARE

    def count(rough: Array, i: Array) -> tuple[Array, None]:
        return rough + lax.stop_gradient(jnp.stack([is_rough(i), is_rough(-1 - i)])), None

    none = varying_like(jnp.zeros((2, *x.shape), np.int32), x, rise)
    rough, _ = lax.scan(count, none, jnp.arange(1, 9, dtype=x.dtype))
    is_small = (rise < _LARGEST_ROUNDING) & (
        reach < _LARGEST_ROUNDING * jnp.abs(x) + np.finfo(x.dtype).eps ** 0.5
    )
    return ~(is_small & (rough >= _LEAST_ROUGH).all(axis=0))


@jax.jit
def _solve(cdf: Elementwise, low: Array, high: Array, u: Array) -> Array:
    cdf = jax.jit(functools.partial(elementwise, "cdf", cdf))
    with standard_promotion():
        shape = jnp.broadcast_shapes(low.shape, high.shape, jax.eval_shape(cdf, u).shape, u.shape)
        low = low.astype(u.dtype)
        high = high.astype(u.dtype)
        u = jnp.broadcast_to(u, shape)
        x, before = _bisect(cdf, *lax.stop_gradient((low, high, u)))
        level = lax.stop_gradient(cdf(x))
        valid = PROBABILITY.holds(u) & (low < high) & ~(jnp.isnan(level) & jnp.isfinite(x))
        eps = float(np.finfo(u.dtype).eps)
        valid &= ~(level < u - 64 * eps)  # The CDF never reaches u.

        point = jnp.where(jnp.isfinite(x), x, 0)
        density = lax.stop_gradient(jax.jvp(cdf, (point,), (jnp.ones_like(x),))[1])
        rise = level - lax.stop_gradient(cdf(jnp.where(jnp.isfinite(before), before, x)))
        is_step = rise > 4 * density * (x - before) + 16 * eps * level
        smooth = (density > 0) & ~(is_step & _is_atom(cdf, lax.stop_gradient(point), rise, density))
        smooth &= (low < x) & (x < high)

        def residual(y: Array) -> Array:
            """Zero at the root. At an atom the root stays put, or moves with the end it is on."""
            atom = jnp.where(x <= low, low, jnp.where(x >= high, high, point))
            inside = cdf(jnp.where(smooth, y, point)) - u
            return jnp.where(smooth, inside, y - jnp.where(jnp.isfinite(atom), atom, 0)).astype(
                y.dtype
            )

        root = lax.custom_root(
            residual, point, lambda _, y: y, lambda g, y: y / g(jnp.ones_like(y))
        )
        root = jnp.where(u == 0, low, jnp.where(jnp.isfinite(x), root, x))
        # Across a gap the quantile jumps, and a level that moves has no derivative to show it.
        is_before_gap = is_step & (density == 0) & (level < 1 - 64 * eps) & (x < high)
        jumps = fail_unless(
            ~is_before_gap, jnp.where(is_before_gap, cdf(lax.stop_gradient(point)), 0)
        )
        return fail_unless(valid, with_derivative_of(root + jumps.astype(root.dtype), root))


def _quantile(cdf: Elementwise, low: Numbers, high: Numbers, u: Numbers) -> Array:
    u = as_float("u", u)
    return _solve(cdf, low, high, PROBABILITY.read("quantile", "u", u, u.dtype))


def invert_cdf(
    cdf: Elementwise | Distribution, low: ArrayLike = -np.inf, high: ArrayLike = np.inf
) -> Elementwise:
    """Invert a CDF: return the function u -> the least x in [low, high] with cdf(x) >= u.

    It bisects the floats themselves, so it is exact for the CDF as computed, flat stretches and
    jumps included, at 32 evaluations in float32 and 64 in float64. It is NaN where the CDF never
    reaches u. It can be traced, and has the implicit gradient in u and in whatever `cdf` closes
    over. An atom inside the interval is taken not to move; if a gap follows it and `cdf` depends on
    the parameter, as for a discrete distribution, the gradient is NaN.

    Args:
        cdf: elementwise and non-decreasing, written with JAX; or a distribution.
        low: the lower end of the search, which may be -inf.
        high: the upper end, which may be inf.

    Returns:
        An elementwise quantile function, to call or to pass to `inverse_transform`.

    >>> quantile = methods.invert_cdf(lambda x: x**2, 0.0, 1.0)
    >>> print(quantile(0.25))
    0.5
    """
    low, high = as_float("low", low), as_float("high", high)
    low = namespace(low, high).where(require_ordered("invert_cdf", low, high), low, np.nan)
    return Partial(_quantile, as_method("cdf", cdf, "cdf"), low, high)
