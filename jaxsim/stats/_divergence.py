"""The Kullback-Leibler divergence: finding a formula for a pair, or else integrating."""

import jax.numpy as jnp

from .._arguments.shapes import as_shape
from .._backend.modes import standard_promotion
from .._distribution import calls, quadrature
from .._distribution.adapter import as_law
from .._distribution.base import Distribution
from .._distribution.convert import as_distribution
from .._distribution.law import Law
from .._types import Array
from ._combinators.independent import Independent
from ._combinators.transformed.base import same_transform
from ._families.multivariate_normal import MultivariateNormal


def _as_multivariate_normal(law: Law) -> Law:
    """Return independent normal components as one vector, and any other law as it is."""
    if not (isinstance(law, Independent) and len(law._event_shape) == 1):
        return law
    if getattr(law._named()["law"], "_name", None) != "stats.norm":
        return law
    mean, variance = law._moments()
    return MultivariateNormal(
        mean, jnp.sqrt(variance)[..., None] * jnp.eye(mean.shape[-1], dtype=mean.dtype)
    )


def _divergence(p: Law, q: Law) -> Array:
    if (known := p._divergence(q)) is not None:
        return known
    if parents := same_transform(p, q):
        return jnp.broadcast_to(
            _divergence(*parents), jnp.broadcast_shapes(p._batch_shape, q._batch_shape)
        )
    if isinstance(p, Independent) and isinstance(q, Independent):
        own, ndim = p._named().values()
        other, other_ndim = q._named().values()
        if ndim == other_ndim:
            return _divergence(as_law(own), as_law(other)).sum(axis=tuple(range(-ndim, 0)))
    if not p._event_shape:
        return calls.call(quadrature.divergence, p, q._prepared())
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
