"""The discrete families. Most have a CDF that is a gamma or a beta tail with a whole shape."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import random
from .._arguments.domains import (
    NONNEGATIVE,
    POSITIVE,
    POSITIVE_PROBABILITY,
    PROBABILITY,
    WHOLE,
    Relation,
)
from .._math.exact import two_sum
from .._math.wide import Wide
from .._types import Array, Numbers
from ._beta import Share, beta_density, beta_tail
from ._family import Family
from ._formulas import Density, Formulas, Point, Power, Tails, half_line, unit_interval
from ._gamma import gamma_density, gamma_guess, gamma_tail
from ._level import Level
from ._solve import search

_INTEGER = dataclasses.replace(WHOLE, text="a whole number", holds=lambda x: WHOLE.holds(abs(x)))


def _positive(x: Array) -> Array:
    """Raise a parameter of 0 to where the formulas give the limit."""
    return x + lax.stop_gradient(jnp.where(x > 0, 0, float(np.finfo(x.dtype).tiny) ** 0.5))


def _plus(k: tuple[Array, Array], other: Numbers, lost: Numbers = 0) -> tuple[Array, Array]:
    """Add a whole number to a count, and return the nearest float and what it has lost."""
    total, error = two_sum(k[0], other + jnp.zeros_like(k[0]))
    return two_sum(total, error + (k[1] + lost))


def _failures(k: Point, n: Array, n_lost: Array) -> tuple[Array, Array]:
    return _plus((n, n_lost), -k.x, -k.rest)


def _poisson_mass(k: Point, mu: Array) -> Density:
    return gamma_density(mu, *_plus(k, 1))


def _poisson_tails(k: Point, mu: Array) -> Tails:
    """X > k if the (k + 1)-th arrival comes before mu."""
    return gamma_tail(Wide.of(_positive(mu)), *_plus(k, 1)).tails().mirrored().unless(mu == 0, True)


def _binomial_mass(k: Point, n: Array, n_lost: Array, p: Array, q: Array) -> Density:
    (a, a_lost), (b, b_lost) = _plus(k, 1), _plus(_failures(k, n, n_lost), 1)
    return beta_density(p, q, a, b, (a_lost, b_lost)).times(-jnp.log1p(n)).only(b > 0)


def _binomial_fall(k: Point, n: Array, n_lost: Array, p: Array, q: Array) -> Density:
    """The CDF falls with p by the density of the (k + 1)-th smallest of n uniforms."""
    (a, a_lost), (b, b_lost) = _plus(k, 1), _failures(k, n, n_lost)
    return beta_density(p, q, a, b, (a_lost, b_lost)).only(b > 0)


def _binomial_tails(k: Point, n: Array, n_lost: Array, p: Array, q: Array) -> Tails:
    """X > k if the (k + 1)-th smallest of n uniforms is below p."""
    (a, a_lost), (b, b_lost) = _plus(k, 1), _failures(k, n, n_lost)
    tail = beta_tail(Share.of(_positive(p), _positive(q)), a, jnp.maximum(b, 1), (a_lost, b_lost))
    return tail.tails().mirrored().unless((p == 0) | (q == 0) | (b <= 0), (p == 0) | (b <= 0))


def _waiting_rise(k: Point, n: Array, p: Array, q: Array) -> Density:
    b, lost = _plus(k, 1)
    return beta_density(p, q, n, b, (0, lost))


def _waiting_mass(k: Point, n: Array, p: Array, q: Array) -> Density:
    return _waiting_rise(k, n, p, q).times(jnp.log(p) - jnp.log(n + k.x))


def _waiting_tails(k: Point, n: Array, p: Array, q: Array) -> Tails:
    b, lost = _plus(k, 1)
    return beta_tail(Share.of(p, _positive(q)), n, b, (0, lost)).tails().unless(q == 0, True)


def _failure_power(count: Array, p: Array, q: Array) -> Power:
    return Power(q, count, jnp.where(p < 0.5, jnp.log1p(-p), jnp.log(q)))


def _geometric_mass(k: Point, p: Array, q: Array) -> Density:
    return Density(jnp.log(p), (_failure_power(k.x - 1, p, q),))


def _geometric_tails(k: Point, p: Array, q: Array) -> Tails:
    log_above = _failure_power(k.x, p, q).log
    return Tails(-jnp.expm1(log_above), jnp.exp(log_above), None, log_above)


def _uniform_tails(k: Point, low: Array, low_lost: Array, high: Array, high_lost: Array) -> Tails:
    below, above = _plus(k, -low, 1 - low_lost)[0], _failures(k, high, high_lost - 1)[0]
    below, above = jnp.maximum(below, 0), jnp.maximum(above, 0)
    return Tails(below / (below + above), above / (below + above))


def _count(low: Array, low_lost: Array, high: Array, high_lost: Array) -> Array:
    return (high - low) + (high_lost - low_lost)


def _uniform_quantile(level: Level, *bounds: Array) -> Array:
    (low, _, high, _), share = bounds, level.mass * _count(*bounds)
    return jnp.where(level.is_upper, high - 1 - jnp.floor(share), low + jnp.ceil(share) - 1)


def _bell_guess(level: Level, mean: Array, variance: Array, skew: Numbers) -> Array:
    """Cornish and Fisher's expansion; `skew` is the third cumulant over the second."""
    z = level.normal
    return mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6


