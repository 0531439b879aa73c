"""Differentiable logarithms that vectorise, and differences of log Gamma that do not cancel."""

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.workarounds import opaque
from .._types import Array
from . import elementary
from .elementary import by_precision

#: B(2k) / (2k (2k - 1)) for the Bernoulli numbers B: the terms of Stirling's series.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@jax.custom_jvp
def log(x: Array) -> Array:
    """log(x) for a positive normal float."""
    return elementary.raw_log(x)


@jax.custom_jvp
def log1p(t: Array) -> Array:
    """log(1 + t) for a finite t > -1."""
    return elementary.raw_log(1 + t, t)


@jax.custom_jvp
def log1pmx(t: Array, y: Array) -> Array:
    """log(y) - t for y = 1 + t > 0."""
    return elementary.raw_log1pmx(t, y)


log.defjvps(lambda tangent, _, x: tangent / x)
log1p.defjvps(lambda tangent, _, t: tangent / (1 + t))


@log1pmx.defjvp
def _log1pmx_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    t, y = primals
    return log1pmx(t, y), -t / y * jnp.where(t < -0.5, tangents[1], tangents[0])


def log_rising(z: Array, h: Array) -> Array:
    """log(Gamma(z + h) / (Gamma(z) z^h)) for z >= 1 and a moderate h, to a few eps times h."""
    shift, terms = by_precision(h.dtype, (4, 3), (10, 7))
    growth = jnp.zeros_like(h)  # The product of (z + h + k) / (z + k) over k < shift, less 1.
    for k in range(shift):
        growth += opaque(h / (z + k)) * (1 + growth)
    w = z + shift
    near, far = opaque(1 / w), opaque(1 / (w + h))

    # Horner's rule gives the series at one point, and its divided difference to the other.
    series = difference = jnp.zeros_like(h)
    for term in _STIRLING[:terms][::-1]:
        difference = difference * far * far + series * (near + far)
        series = series * near * near + term
    stirling = -h * near * far * (series + difference * far)
    t = h * near
    leading = w * log1pmx(t, 1 + t) + (h - 0.5) * log1p(t) + h * log1p(shift / z)
    return leading + stirling - log1p(growth)


def log_of_mass(mass: Array) -> Array:
    """Return log(mass), with the derivative 0 and not NaN where the mass is 0."""
    return jnp.where(mass <= 0, -np.inf, jnp.log(jnp.where(mass <= 0, 1, mass)))


def log_difference(larger: Array, smaller: Array) -> Array:
    """Return log(exp(larger) - exp(smaller)), which is -inf unless that is positive."""
    is_empty, is_alone = larger <= smaller, smaller == -np.inf
    gap = jnp.where(is_empty | is_alone, -1, smaller - larger)
    share = jnp.where(gap < -1, jnp.log1p(-jnp.exp(jnp.minimum(gap, -1))), jnp.log(-jnp.expm1(gap)))
    return jnp.where(is_empty, -np.inf, larger + jnp.where(is_alone, 0, share))


def log1p_square(x: Array) -> Array:
    """Return log(1 + x^2), also where the square would overflow."""
    is_huge = abs(x) > 2.0**40
    return jnp.where(is_huge, 2, 1) * log1p(jnp.where(is_huge, abs(x), x * x))


def complementary(log_below: Array, log_above: Array) -> tuple[Array, Array]:
    """Recompute the larger of two log tails from the smaller, which has the digits."""
    is_upper = log_above < log_below
    smaller = jnp.where(is_upper, log_above, log_below)
    larger = jnp.log1p(-jnp.exp(smaller))
    return jnp.where(is_upper, larger, smaller), jnp.where(is_upper, smaller, larger)
