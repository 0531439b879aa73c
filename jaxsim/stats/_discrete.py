"""The discrete families, whose CDFs are tails of a gamma or a beta law with a whole shape."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.domains import (
    NONNEGATIVE,
    POSITIVE,
    POSITIVE_PROBABILITY,
    PROBABILITY,
    WHOLE,
    Domain,
)
from .._math.wide import Wide
from .._types import Array, Numbers
from ._beta import Share, beta_tail
from ._family import Family, Formulas
from ._gamma import gamma_guess, gamma_tail
from ._level import Level
from ._solve import search


def _positive(x: Array) -> Array:
    """A parameter of 0, raised to where the formulas and their slopes are those of the limit."""
    return x + lax.stop_gradient(jnp.where(x > 0, 0, float(np.finfo(x.dtype).tiny) ** 0.5))


def _unless(is_certain: Array, mass: Array, exact: Numbers) -> Array:
    """The exact mass of a law that has one outcome, with the slope of its neighbours."""
    return jnp.where(is_certain, exact + (mass - lax.stop_gradient(mass)), mass)


def _poisson(k: Array, upper: Numbers, mu: Array) -> tuple[Array, Array]:
    """X > k if the (k + 1)-th arrival comes before mu."""
    tail, side = gamma_tail(Wide.of(_positive(mu)), k + 1), jnp.logical_not(upper)
    return _unless(mu == 0, tail.mass(side), side), tail.hazard(side) / _positive(mu)


def _binomial(k: Array, upper: Numbers, n: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """X > k if the (k + 1)-th smallest of n uniforms is below p."""
    rest, side = jnp.maximum(n - k, 1), jnp.logical_not(upper)
    tail = beta_tail(Share.of(_positive(p), _positive(q)), k + 1, rest)
    mass = _unless((p == 0) | (q == 0), tail.mass(side), side == (p == 0))
    return mass, tail.hazard(side) / (_positive(p) * rest)


def _waiting(k: Array, upper: Numbers, n: Array, p: Array, q: Array) -> tuple[Array, Array]:
    tail = beta_tail(Share.of(p, _positive(q)), n, k + 1)
    mass = _unless(q == 0, tail.mass(upper), jnp.logical_not(upper))
    return mass, tail.hazard(upper) / (_positive(q) * (n + k))


def _bell_guess(level: Level, mean: Array, variance: Array, skew: Numbers) -> Array:
    """Cornish and Fisher's expansion; `skew` is the third cumulant over the second."""
    z = level.normal
    return mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6


def _waiting_guess(level: Level, n: Array, p: Array, q: Array) -> Array:
    """The shifted gamma law with the same three cumulants."""
    scale, shape = (1 + q) / (2 * p), jnp.maximum(4 * n * q / (1 + q) ** 2, 1e-10)
    skewed = n * q / p + scale * (jnp.exp(gamma_guess(level, shape)) - shape)
    return jnp.where(shape > 100, _bell_guess(level, n * q / p, n * q / p / p, 2 * scale), skewed)


def _formulas(
    name: str,
    domains: dict[str, Domain],
    masses: Callable[..., tuple[Array, Array]],
    guess: Callable[..., Array],
    last: Callable[..., Array] = lambda first, *_: jnp.full_like(first, np.inf),
) -> Formulas:
    def mass(k: Array, _: Array, upper: bool, *parameters: Array) -> Array:
        return masses(k, upper, *parameters)[0]

    def quantile(level: Level, *parameters: Array) -> Array:
        level, parameters = lax.stop_gradient((level, parameters))
        start = guess(level, *parameters)
        return search(lambda *at: masses(*at, *parameters), level, start, last(*parameters))

    return Formulas(name, domains, mass, quantile, lambda *p: (-1, last(*p)), is_discrete=True)


poisson = Family(
    _formulas(
        "poisson", {"mu": NONNEGATIVE}, _poisson, lambda level, mu: _bell_guess(level, mu, mu, 1)
    ),
    """The Poisson law, with mean mu >= 0.

    >>> float(stats.poisson.isf(1e-20, 4.0))
    34.0
    """,
)
binom = Family(
    _formulas(
        "binom",
        {"n": WHOLE, "p": PROBABILITY},
        _binomial,
        lambda level, n, p, q: _bell_guess(level, n * p, n * p * q, q - p),
        lambda n, *_: n,
    ),
    """The binomial law: the successes in n trials of probability p.

    >>> float(stats.binom.ppf(0.49, 50, 1))
    50.0
    """,
)
nbinom = Family(
    _formulas("nbinom", {"n": POSITIVE, "p": POSITIVE_PROBABILITY}, _waiting, _waiting_guess),
    """The negative binomial law: the failures before n > 0 successes of probability p > 0.

    >>> round(float(stats.nbinom.cdf(1, 2, 0.5)), 5)
    0.5
    """,
)
