"""Expectations under the user's sampler."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.tree_util import Partial

from .._arguments.arrays import as_float
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.options import as_function, as_option
from .._arguments.shapes import as_size
from .._backend.modes import standard_promotion
from .._bits.stream import threefry_key
from .._distribution.base import Distribution, scalar_law
from .._distribution.convert import as_distribution, as_log_density, batch_shape
from .._engine.keys import fold_in
from .._engine.tracking import tracked
from .._engine.user_functions import batch_axes
from .._types import Array, ArrayLike, Elementwise, PyTree, Sampler, Shape
from ._blocks import block_length, rows_in_use
from ._designs import Designs
from ._estimate import Estimate
from ._mesh import as_mesh
from ._moments import Moments, of_terms


def _is_sound(point: PyTree, failed: PyTree) -> Array:
    """Whether one draw is no failure. Some NaN in an array may be padding, which f can skip."""
    sound = jnp.ones((), bool)
    for x, mask in zip(*map(jax.tree.leaves, (point, failed)), strict=True):
        sound &= ~mask.any()
        if x.size and jnp.issubdtype(x.dtype, jnp.inexact):
            sound &= ~jnp.isnan(x).all()
    return sound


def _draw_vectors(law: Distribution, key: Array, shape: Shape) -> Array:
    """Draw so that one point has an independent component for each of the law's parameters."""
    return law.sample(key, (*shape, *batch_shape(law)))


def _log_ratio(target: Elementwise, proposal: Elementwise, x: Array) -> Array:
    return (target(x) - proposal(x)).sum()


@functools.partial(jax.jit, static_argnames=("n", "method", "mesh"))
def _average(
    key: Array, f: Any, source: Any, log_weight: Any, *, n: int, method: str, mesh: Mesh | None
) -> Estimate:
    def sampler_of(source: Any) -> Sampler:
        return (
            functools.partial(_draw_vectors, source) if isinstance(source, Distribution) else source
        )

    key = threefry_key(key)
    point = jax.eval_shape(functools.partial(sampler_of(source), shape=()), key)
    designs = Designs.of(method, n, block_length(point, jax.eval_shape(f, point)))
    length, axes = designs.length, batch_axes(sampler_of(source), key, ())
    each = functools.partial(jax.vmap, in_axes=(axes,), axis_size=length)

    def draw(key: Array, source: Any, number: Array) -> PyTree:
        if method == "plain":
            return sampler_of(source)(fold_in(key, number), shape=(length,))
        u = designs.unit_points(key, number, jnp.zeros(point.shape, as_dtype(None)))
        return scalar_law(source, "quantiles")._draws_at(u, 1 - u)

    def block(number: Array, shared: Any) -> list[Moments]:
        key, f, source, log_weight = shared
        points, failed = tracked(functools.partial(draw, key, source, number))
        sound = jax.vmap(_is_sound, (axes, axes), axis_size=length)(points, failed)
        values = fail_unless(sound, each(functools.partial(values_of, f))(points))
        used = rows_in_use(number, length, designs.n)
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
        terms, *weights = designs.averaged(block, (key, f, source, log_weight), mesh)
        spread = sum(w.squares / w.size / w.mean**2 for w in weights)
        ess = jnp.asarray(float(designs.n) / (1 + spread), terms.mean.dtype)
        return designs.estimate(terms, ess, designs.n)


def values_of(f: Callable[[Any], ArrayLike], point: PyTree) -> Array:
    return jnp.asarray(as_float("The values of f", f(point)))


def expectation(
    key: Array,
    f: Callable[[Any], ArrayLike],
    sampler: Sampler | Distribution,
    n: int,
    *,
    method: Literal["plain", "sobol"] = "plain",
    proposal: Distribution | None = None,
    log_weight: Callable[[Any], ArrayLike] | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate E f(X) from n draws of X, in memory that does not grow with n.

    The estimate is differentiable in whatever `f`, `sampler` and `log_weight` close over. That
    gradient is pathwise, so it needs an `f` that is continuous. One NaN from `f`, or one failed
    draw, makes the estimate NaN.

    Args:
        key: a PRNG key.
        f: takes one draw, and returns a number or an array.
        sampler: a distribution, or a function that is called as `sampler(key, shape=shape)`.
        n: from 2 to 2^40, or to 2^35 for "sobol".
        method: "plain" takes independent draws. "sobol" takes the quantiles of scrambled Sobol
            points, which is far more accurate for a smooth f. It needs a distribution.
        proposal: a distribution to draw from instead, for importance sampling. The likelihood ratio
            comes from the two densities, so `sampler` must be a distribution too.
        log_weight: for importance sampling, the log of the ratio of the target's density to the
            sampler's at one draw. Both must be normalised. The weights are never formed on their
            own, so they may be beyond the range of a float.
        mesh: share the work out over these devices; the result is the same.

    Returns:
        An `Estimate`, whose `value` and `stderr` have the shape of what `f` returns.

    >>> is_rare = lambda x: x > 6
    >>> tail = montecarlo.expectation(key, is_rare, stats.norm(), 10**6, proposal=stats.norm(6))
    >>> print(f"{tail.value:.1e}")
    9.9e-10
    """
    as_option("method", method, ("plain", "sobol"))
    n = as_size("n", n, 2, 1 << (35 if method == "sobol" else 40))
    weight = None if log_weight is None else as_function("log_weight", log_weight)
    source: Any = sampler
    if proposal is not None:
        if log_weight is not None:
            raise TypeError("expectation got both proposal and log_weight. Pass one of them.")
        law = as_distribution("With a proposal, the third argument", sampler)
        source = as_distribution("proposal", proposal)
        if law.is_discrete != source.is_discrete or batch_shape(law) != batch_shape(source):
            raise ValueError(
                "The distribution and its proposal must both be continuous or both discrete, and "
                f"have parameters of one shape; theirs are {batch_shape(law)} and "
                f"{batch_shape(source)}. Pass a proposal like the distribution."
            )
        weight = Partial(_log_ratio, as_log_density("law", law), as_log_density("proposal", source))
    elif method == "sobol":
        source = as_distribution('With method="sobol", the third argument', sampler)
    elif not isinstance(sampler, Distribution):
        source = as_function("sampler", sampler)
    arguments = as_key(key), as_function("f", f), source, weight
    return _average(*arguments, n=n, method=method, mesh=as_mesh(mesh))
