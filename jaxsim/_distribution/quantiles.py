"""Quantiles of any law from its log tails, and the derivatives of a quantile."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from .._arguments.failures import fail_unless
from .._backend.modes import standard_promotion
from .._math.gradients import finite, jvp_in, moving, no_gradient
from .._math.ordinals import least_float
from .._math.special import log_of_mass
from .._types import Array, Numbers, PyTree, Sharding
from . import parts

if TYPE_CHECKING:
    from .law import ScalarLaw

#: Quantiles are computed this many at a time, since each may need a hundred temporaries.
_CHUNK = 1 << 14


def by_bisection(law: "ScalarLaw", below: Array, above: Array) -> Array:
    """Return the least x whose CDF reaches the level, with its derivatives."""
    fixed = lax.stop_gradient(law)
    ends = [jnp.broadcast_to(end, law._batch_shape) for end in fixed._bounds()]
    x = search(fixed._log_tails, ends, law.is_discrete, *lax.stop_gradient((below, above)))
    return with_derivatives(law, x, (below, above))


def in_chunks(law: "ScalarLaw", below: Array, above: Array, sharding: Sharding) -> Array:
    """Return the law's quantiles, in bounded memory unless they are spread over devices."""
    if sharding is not None:
        return law._quantile(below, above)
    shape = jnp.broadcast_shapes(below.shape, law._batch_shape)
    return parts.in_chunks(type(law)._quantile, shape, _CHUNK, law, below, above)


def jump_slack(below: Array, above: Array, relative: Numbers) -> Array:
    """Return by how much the smaller tail may fall short of a jump, and still have reached it.

    The tail of a discrete law is computed with rounding, of `relative` times eight units in the
    last place. An upper tail that was given as 1 - q has the rounding of q as well.
    """
    eps = float(np.finfo(below.dtype).eps)
    is_rounded = (above > 0) & (above < below) & (1 - below == above)
    return 8 * eps * relative * jnp.minimum(below, above) + jnp.where(is_rounded, eps / 4, 0)


def search(
    log_tails: Callable[[Array], tuple[Array, Array]],
    support: Sequence[Array],
    is_discrete: bool,
    below: Array,
    above: Array,
) -> Array:
    """Bisect the floats, comparing the logarithm of the smaller tail."""
    is_upper, goal = above < below, jnp.log(jnp.minimum(below, above))
    if is_discrete:  # The rounding of a logarithm grows with its size.
        slack = 8 * np.finfo(goal.dtype).eps * (1 - goal)
        slack += jnp.where(is_upper, jump_slack(below, above, 0) / above, 0)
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


def bound(function: Callable[..., PyTree], law: Any, *arrays: Array) -> Partial:
    """Return function(law, *arrays) as a pytree function of the arrays.

    Its leaves are all that it depends on, including what a user's code holds in a closure.
    """
    if not parts.has_closures(law):
        return Partial(function, law)
    closed, like = jax.make_jaxpr(lambda *x: function(law, *x), return_shape=True)(*arrays)

    def run(constants: Sequence[Array], *arrays: Array) -> PyTree:
        results = jax.core.eval_jaxpr(closed.jaxpr, constants, *arrays)
        return jax.tree.unflatten(jax.tree.structure(like), results)

    return Partial(run, closed.consts)


def with_late_derivative(value: PyTree, function: Partial, *arrays: Array) -> PyTree:
    """Give `value` the derivative of function(*arrays), which is traced only if that is wanted."""
    leaves, tree = jax.tree.flatten((function, arrays))
    return _late(tree, lax.stop_gradient(value), *map(jnp.asarray, leaves))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _late(tree: Any, value: PyTree, *leaves: Array) -> PyTree:
    return value


@functools.partial(_late.defjvp, symbolic_zeros=True)
@standard_promotion()
def _differentiate_late(tree: Any, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    def call(*leaves: Array) -> PyTree:
        function, arrays = jax.tree.unflatten(tree, leaves)
        return function(*arrays)

    return _late(tree, *primals), jvp_in(moving(tangents[1:]), call, primals[1:], tangents[1:])[1]


def _tails_and_density(law: "ScalarLaw", x: Array) -> tuple[Array, ...]:
    return (*law._log_tails(x), law._log_density(x))


def with_derivatives(law: "ScalarLaw", x: Array, level: tuple[Array, Array] | None = None) -> Array:
    """Give the quantile x its derivatives in the parameters, and in the level if one is given."""
    x = lax.stop_gradient(x)
    leaves, tree = jax.tree.flatten(bound(_tails_and_density, law, x))
    if law.is_discrete:
        return no_gradient("Quantiles of a discrete distribution", (leaves, level, x))[-1]
    if level is None:
        return _at_level(tree, x, None, jnp.zeros((), x.dtype), *map(jnp.asarray, leaves))
    below, above = level
    log_level = log_of_mass(jnp.where(above < below, above, below))
    return _at_level(tree, x, above < below, log_level, *map(jnp.asarray, leaves))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_level(tree: Any, x: Array, is_upper: Any, log_level: Array, *leaves: Array) -> Array:
    return x


@functools.partial(_at_level.defjvp, symbolic_zeros=True)
@standard_promotion()
def _keep_the_level(tree: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Move x so that log tail(x) - log level stays 0. That holds for derivatives of any order."""
    x, is_upper = _at_level(tree, *primals), primals[1]
    point = jnp.where(jnp.isfinite(x), x, 0)

    def miss(log_level: Array, *leaves: Array) -> tuple[Array, ...]:
        lower, upper, log_density = jax.tree.unflatten(tree, leaves)(point)
        side = upper < lower if is_upper is None else is_upper
        own = jnp.where(side, upper, lower)
        return own - log_level, log_density - own, side

    (_, log_hazard, side), (change, *_) = jvp_in(
        moving(tangents[2:]), miss, primals[2:], tangents[2:]
    )
    # A quantile that overflowed, or that rounded onto an end of the support, does not move.
    can_move = jnp.isfinite(x) & jnp.isfinite(log_hazard)
    reciprocal = jnp.where(can_move, finite(jnp.exp(-jnp.where(can_move, log_hazard, 0))), 0)
    reciprocal = fail_unless(~jnp.isnan(x), jnp.where(side, reciprocal, -reciprocal))
    return x, (change * reciprocal).astype(x.dtype)
