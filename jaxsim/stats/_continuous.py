"""The continuous families that are a gamma or a beta distribution in disguise."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import random
from .._arguments.arrays import as_float
from .._arguments.domains import POSITIVE
from .._backend.modes import namespace
from .._math.special import log1p, log1p_square, log_rising
from .._math.wide import LOG_2, Wide
from .._types import Array
from ._beta import Share, beta_density, beta_guess, beta_tail, odds_tail
from ._family import Family
from ._formulas import Density, Formulas, Point, Tails, half_line, symmetric_tails, unit_interval
from ._gamma import gamma_density, gamma_guess, gamma_tail
from ._level import Level
from ._solve import solve

#: Student's distribution is linear within this of 0, and normal beyond its reciprocal in df.
_NEGLIGIBLE = 1e-18
_DF = dataclasses.replace(POSITIVE, text="positive", holds=lambda x: POSITIVE.holds(x) | (x > 1))


def _gamma_root(level: Level, a: Array) -> Wide:
    return solve(gamma_tail, gamma_guess, level, a)


def _odds(level: Level, a: Array, b: Array) -> Wide:
    return solve(odds_tail, beta_guess, level, a, b)


def _ratio(top: Array, bottom: Array) -> Wide:
    return Wide.of(top).times(Wide.of(bottom).inverse())


def _beta_quantile(level: Level, a: Array, b: Array) -> Point:
    share = Share.of_odds(_odds(level, a, b))
    return Point(share.value, Share(~share.is_high, share.distance).value)


def _off_zero(x: Array) -> Array:
    """Raise x >= 0 to where its square has a derivative."""
    return x + lax.stop_gradient(jnp.maximum(_NEGLIGIBLE - x, 0))


def _t_density(point: Point, df: Array) -> Density:
    x, df = point.x, jnp.minimum(df, 1 / _NEGLIGIBLE)
    peak = log_rising(df / 2 + 1, jnp.full_like(df, 0.5)) - log1p(1 / df)
    peak += (log1p(2 / df) - math.log(2 * math.pi)) / 2
    return Density(peak - (df + 1) / 2 * log1p_square(x * lax.rsqrt(df)))


def _t_tails(point: Point, df: Array) -> Tails:
    """T^2 / df is the odds of a beta variate with shapes 1/2 and df / 2."""
    x, df = point.x, jnp.minimum(df, 1 / _NEGLIGIBLE)
    size = _off_zero(jnp.where(x < 0, -x, x))
    both = odds_tail(_ratio(size, df).times(Wide.of(size)), jnp.full_like(df, 0.5), df / 2).tails()
    return symmetric_tails(x, both.above / 2, both.logs()[1] - LOG_2)


def _t_quantile(level: Level, df: Array) -> Array:
    within, df = 1 - 2 * level.mass, jnp.minimum(df, 1 / _NEGLIGIBLE)
    odds = _odds(Level.of(_off_zero(within), 2 * level.mass), jnp.full_like(df, 0.5), df / 2)
    size = odds.times(Wide.of(df)).sqrt().value
    size = jnp.where(within == 0, size - lax.stop_gradient(size), size)
    return jnp.where(level.is_upper, size, 0 - size)


def _t_moments(df: Array) -> tuple[Array, Array]:
    variance = jnp.where(df > 2, 1 + 2 / (df - 2), jnp.where(df > 1, np.inf, np.nan))
    return jnp.where(df > 1, 0, np.inf), variance


def _f_density(point: Point, dfn: Array, dfd: Array) -> Density:
    ratio = dfd / dfn
    x, y = point.x / (point.x + ratio), ratio / (point.x + ratio)
    return beta_density(x, y, dfn / 2, dfd / 2).times(jnp.log(y) - jnp.log(point.x + ratio))


def _f_moments(dfn: Array, dfd: Array) -> tuple[Array, Array]:
    mean = dfd / (dfd - 2)
    variance = 2 * mean**2 * (dfn + dfd - 2) / dfn / (dfd - 4)
    return jnp.where(dfd > 2, mean, np.inf), jnp.where(dfd > 4, variance, np.inf)


def _inverse_gamma_density(point: Point, a: Array) -> Density:
    return gamma_density(1 / point.x, a).times(-2 * jnp.log(point.x)).only(point.x > 0)


gamma = Family(
    Formulas(
        name="gamma",
        domains={"a": POSITIVE},
        support=half_line,
        density=lambda point, a: gamma_density(point.x, a),
        tails=lambda point, a: gamma_tail(Wide.of(point.x), a).tails(),
        quantile=lambda level, a: _gamma_root(level, a).value,
        moments=lambda a: (a, a),
        sample=random.gamma,
        has_loops=True,
    ),
    """The gamma distribution, with density x^(a - 1) exp(-x) / Gamma(a) for a > 0.

    >>> print(f"{stats.gamma.logsf(500.0, 2.0):.2f}")
    -493.78
    """,
)
chi2 = Family(
    Formulas(
        name="chi2",
        domains={"df": POSITIVE},
        support=half_line,
        density=lambda point, df: gamma_density(point.x / 2, df / 2).times(-LOG_2),
        tails=lambda point, df: gamma_tail(Wide.of(point.x / 2), df / 2).tails(),
        quantile=lambda level, df: 2 * _gamma_root(level, df / 2).value,
        moments=lambda df: (df, 2 * df),
        sample=random.chisquare,
        has_loops=True,
    ),
    """The chi-square distribution, with df > 0 degrees of freedom.

    >>> print(f"{stats.chi2.ppf(0.95, 1):.3f}")
    3.841
    """,
)
invgamma = Family(
    Formulas(
        name="invgamma",
        domains={"a": POSITIVE},
        support=half_line,
        density=_inverse_gamma_density,
        tails=lambda point, a: gamma_tail(Wide.of(point.x).inverse(), a).tails().mirrored(),
        quantile=lambda level, a: _gamma_root(level.mirrored(np.True_), a).inverse().value,
        moments=lambda a: (
            jnp.where(a > 1, 1 / (a - 1), np.inf),
            jnp.where(a > 2, 1 / ((a - 1) ** 2 * (a - 2)), np.inf),
        ),
        sample=lambda key, a, **options: 1 / random.gamma(key, a, **options),
        has_loops=True,
    ),
    """The inverse gamma distribution: that of 1 / G for a gamma variate G of shape a > 0.

    >>> print(stats.invgamma(5.0, scale=2.0).mean())
    0.5
    """,
)
beta = Family(
    Formulas(
        name="beta",
        domains={"a": POSITIVE, "b": POSITIVE},
        support=unit_interval,
        density=lambda point, a, b: beta_density(point[0], point[1], a, b),
        tails=lambda point, a, b: beta_tail(Share.of(*point), a, b).tails(),
        quantile=_beta_quantile,
        moments=lambda a, b: (a / (a + b), a / (a + b) * (b / (a + b)) / (a + b + 1)),
        sample=random.beta,
        has_loops=True,
    ),
    """The beta distribution, with density x^(a - 1) (1 - x)^(b - 1) / B(a, b) for a, b > 0.

    >>> print(f"{stats.beta.isf(2.6e-13, 75, 66334470):.4e}")
    2.3440e-06
    """,
)
t = Family(
    Formulas(
        name="t",
        domains={"df": _DF},
        density=_t_density,
        tails=_t_tails,
        quantile=_t_quantile,
        moments=_t_moments,
        sample=lambda key, df, **options: random.t(
            key, namespace(df).minimum(as_float("df", df), 1 / _NEGLIGIBLE), **options
        ),
        has_loops=True,
    ),
    """Student's t distribution, with df > 0 degrees of freedom. An infinite df gives the normal.

    >>> print(f"{stats.t.ppf(1e-30, 3):.4e}")
    -1.0331e+10
    """,
)
f = Family(
    Formulas(
        name="f",
        domains={"dfn": POSITIVE, "dfd": POSITIVE},
        support=half_line,
        density=_f_density,
        tails=lambda point, dfn, dfd: odds_tail(
            _ratio(dfn, dfd).times(Wide.of(point.x)), dfn / 2, dfd / 2
        ).tails(),
        quantile=lambda level, dfn, dfd: (
            _odds(level, dfn / 2, dfd / 2).times(_ratio(dfd, dfn)).value
        ),
        moments=_f_moments,
        sample=random.f,
        has_loops=True,
    ),
    """The F distribution, with dfn > 0 degrees of freedom in the numerator and dfd > 0 below.

    >>> print(f"{stats.f.isf(0.05, 3, 10):.3f}")
    3.708
    """,
)
