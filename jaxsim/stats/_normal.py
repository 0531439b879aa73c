"""The normal distribution, and the families made from it."""

import dataclasses
import functools
import math
import operator

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri

from .. import random
from .._algorithms.normal_inversion import (
    has_cancelling_tails,
    is_special,
    normal_mass,
    ordinary_tails,
    oriented,
    special_quantile,
)
from .._arguments.domains import NOT_NAN, POSITIVE, Relation
from .._math.elementary import normal_mills_ratio
from .._math.gradients import with_derivative_of
from .._math.quadrature import integral, negligible_decay
from .._math.wide import LOG_2
from .._types import Array
from ._family import Family
from ._formulas import Density, Formulas, Point, Tails, half_line, symmetric_tails
from ._level import Level

_LOG_PEAK = -math.log(2 * math.pi) / 2
#: An infinite bound is moved in to here, where its square is finite and no mass is left.
_HUGE = 1e18


def _normal_tails(z: Array) -> Tails:
    size = jnp.where(z < 0, -z, z)
    log_beyond = _LOG_PEAK - z * z / 2 + jnp.log(normal_mills_ratio(size))
    return symmetric_tails(z, ndtr(-size), log_beyond)._replace(below=ndtr(z), above=ndtr(-z))


def _normal_quantile(level: Level) -> Array:
    return jnp.where(level.is_upper, -1, 1) * ndtri(level.mass)


def _lognormal_density(point: Point, s: Array) -> Density:
    log = _log_of(point)
    return Density(_LOG_PEAK - (log / s) ** 2 / 2 - log - jnp.log(s)).only(point.x > 0)


def _log_of(point: Point) -> Array:
    return jnp.where(point.x > 0.5, jnp.log1p(-point.rest), jnp.log(point.x))


def _half_tails(point: Point) -> Tails:
    both = _normal_tails(point.x)
    return Tails(lax.erf(point.x * math.sqrt(0.5)), 2 * both.above, None, both.logs()[1] + LOG_2)


def _half_quantile(level: Level) -> Array:
    return jnp.where(level.is_upper, -ndtri(level.mass / 2), math.sqrt(2) * lax.erf_inv(level.mass))


def _finite(*bounds: Array) -> list[Array]:
    return jnp.broadcast_arrays(
        *(jnp.where(abs(x) > _HUGE, jnp.sign(x) * _HUGE, x) for x in bounds)
    )


def _log_ratio(x: Array, peak: Array) -> Array:
    """Return the log of the normal density at x over that at the peak."""
    return (peak - x) * (peak / 2 + x / 2)


def _peak(a: Array, b: Array) -> Array:
    return jnp.where(a > 0, a, jnp.where(b < 0, b, 0))


def _log_mass(a: Array, b: Array, peak: Array) -> Array:
    """Return the log of the normal mass on [a, b], over the density at the peak."""
    return jnp.log(normal_mass(a, b, has_cancelling_tails(a, b))) + _log_ratio(_peak(a, b), peak)


def _truncated_density(point: Point, a: Array, b: Array) -> Density:
    a, b = _finite(a, b)
    return Density(_log_ratio(point.x, _peak(a, b)) - _log_mass(a, b, _peak(a, b)))


def _truncated_tails(point: Point, a: Array, b: Array) -> Tails:
    x, a, b = _finite(point.x, a, b)
    whole, below, above = (_log_mass(*ends, _peak(a, b)) for ends in ((a, b), (a, x), (x, b)))
    return Tails(jnp.exp(below - whole), jnp.exp(above - whole), below - whole, above - whole)


