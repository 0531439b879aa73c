"""The multivariate normal distribution."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import qmc, random
from ..._arguments.failures import fail_unless
from ..._arguments.shapes import as_shape
from ..._backend.modes import standard_promotion
from ..._distribution import calls
from ..._distribution.base import Distribution
from ..._distribution.law import Law, no_edges
from ..._distribution.parts import registered
from ..._engine.pieces import in_pieces, mapped
from ..._special import information, normal_box
from ..._special.normal import LOG_PEAK
from ..._types import Array, ArrayLike, Numbers, Shape, Sharding
from .._core import vectors
from .._core.elliptical import Elliptical

#: The CDF serves so many dimensions, with so many points, and takes so many numbers at a time.
_MOST_FOR_CDF, _POINTS, _NUMBERS_AT_ONCE = 100, 2048, 1 << 17


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultivariateNormal(Elliptical):
    """The result of `stats.multivariate_normal`."""

    _mean: Numbers
    #: The lower triangular factor of the covariance.
    _factor: Numbers
    _flaw: Numbers
    _name = "stats.multivariate_normal"

    def cdf(self, x: ArrayLike, lower_limit: ArrayLike | None = None) -> Array:
        """Return P(lower_limit < X <= x), in every component.

        In two dimensions it is right up to rounding. In 3 to 100 it is a mean over 2,048 fixed
        Sobol points, whose relative error is about 1e-3 or less, however small the result.

        Args:
            x: the upper corner, whose components may be infinite.
            lower_limit: the lower corner. By default there is none. An empty box has no mass.

        Returns:
            One number for each box, which is differentiable in its corners and the parameters.
        """
        return calls.call(_box, self, *self._corners(x, lower_limit))

    def logcdf(self, x: ArrayLike, lower_limit: ArrayLike | None = None) -> Array:
        """Return the logarithm of `cdf`, also where that is too small for a float."""
        return calls.call(_log_box, self, *self._corners(x, lower_limit))

    def mode(self) -> Array:
        return self.mean()

    def _corners(self, high: ArrayLike, low: ArrayLike | None) -> list[Array | None]:
        self._require_density()
        if self._event_shape[0] > _MOST_FOR_CDF:
            raise ValueError(
                f"multivariate_normal has a CDF in at most {_MOST_FOR_CDF} dimensions, got "
                f"{self._event_shape[0]}. Estimate it with jaxsim.montecarlo.probability."
            )
        with calls.host_arrays_allowed():
            corners = [x if x is None else calls.as_point(x) for x in (high, low)]
        for corner in (x for x in corners if x is not None):
            vectors.require_event("multivariate_normal", corner, self._event_shape)
        return corners

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._mean.shape[-1:]

    @property
    def _dtype(self) -> np.dtype:
        return self._mean.dtype

    def _own_axes(self) -> Sequence[int]:
        return [1, 2, 0]

    def _named(self) -> dict[str, Any]:
        cov = vectors.outer_square(self._factor)
        return {"mean": self._mean, "cov": cov, "scale_tril": self._factor}

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            functools.partial(multivariate_normal, scale_tril=self._factor),
            (self._mean,),
            self._state(),
        )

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
        return x, self._log_peak() + self._flaw - (z * z).sum(axis=-1) / 2

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return self._draw_and_log_density(key, shape)[0]

    def _log_density(self, x: Numbers) -> Array:
        vectors.require_event("multivariate_normal", x, self._event_shape)
        is_far = jnp.isinf(x)
        z = vectors.whitened(self._factor, jnp.where(is_far, 0, x) - self._mean)
        fall = jnp.where(is_far.any(axis=-1), np.inf, (z * z).sum(axis=-1) / 2)
        return self._log_peak() + self._flaw - fall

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
        return self._mean.shape[-1] / 2 - self._log_peak() + self._flaw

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
    return fail_unless(~jnp.isnan(p._log_peak() + q._log_peak() + p._flaw + q._flaw), total)


def _log_box(law: MultivariateNormal, high: Array, low: Array | None) -> Array:
    mean, variance = law._moments()
    size, dtype = mean.shape[-1], jnp.result_type(mean, high)
    scales = jnp.sqrt(variance).astype(dtype)

    def standard(x: Array) -> Array:
        z = (jnp.where(jnp.isfinite(x), x, 0) - mean) / scales
        is_far = ~jnp.isfinite(x) | (abs(z) > normal_box.HUGE)
        return jnp.where(is_far, jnp.sign(jnp.where(jnp.isfinite(x), z, x)) * normal_box.HUGE, z)

    top, bottom = standard(high), standard(jnp.full_like(high, -np.inf) if low is None else low)
    is_valid = ~jnp.isnan(law._flaw + (top + bottom).sum(-1))
    is_empty = (bottom >= top).any(axis=-1, keepdims=True)
    top, bottom = jnp.where(is_empty, 0, top), jnp.where(is_empty, -normal_box.HUGE, bottom)
    shape, factor = top.shape[:-1], law._factor / scales[..., None]
    rows = [x.reshape(-1, size) for x in (bottom, top)]
    factors = jnp.broadcast_to(factor, (*shape, size, size)).reshape(-1, size, size)
    points = qmc.sobol(jax.random.key(0), _POINTS, size - 1, dtype=dtype).T if size > 2 else None

    @jax.checkpoint
    def one(i: Array) -> Array:
        a, b = rows[0][i], rows[1][i]
        if points is not None:
            return normal_box.by_points(None if low is None else a, b, factors[i], points)
        return (
            normal_box.in_the_plane(a, b, factors[i]) if size == 2 else normal_box.log_mass(a, b)[0]
        )

    count, together = (
        len(factors),
        max(_NUMBERS_AT_ONCE // (_POINTS * size if size > 2 else 256), 1),
    )
    numbers = lax.iota(np.uint32, count)
    logs = in_pieces(mapped, one, count, numbers, least=together) if count else jnp.zeros(0, dtype)
    logs = logs.reshape(shape)
    logs -= lax.stop_gradient(jnp.maximum(logs, 0))
    return fail_unless(
        jnp.broadcast_to(is_valid, shape), jnp.where(is_empty[..., 0], -np.inf, logs)
    )


def _box(law: MultivariateNormal, high: Array, low: Array | None) -> Array:
    return jnp.exp(_log_box(law, high, low))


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
