"""The derivative in its shape of a log gamma variate, at a fixed value of its CDF."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.target import target
from .._backend.workarounds import accurate_log1p
from .._math.elementary import by_precision, expm1mx, stirling_error
from .._math.quadrature import integral, negligible_decay
from .._types import Array

_SERIES_BELOW = 1.5


def _digamma_less_log(a: Array) -> Array:
    """digamma(a) - log(a) for a >= 1, which subtracting the two would lose at large a."""
    r = 1 / a
    return -r / 2 - r * r * jax.jvp(stirling_error, (r,), (jnp.ones_like(r),))[1]


def _series(a: Array, x: Array, gap: Array) -> Array:
    """Differentiate the CDF's power series term by term; `gap` is log x - digamma(a + 1)."""
    term, total = jnp.ones_like(x), gap
    for k in range(1, by_precision(x.dtype, 14, 24)):
        reciprocal = 1 / (a + k)
        term, gap = term * x * reciprocal, gap - reciprocal
        total += term * gap
    return -total / a


def _quadrature(a: Array, x: Array, gap: Array) -> Array:
    """Integrate the score against the density of log X; `gap` is log x - digamma(a).

    The integral runs away from the score's zero, so that nothing cancels, at any shape.
    """
    sign = jnp.where(gap >= 0, 1, -1).astype(x.dtype)
    limit = negligible_decay(x.dtype)
    tilt = sign * (x - a)

    def fall(s: Array) -> Array:
        return tilt * s + x * expm1mx(sign * s)

    def newton(_: Array, s: Array) -> Array:
        return s - (fall(s) - limit) / (tilt + sign * x * jnp.expm1(sign * s))

    guess = 2 * limit / (tilt + jnp.hypot(tilt, (2 * limit) ** 0.5 * jnp.sqrt(x)))
    length = lax.stop_gradient(lax.fori_loop(0, 4, newton, guess, unroll=target().accelerator))
    return integral(lambda s: (jnp.abs(gap) + s) * jnp.exp(-fall(s)), length)


def log_derivative(exponent: Array, a: Array, base: Array) -> tuple[Array]:
    """d log X / da for X = base exp(exponent)."""
    x = base * jnp.exp(exponent)
    small = x < _SERIES_BELOW
    next_digamma = jnp.log1p(a) + _digamma_less_log(a + 1)
    gap = jnp.log(base) + exponent - next_digamma
    series = _series(a, jnp.where(small, x, 1), gap)

    large = jnp.maximum(a, 1)
    x = jnp.where(small, large + 1, x)
    near_mean = accurate_log1p((x - large) / large) - _digamma_less_log(large)
    quadrature = _quadrature(a, x, jnp.where(a >= 1, near_mean, jnp.log(x) - next_digamma + 1 / a))
    return (jnp.where(exponent > -np.inf, jnp.where(small, series, quadrature), 0),)
