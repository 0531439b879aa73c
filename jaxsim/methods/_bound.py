"""Finding the constant of a rejection sampler numerically."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.checks import require
from .._arguments.domains import NOT_NAN, require_ordered
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._distribution.base import Distribution
from .._distribution.convert import as_log_density
from .._engine.user_functions import elementwise
from .._types import Array, ArrayLike, Elementwise

_POINTS, _PEAKS = 1 << 16, 32
#: The grid is even in asinh(x), and stops here on an infinite side: at about 5e12.
_REACH = 30.0


@jax.jit
def _supremum(log_target: Elementwise, log_proposal: Elementwise, low: Array, high: Array) -> Array:
    eps = float(np.finfo(low.dtype).eps)

    def ratio(x: Array) -> tuple[Array, Array]:
        """The log ratio less what rounding could have added to it, and the log ratio."""
        above = elementwise("log_target", log_target, x)
        below = elementwise("log_proposal", log_proposal, x)
        value = jnp.where(above > -np.inf, above - below, -np.inf)
        value = jnp.where(jnp.isnan(value), -np.inf, value)
        noise = 4 * eps * (jnp.abs(above) + jnp.abs(below))
        return jnp.where(jnp.isfinite(value), value - noise, value), value

    anchor = jnp.clip(0, low, high)
    first, last = (jnp.clip(jnp.arcsinh(end - anchor), -_REACH, _REACH) for end in (low, high))
    warped = jnp.linspace(first, last, _POINTS)
    grid = jnp.clip(anchor + jnp.sinh(warped), low, high)
    ends = [jnp.where(jnp.isfinite(end), end, grid[i]) for i, end in ((0, low), (-1, high))]
    grid = grid.at[0].set(ends[0]).at[-1].set(ends[1])
    score = ratio(grid)[0]
    outer = ((warped > 0.7 * _REACH) & jnp.isinf(high)) | (
        (warped < -0.7 * _REACH) & jnp.isinf(low)
    )
    growing = jnp.where(outer, score, -np.inf).max() > jnp.where(outer, -np.inf, score).max() + 0.01

    padded = jnp.pad(score, 1, constant_values=-np.inf)
    peaks = lax.top_k(
        jnp.where((score >= padded[:-2]) & (score >= padded[2:]), score, -np.inf), _PEAKS
    )[1]
    left = grid[jnp.maximum(peaks - 1, 0)]
    right = grid[jnp.minimum(peaks + 1, _POINTS - 1)]
    best = jnp.full((), -np.inf, low.dtype)
    for _ in range(4):
        points = jnp.linspace(left, right, 129, axis=1)
        score, value = (x.reshape(points.shape) for x in ratio(points.ravel()))
        best = jnp.maximum(best, value.ravel()[score.argmax()])
        middle = jnp.take_along_axis(points, score.argmax(axis=1)[:, None], 1)[:, 0]
        step = (right - left) / 128
        left = jnp.maximum(middle - step, left)
        right = jnp.minimum(middle + step, right)
    return jnp.where(growing, np.inf, best)


def log_bound(
    log_target: Elementwise | Distribution,
    log_proposal: Elementwise | Distribution,
    low: ArrayLike,
    high: ArrayLike,
) -> Array:
    """Find the largest log_target - log_proposal on [low, high], which is log c for `rejection`.

    It searches a grid of 65,536 points and refines the 32 highest peaks, so a narrower peak can be
    missed; `rejection` then reports `bound_exceeded`. An unbounded ratio raises.

    Args:
        log_target, log_proposal: elementwise, written with JAX.
        low, high: scalars with low < high; either may be infinite.

    Returns:
        A float scalar.

    Raises:
        ValueError: if the ratio is unbounded.

    >>> half_normal = lambda x: jnp.log(2 / jnp.pi) / 2 - x**2 / 2
    >>> log_c = methods.log_bound(half_normal, lambda x: -x, 0, jnp.inf)
    >>> print(f"{jnp.exp(log_c):.3f} trials a draw")
    1.315 trials a draw
    """
    low, high = (
        NOT_NAN.read("log_bound", *x, as_dtype(None)) for x in (("low", low), ("high", high))
    )
    if low.ndim or high.ndim:
        raise ValueError(f"low and high must be scalars, got {low} and {high}. Use jax.vmap.")
    ordered = require_ordered("log_bound", low, high)
    functions = (
        as_log_density("log_target", log_target),
        as_log_density("log_proposal", log_proposal),
    )
    bound = _supremum(*functions, low, high)
    message = (
        "log_bound: the log ratio of target to proposal has the supremum {}. Use a target with "
        "mass in the interval, and a proposal with tails and poles at least as heavy."
    )
    return fail_unless(ordered & require(lambda x: abs(x) < np.inf, message, bound), bound)
