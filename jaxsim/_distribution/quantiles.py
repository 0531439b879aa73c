"""Quantiles of any distribution from its log tails, and the derivatives of a quantile."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.dtypes import is_kind
from .._arguments.failures import cast_or_fail, fail_unless
from .._backend.modes import standard_promotion
from .._math.gradients import finite, jvp_in, moving, no_gradient
from .._math.ordinals import least_float
from .._math.special import log_of_mass
from .._types import Array

if TYPE_CHECKING:
    from .base import Distribution


def by_bisection(law: "Distribution", below: Array, above: Array) -> Array:
    """Return the least x whose CDF reaches the level, with its derivatives."""
    fixed = lax.stop_gradient(law)
    ends = [jnp.broadcast_to(end, law._batch_shape()) for end in fixed.support()]
    x = search(fixed._log_tails, ends, law.is_discrete, *lax.stop_gradient((below, above)))
    return with_derivatives(law, below, above, x)


def as_draws_of(parent: "Distribution", law: "Distribution", below: Array, above: Array) -> Array:
    """Return quantiles of `law` in the type in which its parent draws, which may be an integer."""
    dtype = jax.eval_shape(parent.sample, jax.eval_shape(lambda: jax.random.key(0))).dtype
    if not is_kind(dtype, "integer"):
        return law._two_sided_quantile(below, above)
    return cast_or_fail(lax.stop_gradient(law)._two_sided_quantile(below, above), dtype)


def search(
    log_tails: Callable[[Array], tuple[Array, Array]],
    support: Sequence[Array],
    is_discrete: bool,
    below: Array,
    above: Array,
) -> Array:
    """Bisect the floats, comparing the logarithm of the smaller tail."""
    is_upper, goal = above < below, jnp.log(jnp.minimum(below, above))
    if is_discrete:  # A level within rounding of a jump has reached it.
        slack = 8 * np.finfo(goal.dtype).eps * (1 - goal)
        slack += jnp.where(is_upper & (1 - below == above), np.finfo(goal.dtype).eps / 4 / above, 0)
        goal += jnp.where(is_upper, slack, -slack)

    def is_reached(x: Array) -> Array:
        lower, upper = log_tails(x)
        reached = jnp.where(is_upper, upper <= goal, lower >= goal)
        return jnp.where(jnp.isnan(lower + upper), x > 0, reached)

    low, high = (end.astype(goal.dtype) for end in support)
    shape = jnp.broadcast_shapes(goal.shape, low.shape)
    x, _ = least_float(is_reached, low, high, jnp.broadcast_to(goal, shape))
    x = jnp.where(below == 0, low, jnp.where(above == 0, high, x))
    return jnp.where(low <= high, x, np.nan)


def with_derivatives(law: "Distribution", below: Array, above: Array, x: Array) -> Array:
    """Give the quantile x of this level its derivatives, in the level and in the parameters."""
    if law.is_discrete:
        return no_gradient("Quantiles of a discrete distribution", (law, below, x))[-1]
    leaves, tree = jax.tree.flatten(law)
    log_level = log_of_mass(jnp.where(above < below, above, below))
    return _at_level(
        tree, lax.stop_gradient(x), above < below, log_level, *map(jnp.asarray, leaves)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_level(tree: Any, x: Array, is_upper: Array, log_level: Array, *leaves: Array) -> Array:
    return x


@functools.partial(_at_level.defjvp, symbolic_zeros=True)
@standard_promotion()
def _keep_the_level(tree: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Move x so that log tail(x) - log level stays 0. That holds for derivatives of any order."""
    x, is_upper = _at_level(tree, *primals), primals[1]
    point = jnp.where(jnp.isfinite(x), x, 0)

    def miss(log_level: Array, *leaves: Array) -> Array:
        lower, upper = jax.tree.unflatten(tree, leaves)._log_tails(point)
        return jnp.where(is_upper, upper, lower) - log_level

    _, change = jvp_in(moving(tangents[2:]), miss, primals[2:], tangents[2:])
    law = jax.tree.unflatten(tree, primals[3:])
    lower, upper = law._log_tails(point)
    log_hazard = law._log_density(point) - jnp.where(is_upper, upper, lower)
    # A quantile that overflowed, or that rounded onto an end of the support, does not move.
    can_move = jnp.isfinite(x) & jnp.isfinite(log_hazard)
    reciprocal = jnp.where(can_move, finite(jnp.exp(-jnp.where(can_move, log_hazard, 0))), 0)
    reciprocal = fail_unless(~jnp.isnan(x), jnp.where(is_upper, reciprocal, -reciprocal))
    return x, (change * reciprocal).astype(x.dtype)
