"""The multivariate normal distribution."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._arguments.failures import fail_unless
from ..._arguments.shapes import as_shape
from ..._backend.modes import standard_promotion
from ..._distribution import calls
from ..._distribution.base import Distribution
from ..._distribution.computed import Computed
from ..._distribution.law import Law, no_edges
from ..._distribution.parts import registered
from ..._special import information
from ..._special.normal import LOG_PEAK
from ..._types import Array, ArrayLike, Numbers, Shape, Sharding
from .._core import vectors


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultivariateNormal(Computed):
    """The result of `stats.multivariate_normal`."""

    _mean: Numbers
    #: The lower triangular factor of the covariance.
    _factor: Numbers
    _name = "stats.multivariate_normal"

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._mean.shape[-1:]

    @property
    def _dtype(self) -> np.dtype:
        return self._mean.dtype

    def _own_axes(self) -> Sequence[int]:
        return [1, 2]

    def _named(self) -> dict[str, Any]:
        cov = vectors.outer_square(self._factor)
        return {"mean": self._mean, "cov": cov, "scale_tril": self._factor}

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(multivariate_normal, scale_tril=self._factor), (self._mean,)

    def _log_peak(self) -> Array:
        """This is NaN wherever a traced parameter is bad."""
        log_peak = self._mean.shape[-1] * LOG_PEAK - vectors.log_determinant(self._factor)
        return log_peak + 0 * self._mean.sum(axis=-1)

    def _checked(self, x: Array, own: int = 1) -> Array:
        valid = ~jnp.isnan(lax.stop_gradient(self._log_peak()))
        shape = jnp.broadcast_shapes(valid.shape, x.shape[:-own])
        return fail_unless(
            jnp.broadcast_to(valid, shape), jnp.broadcast_to(x, shape + x.shape[-own:])
        )

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        z = random.normal(key, shape + self._event_shape, self._dtype)
        x = self._checked(self._mean + vectors.coloured(self._factor, z))
        return x, self._log_peak() - (z * z).sum(axis=-1) / 2

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return self._draw_and_log_density(key, shape)[0]

    def _log_density(self, x: Numbers) -> Array:
        vectors.require_event("multivariate_normal", x, self._event_shape)
        is_far = jnp.isinf(x)
        z = vectors.whitened(self._factor, jnp.where(is_far, 0, x) - self._mean)
        return self._log_peak() - jnp.where(is_far.any(axis=-1), np.inf, (z * z).sum(axis=-1) / 2)

    def _edges(self) -> tuple[Array, Array]:
        return no_edges(self)

    def _bounds(self) -> tuple[Array, Array]:
        end = self._checked(jnp.full_like(self._mean, np.inf))
        return -end, end

    def _moments(self) -> tuple[Array, Array]:
        return self._checked(self._mean), self._checked((self._factor**2).sum(axis=-1))

    def _covariance(self) -> Array:
        return self._checked(vectors.outer_square(self._factor), own=2)

    def _entropy(self) -> Array:
        return self._mean.shape[-1] / 2 - self._log_peak()

    def _divergence(self, other: Law) -> Array | None:
        if not isinstance(other, MultivariateNormal):
            return None
        return calls.call(_divergence, self, other)


def _diagonal_term(excess: Array, own: Array, other: Array) -> Array:
    return information.ratio_divergence(excess, abs(own / other))


def _divergence(p: MultivariateNormal, q: MultivariateNormal) -> Array:
    """The difference of the factors is taken first, so that nearly equal ones keep their digits."""
    own, other = (x._factor * jnp.sign(vectors.diagonal(x._factor))[..., None, :] for x in (p, q))
    step, other = jnp.broadcast_arrays(own - other, other)
    excess = lax.linalg.triangular_solve(other.astype(step.dtype), step, left_side=True, lower=True)
    shift = vectors.whitened(other, p._mean - q._mean)
    logs = vectors.elementwise(_diagonal_term, *map(vectors.diagonal, (excess, own, other)))
    total = ((excess * excess).sum(axis=-1) + shift * shift + 2 * logs).sum(axis=-1) / 2
    return fail_unless(~jnp.isnan(p._log_peak() + q._log_peak()), total)


def multivariate_normal(
    mean: ArrayLike, cov: ArrayLike | None = None, *, scale_tril: ArrayLike | None = None
) -> Distribution:
    """The multivariate normal distribution. It draws what `random.multivariate_normal` draws.

    For a diagonal covariance, `stats.independent(stats.norm(mean, scale))` is far cheaper.

    Args:
        mean: of shape (..., n).
        cov: symmetric and positive definite, of shape (..., n, n).
        scale_tril: in place of cov, a lower triangular L with cov = L @ L.T.

    Returns:
        A distribution of vectors, along the last axis.

    >>> law = stats.multivariate_normal([0, 5], [[2, 1], [1, 2]])
    >>> print(law.sample(key), f"{law.logpdf([0, 5]):.2f}")
    [-1.19  3.65] -2.39
    """
    names = "mean", "cov"
    with standard_promotion():
        given = vectors.read_centre_and_factor("multivariate_normal", names, mean, cov, scale_tril)
    as_shape(None, mean=given[0].shape[:-1], cov=given[1].shape[:-2])
    return MultivariateNormal(*given)
