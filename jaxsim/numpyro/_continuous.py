"""Continuous distributions. Draws are kept inside the support, where `log_prob` is finite."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions

from .. import random
from .._types import Array, ArrayLike, Numbers, Shape


def _in_unit_interval(x: Array) -> Array:
    return jnp.clip(x, jnp.finfo(x.dtype).tiny, 1 - jnp.finfo(x.dtype).eps)


class Normal(distributions.Normal):
    """NumPyro's `Normal(loc, scale)`.

    >>> jaxsim.numpyro.Normal(0.0, 2.0).sample(key, (3,)).shape
    (3,)
    """

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.loc + self.scale * random.normal(key, self.shape(sample_shape))


class Exponential(distributions.Exponential):
    """NumPyro's `Exponential(rate)`.

    >>> jaxsim.numpyro.Exponential(2.0).sample(key, (3,)).shape
    (3,)
    """

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return random.exponential(key, self.shape(sample_shape)) / self.rate


class Gamma(distributions.Gamma):
    """NumPyro's `Gamma(concentration, rate)`.

    >>> jaxsim.numpyro.Gamma(2.0, 3.0).sample(key, (3,)).shape
    (3,)
    """

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        x = random.gamma(key, self.concentration, self.shape(sample_shape)) / self.rate
        return jnp.maximum(x, jnp.finfo(x.dtype).tiny)


class Beta(distributions.Beta):
    """NumPyro's `Beta(concentration1, concentration0)`.

    >>> jaxsim.numpyro.Beta(2.0, 3.0).sample(key, (3,)).shape
    (3,)
    """

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shapes = self.concentration1, self.concentration0
        return _in_unit_interval(random.beta(key, *shapes, self.shape(sample_shape)))


class Dirichlet(distributions.Dirichlet):
    """NumPyro's `Dirichlet(concentration)`.

    >>> jaxsim.numpyro.Dirichlet(jnp.ones(4)).sample(key, (3,)).shape
    (3, 4)
    """

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        shape = sample_shape + self.batch_shape
        return _in_unit_interval(random.dirichlet(key, self.concentration, shape))


class StudentT(distributions.StudentT):
    """NumPyro's `StudentT(df, loc, scale)`.

    >>> jaxsim.numpyro.StudentT(4.0).sample(key, (3,)).shape
    (3,)
    """

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return self.loc + self.scale * random.t(key, self.df, self.shape(sample_shape))


def _sample_truncated(self: Any, key: Array, sample_shape: Shape = ()) -> Array:
    loc, scale = self.base_dist.loc, self.base_dist.scale
    bounds = getattr(self, "low", -np.inf), getattr(self, "high", np.inf)

    def standardised(bound: Numbers) -> Array:
        finite = jnp.isfinite(bound)  # An infinite bound must not reach the gradient.
        return jnp.where(finite, (jnp.where(finite, bound, 0) - loc) / scale, bound)

    lower, upper = map(standardised, bounds)
    x = loc + scale * random.truncated_normal(key, lower, upper, self.shape(sample_shape))
    return jnp.where(x < bounds[0], bounds[0], jnp.where(x > bounds[1], bounds[1], x))


class LeftTruncatedNormal(distributions.LeftTruncatedDistribution):
    sample = _sample_truncated


class RightTruncatedNormal(distributions.RightTruncatedDistribution):
    sample = _sample_truncated


class TwoSidedTruncatedNormal(distributions.TwoSidedTruncatedDistribution):
    sample = _sample_truncated


def TruncatedNormal(
    loc: ArrayLike = 0.0,
    scale: ArrayLike = 1.0,
    *,
    low: ArrayLike | None = None,
    high: ArrayLike | None = None,
    validate_args: bool | None = None,
) -> Any:
    """NumPyro's `TruncatedNormal`, exact however far out the interval is.

    >>> bool(jaxsim.numpyro.TruncatedNormal(low=8.0).sample(key) > 8)
    True
    """
    base = Normal(loc, scale, validate_args=validate_args)
    if high is None:
        return base if low is None else LeftTruncatedNormal(base, low, validate_args=validate_args)
    if low is None:
        return RightTruncatedNormal(base, high, validate_args=validate_args)
    return TwoSidedTruncatedNormal(base, low, high, validate_args=validate_args)
