"""Expectations under the user's sampler."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from .._arguments.arrays import as_float
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.options import as_function
from .._arguments.shapes import as_size
from .._backend.modes import standard_promotion
from .._bits.stream import threefry_key
from .._engine.keys import fold_in
from .._engine.tracking import tracked
from .._engine.user_functions import batch_axes
from .._types import Array, ArrayLike, PyTree, Sampler
from ._blocks import block_length, in_slots, rows_in_use
from ._estimate import Estimate
from ._mesh import as_mesh
from ._moments import Moments, of_terms, pooled


def _is_sound(point: PyTree, failed: PyTree) -> Array:
    """Whether one draw is no failure. Some NaN in an array may be padding, which f can skip."""
    sound = jnp.ones((), bool)
    for x, mask in zip(*map(jax.tree.leaves, (point, failed)), strict=True):
        sound &= ~mask.any()
        if x.size and jnp.issubdtype(x.dtype, jnp.inexact):
            sound &= ~jnp.isnan(x).all()
    return sound


@functools.partial(jax.jit, static_argnames=("n", "mesh"))
def _average(
    key: Array, f: Any, sampler: Sampler, log_weight: Any, *, n: int, mesh: Mesh | None
) -> tuple[Array, Array, Array]:
    key = threefry_key(key)
    point = jax.eval_shape(functools.partial(sampler, shape=()), key)
    length = min(block_length(point, jax.eval_shape(f, point)), n)
    axes = batch_axes(sampler, key, ())
    each = functools.partial(jax.vmap, in_axes=(axes,), axis_size=length)

    def block(number: Array, shared: Any) -> list[Moments]:
        key, f, sampler, log_weight = shared
        points, failed = tracked(lambda: sampler(fold_in(key, number), shape=(length,)))
        sound = jax.vmap(_is_sound, (axes, axes), axis_size=length)(points, failed)
        values = fail_unless(sound, each(functools.partial(values_of, f))(points))
        used = rows_in_use(number, length, n)
        if log_weight is None:
            return [of_terms(values, None, used)]
        logs = each(log_weight)(points).astype(values.dtype)
        if logs.ndim != 1:
            raise ValueError(
                f"log_weight must return one number for one point, got shape {logs.shape[1:]}. "
                "Sum over the point's axes."
            )
        return [of_terms(x, logs, used) for x in (values, jnp.ones_like(logs))]

    with standard_promotion():
        parts = in_slots(block, -(-n // length), (key, f, sampler, log_weight), mesh)
        terms, *weights = map(pooled, parts)
        spread = sum(w.squares / w.size / w.mean**2 for w in weights)
        return terms.value, terms.stderr, jnp.asarray(float(n) / (1 + spread), terms.mean.dtype)


def values_of(f: Callable[[Any], ArrayLike], point: PyTree) -> Array:
    return jnp.asarray(as_float("The values of f", f(point)))


def expectation(
    key: Array,
    f: Callable[[Any], ArrayLike],
    sampler: Sampler,
    n: int,
    *,
    log_weight: Callable[[Any], ArrayLike] | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate E f(X) from n draws of X, in memory that does not grow with n.

    The estimate is differentiable in whatever `f`, `sampler` and `log_weight` close over. That
    gradient is pathwise, so it needs an `f` that is continuous. One NaN from `f`, or one failed
    draw, makes the estimate NaN.

    Args:
        f: takes one draw, and returns a number or an array.
        n: from 2 to 2^40.
        log_weight: for importance sampling, the log of the ratio of the target's density to the
            sampler's at one draw. Both must be normalised. The weights are never formed on
            their own, so they may be beyond the range of a float.
        mesh: share the work out over these devices; the result is the same.

    >>> shifted = lambda key, shape: 6 + random.normal(key, shape)
    >>> tail = montecarlo.expectation(
    ...     key, lambda x: x > 6, shifted, 1_000_000, log_weight=lambda x: 18 - 6 * x
    ... )
    >>> f"{tail.value:.1e}"
    '9.9e-10'
    """
    n = as_size("n", n, 2, 1 << 40)
    weight = None if log_weight is None else as_function("log_weight", log_weight)
    functions = as_function("f", f), as_function("sampler", sampler), weight
    value, stderr, ess = _average(as_key(key), *functions, n=n, mesh=as_mesh(mesh))
    return Estimate(value, stderr, ess, n)
