"""The continuous families: the normal, and those that are a gamma or a beta law in disguise."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri

from .._arguments.domains import POSITIVE
from .._math.wide import Wide
from .._types import Array
from ._beta import Share, beta_guess, beta_tail, odds_tail
from ._family import Family, Formulas
from ._gamma import gamma_guess, gamma_tail
from ._level import Level
from ._solve import solve

#: Student's law is linear within this of 0, and normal beyond its reciprocal in df.
_NEGLIGIBLE = 1e-18
_DF = dataclasses.replace(POSITIVE, text="positive", holds=lambda x: POSITIVE.holds(x) | (x > 1))


def _line(*_: Array) -> tuple[float, float]:
    return -np.inf, np.inf


def _half_line(*_: Array) -> tuple[float, float]:
    return 0, np.inf


def _normal_quantile(level: Level) -> Array:
    return jnp.where(level.is_upper, -1, 1) * ndtri(level.mass)


def _gamma_mass(x: Array, _: Array, upper: bool, a: Array) -> Array:
    return gamma_tail(Wide.of(x), a).mass(upper)


def _gamma_quantile(level: Level, a: Array) -> Array:
    return solve(gamma_tail, gamma_guess, level, a).value


def _odds(level: Level, a: Array, b: Array) -> Wide:
    return solve(odds_tail, beta_guess, level, a, b)


def _ratio(top: Array, bottom: Array) -> Wide:
    return Wide.of(top).times(Wide.of(bottom).inverse())


def _off_zero(x: Array) -> Array:
    """x >= 0, raised to where its square has a slope."""
    return x + lax.stop_gradient(jnp.maximum(_NEGLIGIBLE - x, 0))


def _t_mass(x: Array, _: Array, upper: bool, df: Array) -> Array:
    """T^2 / df is the odds of a beta variate with shapes 1/2 and df / 2."""
    size, df = _off_zero(jnp.where(x < 0, -x, x)), jnp.minimum(df, 1 / _NEGLIGIBLE)
    odds = _ratio(size, df).times(Wide.of(size))
    beyond = odds_tail(odds, jnp.full_like(df, 0.5), df / 2).mass(True) / 2
    return jnp.where((x < 0) != upper, beyond, 1 - beyond)


def _t_quantile(level: Level, df: Array) -> Array:
    within, df = 1 - 2 * level.mass, jnp.minimum(df, 1 / _NEGLIGIBLE)
    odds = _odds(Level.of(_off_zero(within), 2 * level.mass), jnp.full_like(df, 0.5), df / 2)
    size = odds.times(Wide.of(df)).sqrt().value
    size = jnp.where(within == 0, size - lax.stop_gradient(size), size)
    return jnp.where(level.is_upper, size, 0 - size)


def _f_mass(x: Array, _: Array, upper: bool, dfn: Array, dfd: Array) -> Array:
    return odds_tail(_ratio(dfn, dfd).times(Wide.of(x)), dfn / 2, dfd / 2).mass(upper)


def _f_quantile(level: Level, dfn: Array, dfd: Array) -> Array:
    return _odds(level, dfn / 2, dfd / 2).times(_ratio(dfd, dfn)).value


norm = Family(
    Formulas("norm", {}, lambda x, _, upper: ndtr(-x if upper else x), _normal_quantile, _line),
    """The normal law, with mean `loc` and standard deviation `scale`.

    >>> round(float(stats.norm.isf(1e-30)), 3)
    11.464
    """,
)
gamma = Family(
    Formulas("gamma", {"a": POSITIVE}, _gamma_mass, _gamma_quantile, _half_line),
    """The gamma law, with density in proportion to x^(a - 1) exp(-x) for a > 0.

    >>> round(float(stats.gamma.cdf(1e5, 1e5)), 5)
    0.50042
    """,
)
chi2 = Family(
    Formulas(
        "chi2",
        {"df": POSITIVE},
        lambda x, rest, upper, df: _gamma_mass(x / 2, rest, upper, df / 2),
        lambda level, df: 2 * _gamma_quantile(level, df / 2),
        _half_line,
    ),
    """The chi-square law, with df > 0 degrees of freedom.

    >>> round(float(stats.chi2.ppf(0.95, 1)), 3)
    3.841
    """,
)
beta = Family(
    Formulas(
        "beta",
        {"a": POSITIVE, "b": POSITIVE},
        lambda x, rest, upper, a, b: beta_tail(Share.of(x, rest), a, b).mass(upper),
        lambda level, a, b: Share.of_odds(_odds(level, a, b)).value,
        lambda *_: (0, 1),
    ),
    """The beta law, with density in proportion to x^(a - 1) (1 - x)^(b - 1) for a, b > 0.

    >>> f"{stats.beta.isf(2.6e-13, 75, 66334470):.4e}"
    '2.3440e-06'
    """,
)
t = Family(
    Formulas("t", {"df": _DF}, _t_mass, _t_quantile, _line),
    """Student's law, with df > 0 degrees of freedom. An infinite df gives the normal law.

    >>> f"{stats.t.ppf(1e-30, 3):.4e}"
    '-1.0331e+10'
    """,
)
f = Family(
    Formulas("f", {"dfn": POSITIVE, "dfd": POSITIVE}, _f_mass, _f_quantile, _half_line),
    """The F law, with dfn > 0 degrees of freedom above the line and dfd > 0 below.

    >>> round(float(stats.f.isf(0.05, 3, 10)), 3)
    3.708
    """,
)
