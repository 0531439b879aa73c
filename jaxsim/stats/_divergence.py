"""The Kullback-Leibler divergence: finding a formula for a pair, or else integrating."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from .._arguments.failures import fail_unless
from .._arguments.shapes import as_shape
from .._backend.modes import standard_promotion, varying_like
from .._distribution import calls, quadrature, quantiles
from .._distribution.adapter import as_law
from .._distribution.base import Distribution
from .._distribution.convert import as_distribution
from .._distribution.law import Law
from .._engine.loops import any_in_batch
from .._math.gradients import no_gradient
from .._types import Array
from ._combinators.independent import Independent
from ._combinators.transformed.base import same_transform
from ._combinators.transformed.by_chain import are_like_chains, have_equal_constants
from ._families.multivariate_normal import MultivariateNormal


def _as_multivariate_normal(law: Law) -> Law:
    """Return independent normal components as one vector, and any other law as it is."""
    if not (isinstance(law, Independent) and len(law._event_shape) == 1):
        return law
    if getattr(law._named()["law"], "_name", None) != "stats.norm":
        return law
    mean, variance = law._moments()
    factor = jnp.sqrt(variance)[..., None] * jnp.eye(mean.shape[-1], dtype=mean.dtype)
    return MultivariateNormal(mean, factor, jnp.zeros((), mean.dtype))


def _integrated(p: Law, q: Law) -> Array:
    return calls.call(quadrature.divergence, p, q._prepared())


def _of_like_chains(p: Any, q: Any) -> Array:
    """For two chains of the same steps, whose traced constants may or may not be equal.

    Where they are, the parents' divergence is right, and so is its derivative in the parents.
    """
    parents = [as_law(x._named()["law"]) for x in (p, q)]
    is_same, of_parents = have_equal_constants(p, q), _divergence(*parents)
    shape = jnp.broadcast_shapes(p._batch_shape, q._batch_shape)
    fixed = [replace(x, _law=lax.stop_gradient(y)) for x, y in zip((p, q), parents, strict=True)]
    if p._event_shape:
        what = "The constants of two transforms of vectors, in their divergence,"
        is_same = no_gradient(what, (fixed, is_same))[1]
        return fail_unless(*(jnp.broadcast_to(x, shape) for x in (is_same, of_parents)))
    zeros = varying_like(jnp.zeros(shape, of_parents.dtype), p, q)
    same = of_parents + quantiles.with_late_derivative(zeros, Partial(_integrated, *fixed))
    return lax.cond(
        any_in_batch(~is_same), lambda: jnp.where(is_same, same, _integrated(p, q)), lambda: same
    )


def _divergence(p: Law, q: Law) -> Array:
    if (known := p._divergence(q)) is not None:
        return known
    if parents := same_transform(p, q):
        return jnp.broadcast_to(
            _divergence(*parents), jnp.broadcast_shapes(p._batch_shape, q._batch_shape)
        )
    if are_like_chains(p, q):
        return _of_like_chains(p, q)
    if isinstance(p, Independent) and isinstance(q, Independent):
        own, ndim = p._named().values()
        other, other_ndim = q._named().values()
        if ndim == other_ndim:
            return _divergence(as_law(own), as_law(other)).sum(axis=tuple(range(-ndim, 0)))
    if not p._event_shape:
        return _integrated(p, q)
    if (known := _as_multivariate_normal(p)._divergence(_as_multivariate_normal(q))) is not None:
        return known
    raise NotImplementedError(
        "kl_divergence has no formula for these two distributions of vectors. Estimate it as "
        "montecarlo.expectation(key, lambda x: p.log_prob(x) - q.log_prob(x), p, n)."
    )


def kl_divergence(p: Distribution, q: Distribution) -> Array:
    """Return KL(p || q), the mean of `p.log_prob(X) - q.log_prob(X)` for X from p.

    The usual pairs of one family have formulas, which keep their digits when the two are nearly
    equal. Those pass through `independent`, and through two transforms by one function. Any other
    two distributions of numbers are integrated, to about five digits.

    Args:
        p, q: both continuous or both discrete, with one event shape. Their batches broadcast.

    Returns:
        The divergence in nats, in the shape of the batch. It is infinite if p has mass where q has
        none.

    Raises:
        NotImplementedError: for two distributions of vectors that have no formula.

    >>> print(stats.kl_divergence(stats.norm(1.0), stats.norm()))
    0.5
    """
    own, other = as_law(as_distribution("p", p)), as_law(as_distribution("q", q))
    if own.is_discrete != other.is_discrete or own._event_shape != other._event_shape:
        raise ValueError(
            "kl_divergence: p and q must both be continuous or both discrete, and have one event "
            f"shape; theirs are {own._event_shape} and {other._event_shape}. Pass two of a kind."
        )
    as_shape(None, p=own._batch_shape, q=other._batch_shape)
    with standard_promotion(), calls.host_arrays_allowed():
        return _divergence(own, other)