def _waiting_guess(level: Level, n: Array, p: Array, q: Array) -> Array:
    """The shifted gamma distribution with the same three cumulants."""
    scale, shape = (1 + q) / (2 * p), jnp.maximum(4 * n * q / (1 + q) ** 2, 1e-10)
    skewed = n * q / p + scale * (jnp.exp(gamma_guess(level, shape)) - shape)
    return jnp.where(shape > 100, _bell_guess(level, n * q / p, n * q / p / p, 2 * scale), skewed)


def _searched(guess: Callable[..., Array], **known: Any) -> Formulas:
    """Return formulas whose quantile is a search of the tails, from guess(level, *parameters)."""

    def quantile(level: Level, *parameters: Array) -> Array:
        level, parameters = lax.stop_gradient((level, parameters))

        def masses(k: Array, upper: Array) -> tuple[Array, Array]:
            point = Point(k, jnp.zeros_like(k))
            tails, own = (known[name](point, *parameters) for name in ("tails", "density"))
            mass = jnp.where(upper, tails.above, tails.below)
            return mass, jnp.exp(own.log) / mass

        last = jnp.zeros_like(level.mass) + known["support"](*parameters)[1]
        return search(masses, level, guess(level, *parameters), last)

    return Formulas(quantile=quantile, is_discrete=True, has_loops=True, **known)


poisson = Family(
    _searched(
        lambda level, mu: _bell_guess(level, mu, mu, 1),
        name="poisson",
        domains={"mu": NONNEGATIVE},
        support=half_line,
        density=_poisson_mass,
        tails=_poisson_tails,
        cdf_derivative=(0, -1, _poisson_mass),
        moments=lambda mu: (mu, mu),
        sample=random.poisson,
    ),
    """The Poisson distribution, with mean mu >= 0.

    >>> print(f"{stats.poisson.logpmf(10_003_000, 1e7):.2f}")
    -9.43
    """,
)
binom = Family(
    _searched(
        lambda level, n, _, p, q: _bell_guess(level, n * p, n * p * q, q - p),
        name="binom",
        domains={"n": WHOLE, "p": PROBABILITY},
        support=lambda n, *_: (0, n),
        density=_binomial_mass,
        tails=_binomial_tails,
        cdf_derivative=(2, -1, _binomial_fall),
        moments=lambda n, _, p, q: (n * p, n * p * q),
        sample=functools.partial(random.binomial, dtype=int),
    ),
    """The binomial distribution: the number of successes in n trials of probability p.

    >>> print(stats.binom.ppf(0.95, 100, 0.5))
    58.0
    """,
)
nbinom = Family(
    _searched(
        _waiting_guess,
        name="nbinom",
        domains={"n": POSITIVE, "p": POSITIVE_PROBABILITY},
        support=half_line,
        density=_waiting_mass,
        tails=_waiting_tails,
        cdf_derivative=(1, 1, _waiting_rise),
        moments=lambda n, p, q: (n * q / p, n * q / p / p),
        sample=random.negative_binomial,
    ),
    """The negative binomial distribution: the failures before n > 0 successes of probability p.

    >>> print(f"{stats.nbinom.cdf(1, 2, 0.5):.3f}")
    0.500
    """,
)
geom = Family(
    _searched(
        lambda level, p, q: level.log_above / _failure_power(jnp.ones_like(p), p, q).log + 0.5,
        name="geom",
        domains={"p": POSITIVE_PROBABILITY},
        support=lambda *_: (1, np.inf),
        density=_geometric_mass,
        tails=_geometric_tails,
        cdf_derivative=(
            0,
            1,
            lambda k, p, q: Density(jnp.log(k.x), (_failure_power(k.x - 1, p, q),)),
        ),
        moments=lambda p, q: (1 / p, q / p / p),
        sample=random.geometric,
    ),
    """The geometric distribution: the trials up to the first success of probability p, from 1.

    >>> print(stats.geom(0.25).mean())
    4.0
    """,
)
bernoulli = Family(
    Formulas(
        name="bernoulli",
        domains={"p": PROBABILITY},
        support=unit_interval,
        density=lambda k, p, q: Density(0.0, (Power(p, k.x), _failure_power(1 - k.x, p, q))),
        tails=lambda k, p, q: Tails(q, p),
        quantile=lambda level, p, q: jnp.where(
            level.is_upper, p > level.mass, q < level.mass
        ).astype(p.dtype),
        cdf_derivative=(0, -1, lambda k, p, q: Density(jnp.where(k.x == 0, 0 * p, -np.inf))),
        moments=lambda p, q: (p, p * q),
        sample=functools.partial(random.bernoulli, dtype=int),
        is_discrete=True,
    ),
    """The Bernoulli distribution: 1 with probability p, and else 0.

    >>> print(stats.bernoulli(0.25).sf(0))
    0.25
    """,
)
randint = Family(
    Formulas(
        name="randint",
        domains={"low": dataclasses.replace(_INTEGER, placeholder=0), "high": _INTEGER},
        relations=(
            Relation(
                ("low", "high"), operator.lt, "low must be below high, got {} and {}. Swap them."
            ),
        ),
        support=lambda low, _, high, high_lost: (low, high + (high_lost - 1)),
        density=lambda k, *bounds: Density(-jnp.log(_count(*bounds))),
        tails=_uniform_tails,
        quantile=_uniform_quantile,
        moments=lambda *bounds: ((bounds[0] + bounds[2] - 1) / 2, (_count(*bounds) ** 2 - 1) / 12),
        sample=lambda key, low, high, **options: random.randint(
            key, minval=low, maxval=high, **options
        ),
        is_discrete=True,
    ),
    """The uniform distribution on the integers from low up to, and not including, high.

    >>> print(stats.randint(1, 7).mean())
    3.5
    """,
)
