"""The inverses of the samplers that give only a name: their quantiles at Phi(z).

Each takes z, and then the parameters and the options of its kernel.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from ... import stats
from ..._algorithms.by_normals import exponential, levels, with_moments
from ..._arguments.complements import complement
from ..._engine import marks
from ..._engine.count import ExactCount
from ..._math.elementary import clip_inside
from ..._types import Array, DType
from .._gradient.families import LAWS


def _of_law(make: Callable[..., Any]) -> Callable[..., Array]:
    def quantile(z: Array, *parameters: Array, **_: Any) -> Array:
        return make(*(x.astype(z.dtype) for x in parameters))._quantile(*levels(z))

    return quantile


def _uniform(z: Array, low: Any = 0.0, high: Any = 1.0, *, out: DType = None) -> Array:
    (below, above), (low, high) = levels(z), (jnp.asarray(x, z.dtype) for x in (low, high))
    return clip_inside(low * above + high * below, low, high, out or z.dtype, open_low=False)


def _gamma(z: Array, a: Array) -> Array:
    """Unlike its distribution, the sampler takes a shape of 0."""
    return jnp.where(a > 0, _of_law(stats.gamma)(z, jnp.where(a > 0, a, 1)), 0)


def _beta(z: Array, a: Array, b: Array) -> Array:
    inside = _of_law(stats.beta)(z, *(jnp.where(x > 0, x, 1) for x in (a, b)))
    return jnp.where(a > 0, jnp.where(b > 0, inside, 1), 0)


def _negative_binomial(z: Array, n: Array, p: Array, rare: Array) -> marks.Inverted:
    x, mean = _of_law(stats.nbinom)(*lax.stop_gradient((z, n, p))), n * complement(p, rare) / p
    return with_moments(ExactCount(x, jnp.zeros_like(x)), z, mean, mean / p)


marks.QUANTILES |= {name: _of_law(make) for name, make in LAWS.items()} | {
    "beta": _beta,
    "chisquare": lambda z, df: 2 * _gamma(z, df / 2),
    "exponential": exponential,
    "gamma": _gamma,
    "generalized_normal": _of_law(stats.gennorm),
    "lognormal": lambda z, sigma: jnp.exp(sigma * z),
    "maxwell": lambda z: jnp.sqrt(2 * _gamma(z, jnp.asarray(1.5))),
    "negative_binomial": _negative_binomial,
    "normal": lambda z, **_: z,
    "rayleigh": lambda z, scale: scale * jnp.sqrt(2 * exponential(z)),
    "uniform": _uniform,
    "unit_uniform": _uniform,
    "weibull_min": lambda z, scale, power: scale * exponential(z) ** (1 / power),
}
