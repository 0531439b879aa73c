"""sample(distribution, key, shape) for the continuous laws, by NumPyro's name for each.

`shape` leaves out the event's axes. Draws are kept inside the support, where `log_prob` is finite.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions

from .. import compose, random, stats
from .._algorithms.bartlett import draw_factor
from .._arguments.domains import ANY, POSITIVE
from .._arguments.dtypes import as_dtype
from .._engine.job import Trait
from .._engine.keys import split
from .._engine.sampler import kernel_sampler
from .._math.exact import quotient
from .._types import Array, Numbers, Shape

_bartlett = kernel_sampler(
    "Wishart",
    traits=Trait.LOOPS,
    concentration=POSITIVE,
    scale_tril=dataclasses.replace(ANY, rank=2),
)(draw_factor)


def _in_unit_interval(x: Array) -> Array:
    return jnp.clip(x, jnp.finfo(x.dtype).tiny, 1 - jnp.finfo(x.dtype).eps)


def _positive(x: Array) -> Array:
    return jnp.maximum(x, jnp.finfo(x.dtype).tiny)


def _located(standard: Callable[..., Array]) -> Callable[..., Array]:
    return lambda d, key, shape: d.loc + d.scale * standard(key, shape)


def _gamma(d: Any, key: Array, shape: Shape) -> Array:
    return _positive(random.gamma(key, d.concentration, shape) / d.rate)


def _beta(d: Any, key: Array, shape: Shape) -> Array:
    return _in_unit_interval(random.beta(key, d.concentration1, d.concentration0, shape))


def _between(low: Numbers, high: Numbers, key: Array, shape: Shape) -> Array:
    return random.uniform(key, shape, minval=low, maxval=high)


def _correlated(d: Any, key: Array, shape: Shape) -> Array:
    z = random.normal(key, shape + d.event_shape)
    return jnp.einsum("...ij,...j->...i", d.scale_tril, z, precision="highest")


def _multivariate_t(d: Any, key: Array, shape: Shape) -> Array:
    first, second = split(key)
    spread = jnp.exp((jnp.log(d.df / 2) - random.loggamma(second, d.df / 2, shape)) / 2)
    return d.loc + _correlated(d, first, shape) * spread[..., None]


def _wishart_factor(d: Any, key: Array, shape: Shape) -> Array:
    parameters = d.concentration, d.scale_tril
    return _bartlett(key, *parameters, shape=shape, dtype=as_dtype(None), event=d.event_shape)


def _wishart(d: Any, key: Array, shape: Shape) -> Array:
    factor = _wishart_factor(d.base_dist, key, shape)
    return jnp.matmul(factor, factor.mT, precision="highest")


def _bounds(d: Any) -> tuple[Numbers, Numbers]:
    return getattr(d, "low", -np.inf), getattr(d, "high", np.inf)


def _truncated(d: Any, key: Array, shape: Shape) -> Array:
    """Any other base is inverted by NumPyro, through that base's own `icdf`."""
    if not isinstance(d.base_dist, distributions.Normal):
        return NotImplemented
    loc, scale, bounds = d.base_dist.loc, d.base_dist.scale, _bounds(d)

    def standardised(bound: Numbers) -> Array:
        finite = jnp.isfinite(bound)  # An infinite bound must not reach the gradient.
        distance = jnp.where(finite, bound, 0) - loc
        return jnp.where(finite, quotient(distance, jnp.asarray(scale)), bound)

    lower, upper = map(standardised, bounds)
    x = loc + scale * random.truncated_normal(key, lower, upper, shape)
    return jnp.where(x < bounds[0], bounds[0], jnp.where(x > bounds[1], bounds[1], x))


def _truncated_gamma(d: Any, key: Array, shape: Shape) -> Array:
    base = stats.gamma(d.base_dist.concentration, scale=1 / d.base_dist.rate)
    low, high = _bounds(d)
    return _positive(compose.truncated(key, base, low=low, high=high, shape=shape))


SAMPLERS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("Beta", "BetaProportion"), _beta),
    **dict.fromkeys(("Gamma", "Chi2"), _gamma),
    **{f"{side}TruncatedDistribution": _truncated for side in ("Left", "Right", "TwoSided")},
    **{f"{side}TruncatedGamma": _truncated_gamma for side in ("Left", "Right", "TwoSided")},
    "Cauchy": _located(random.cauchy),
    "Dirichlet": lambda d, key, shape: _in_unit_interval(
        random.dirichlet(key, d.concentration, shape)
    ),
    "Exponential": lambda d, key, shape: random.exponential(key, shape) / d.rate,
    "Gumbel": _located(random.gumbel),
    "HalfCauchy": lambda d, key, shape: d.scale * abs(random.cauchy(key, shape)),
    "HalfNormal": lambda d, key, shape: d.scale * random.half_normal(key, shape),
    "InverseGamma": lambda d, key, shape: 1 / _gamma(d, key, shape),
    "Laplace": _located(random.laplace),
    "Levy": _located(lambda key, shape: random.normal(key, shape) ** -2),
    "Logistic": _located(random.logistic),
    "LogNormal": lambda d, key, shape: jnp.exp(d.loc + d.scale * random.normal(key, shape)),
    "LogUniform": lambda d, key, shape: jnp.exp(
        _between(jnp.log(d.low), jnp.log(d.high), key, shape)
    ),
    "MultivariateNormal": lambda d, key, shape: d.loc + _correlated(d, key, shape),
    "MultivariateStudentT": _multivariate_t,
    "Normal": _located(random.normal),
    "Pareto": lambda d, key, shape: d.scale * random.pareto(key, d.alpha, shape),
    "StudentT": lambda d, key, shape: d.loc + d.scale * random.t(key, d.df, shape),
    "Uniform": lambda d, key, shape: _between(d.low, d.high, key, shape),
    "VonMises": lambda d, key, shape: random.vonmises(key, d.loc, d.concentration, shape),
    "Weibull": lambda d, key, shape: _positive(
        random.weibull_min(key, d.scale, d.concentration, shape)
    ),
    "Wishart": _wishart,
    "WishartCholesky": _wishart_factor,
}