def _truncated_quantile(level: Level, lower: Array, upper: Array) -> Array:
    flip, (a, b) = -lower > upper, oriented(*_finite(*lax.stop_gradient((lower, upper))))
    turned = lax.stop_gradient(level.mirrored(flip))
    arguments = turned.below, turned.above, a, b
    ordinary = _normal_quantile(Level.of(*ordinary_tails(*arguments)))
    found = jnp.clip(jnp.where(is_special(a, b), special_quantile(*arguments), ordinary), a, b)
    x = found = jnp.where(flip, -found, found)
    # Two of Newton's steps from the answer give it the right first and second derivatives.
    for _ in range(2):
        tails = _truncated_tails(Point(x, 1 - x), lower, upper)
        miss = jnp.where(level.is_upper, level.mass - tails.above, tails.below - level.mass)
        step = miss / jnp.exp(_truncated_density(Point(x, 1 - x), lower, upper).log)
        x = with_derivative_of(x - step, found)
    return x


def _truncated_moments(a: Array, b: Array) -> tuple[Array, Array]:
    """Integrate on each side of the densest point, from which nothing cancels however far out."""
    a, b = _finite(a, b)
    peak, decay = _peak(a, b), negligible_decay(a.dtype) + 4
    reach = 2 * decay / (abs(peak) + jnp.hypot(peak, math.sqrt(2 * decay)))

    def moment(order: int) -> Array:
        def side(sign: int, length: Array) -> Array:
            def term(y: Array) -> Array:
                return (sign * y) ** order * jnp.exp(-y * (sign * peak + y / 2))

            return integral(term, jnp.minimum(length, lax.stop_gradient(reach)))

        return side(1, b - peak) + side(-1, peak - a)

    total, first, second = map(moment, range(3))
    return peak + first / total, second / total - (first / total) ** 2


norm = Family(
    Formulas(
        name="norm",
        density=lambda point: Density(_LOG_PEAK - point.x**2 / 2),
        tails=lambda point: _normal_tails(point.x),
        quantile=_normal_quantile,
        moments=lambda: (0.0, 1.0),
        sample=random.normal,
    ),
    """The normal distribution, with mean `loc` and standard deviation `scale`.

    >>> print(f"{stats.norm.isf(1e-30):.3f}")
    11.464
    """,
)
lognorm = Family(
    Formulas(
        name="lognorm",
        domains={"s": POSITIVE},
        support=half_line,
        density=_lognormal_density,
        tails=lambda point, s: _normal_tails(_log_of(point) / s),
        quantile=lambda level, s: jnp.exp(s * _normal_quantile(level)),
        moments=lambda s: (jnp.exp(s * s / 2), jnp.exp(s * s) * jnp.expm1(s * s)),
        sample=random.lognormal,
    ),
    """The log-normal distribution: that of exp(s Z) for s > 0. Its `scale` is its median.

    >>> print(stats.lognorm(0.5, scale=3.0).median())
    3.0
    """,
)
halfnorm = Family(
    Formulas(
        name="halfnorm",
        support=half_line,
        density=lambda point: Density(_LOG_PEAK + LOG_2 - point.x**2 / 2),
        tails=_half_tails,
        quantile=_half_quantile,
        moments=lambda: (math.sqrt(2 / math.pi), 1 - 2 / math.pi),
        sample=random.half_normal,
    ),
    """The half-normal distribution: that of |Z| for a standard normal Z.

    >>> print(f"{stats.halfnorm.ppf(0.95):.2f}")
    1.96
    """,
)
truncnorm = Family(
    Formulas(
        name="truncnorm",
        domains={"a": dataclasses.replace(NOT_NAN, placeholder=-1), "b": NOT_NAN},
        relations=(
            Relation(("a", "b"), operator.lt, "a must be below b, got {} and {}. Swap them."),
        ),
        support=lambda a, b: (a, b),
        density=_truncated_density,
        tails=_truncated_tails,
        quantile=_truncated_quantile,
        moments=_truncated_moments,
        sample=functools.partial(random.truncated_normal, method="inversion"),
        has_loops=True,
    ),
    """The standard normal distribution given a < Z < b. `loc` and `scale` apply afterwards.

    >>> print(f"{stats.truncnorm(30, jnp.inf).mean():.4f}")
    30.0333
    """,
)
