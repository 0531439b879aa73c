"""The continuous families whose tails and quantiles are elementary functions."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from .. import random
from .._arguments.domains import POSITIVE, PROBABILITY
from .._bits import transforms
from .._math.elementary import polynomial
from .._math.special import log1p_square
from .._math.wide import LOG_2
from .._types import Array
from ._family import Family
from ._formulas import (
    Density,
    Formulas,
    Point,
    Power,
    Tails,
    half_line,
    symmetric_tails,
    unit_interval,
)
from ._gamma import log_factorial
from ._level import Level

_EULER = 0.5772156649015329


def _by_hazard(hazard: Array, log_hazard: Array) -> Tails:
    """Return the tails for P(X > x) = exp(-hazard). The logarithm serves where that underflows."""
    below = -jnp.expm1(-hazard)
    return Tails(
        below, jnp.exp(-hazard), jnp.where(hazard < 1e-20, log_hazard, jnp.log(below)), -hazard
    )


def _signed(level: Level, size: Array) -> Array:
    return jnp.where(level.is_upper, size, 0 - size)


def _size(x: Array) -> Array:
    return jnp.where(x < 0, -x, x)


def _weibull_moments(c: Array) -> tuple[Array, Array]:
    """At a large c the variance is a small difference, so it comes from the series of log Gamma."""
    h, zetas = 1 / c, scipy.special.zeta(orders := np.arange(2.0, 22))
    series = h * h * polynomial([*((-1) ** orders * zetas * (2**orders - 2) / orders)], h)
    spread = jnp.where(c > 12, series, log_factorial(2 * h) - 2 * log_factorial(h))
    mean = jnp.exp(log_factorial(h))
    return mean, mean**2 * jnp.expm1(spread)


def _is_rising(point: Point, c: Array) -> Array:
    return (point.x < c) | (c == 1)


def _triangle_density(point: Point, c: Array) -> Density:
    rising = _is_rising(point, c)
    share = jnp.where(rising, point.x / c, point.rest / (1 - c))
    return Density(LOG_2, (Power(share, jnp.ones_like(share)),))


def _triangle_tails(point: Point, c: Array) -> Tails:
    (x, y), d = point, 1 - c
    rising = _is_rising(point, c)
    below = jnp.where(rising, x * x / c, c + (x - c) * (d + y) / d)
    above = jnp.where(rising, d + (y - d) * (c + x) / c, y * y / d)
    return Tails(below, above, jnp.where(rising, 2 * jnp.log(x) - jnp.log(c), jnp.log(below)))


def _triangle_quantile(level: Level, c: Array) -> Point:
    below, above = level.below, level.above
    rising = jnp.where(level.is_upper, above > 1 - c, below < c)
    root = jnp.sqrt(jnp.where(rising, below * c, above * (1 - c)))
    # 1 - root, without cancellation.
    rest = jnp.where(rising, above + below * (1 - c), below + above * c) / (1 + root)
    return Point(jnp.where(rising, root, rest), jnp.where(rising, rest, root))


uniform = Family(
    Formulas(
        name="uniform",
        support=unit_interval,
        density=lambda point: Density(jnp.zeros_like(point.x)),
        tails=lambda point: Tails(*point),
        quantile=lambda level: Point(level.below, level.above),
        moments=lambda: (1 / 2, 1 / 12),
        sample=random.uniform,
    ),
    """The uniform distribution on [loc, loc + scale].

    >>> print(stats.uniform(2, 4).cdf(3))
    0.25
    """,
)
expon = Family(
    Formulas(
        name="expon",
        support=half_line,
        density=lambda point: Density(-point.x),
        tails=lambda point: _by_hazard(point.x, jnp.log(point.x)),
        quantile=lambda level: -level.log_above,
        moments=lambda: (1.0, 1.0),
        sample=random.exponential,
    ),
    """The exponential distribution, with density exp(-x). Its `scale` is 1 over the rate.

    >>> print(stats.expon(scale=2.0).logsf(1000))
    -500.0
    """,
)
weibull_min = Family(
    Formulas(
        name="weibull_min",
        domains={"c": POSITIVE},
        support=half_line,
        density=lambda point, c: Density(
            jnp.log(c) - Density(0.0, (Power(point.x, c),)).value, (Power(point.x, c - 1),)
        ),
        tails=lambda point, c: _by_hazard(point.x**c, c * jnp.log(point.x)),
        quantile=lambda level, c: (-level.log_above) ** (1 / c),
        moments=_weibull_moments,
        sample=lambda key, c, **options: random.weibull_min(key, 1.0, c, **options),
    ),
    """The Weibull distribution, with P(X > x) = exp(-x^c) for c > 0.

    >>> print(stats.weibull_min(2.0).logsf(30))
    -900.0
    """,
)
rayleigh = Family(
    Formulas(
        name="rayleigh",
        support=half_line,
        density=lambda point: Density(-(point.x**2) / 2, (Power(point.x, jnp.ones_like(point.x)),)),
        tails=lambda point: _by_hazard(point.x**2 / 2, 2 * jnp.log(point.x) - LOG_2),
        quantile=lambda level: jnp.sqrt(-2 * level.log_above),
        moments=lambda: (math.sqrt(math.pi / 2), 2 - math.pi / 2),
        sample=functools.partial(random.rayleigh, scale=1.0),
    ),
    """The Rayleigh distribution, with P(X > x) = exp(-x^2 / 2).

    >>> print(f"{stats.rayleigh.median():.3f}")
    1.177
    """,
)
pareto = Family(
    Formulas(
        name="pareto",
        domains={"b": POSITIVE},
        support=lambda _: (1, np.inf),
        density=lambda point, b: Density(jnp.log(b) - (b + 1) * jnp.log1p(-point.rest)),
        tails=lambda point, b: _by_hazard(hazard := b * jnp.log1p(-point.rest), jnp.log(hazard)),
        quantile=lambda level, b: jnp.exp(-level.log_above / b),
        moments=lambda b: (
            jnp.where(b > 1, b / (b - 1), np.inf),
            jnp.where(b > 2, b / ((b - 1) ** 2 * (b - 2)), np.inf),
        ),
        sample=random.pareto,
    ),
    """The Pareto distribution, with P(X > x) = x^-b on x >= 1, for b > 0.

    >>> print(stats.pareto(1.5).var())
    inf
    """,
)
gumbel_r = Family(
    Formulas(
        name="gumbel_r",
        density=lambda point: Density(-point.x - jnp.exp(-point.x)),
        tails=lambda point: _by_hazard(jnp.exp(-point.x), -point.x).mirrored(),
        quantile=lambda level: -jnp.log(-level.log_below),
        moments=lambda: (_EULER, math.pi**2 / 6),
        sample=random.gumbel,
    ),
    """The Gumbel distribution of maxima, with CDF exp(-exp(-x)).

    >>> print(f"{stats.gumbel_r.isf(1 / 100):.2f}")
    4.60
    """,
)
cauchy = Family(
    Formulas(
        name="cauchy",
        density=lambda point: Density(-math.log(math.pi) - log1p_square(point.x)),
        tails=lambda point: symmetric_tails(
            point.x,
            (angle := jnp.arctan2(1, _size(point.x))) / math.pi,
            jnp.log(angle) - math.log(math.pi),
        ),
        quantile=lambda level: transforms.cauchy_quantile(*level) + 0,
        moments=lambda: (np.nan, np.nan),
        sample=random.cauchy,
    ),
    """The Cauchy distribution, with density 1 / (pi (1 + x^2)).

    >>> print(f"{stats.cauchy.cdf(1.0):.2f}")
    0.75
    """,
)
laplace = Family(
    Formulas(
        name="laplace",
        density=lambda point: Density(-jnp.sign(point.x) * point.x - LOG_2),
        tails=lambda point: symmetric_tails(
            point.x, jnp.exp(-_size(point.x)) / 2, -_size(point.x) - LOG_2
        ),
        quantile=lambda level: _signed(level, -jnp.log(2 * level.mass)),
        moments=lambda: (0.0, 2.0),
        sample=random.laplace,
    ),
    """The Laplace distribution, with density exp(-|x|) / 2.

    >>> print(stats.laplace(scale=3.0).var())
    18.0
    """,
)
logistic = Family(
    Formulas(
        name="logistic",
        density=lambda point: Density(-_size(point.x) - 2 * jnp.log1p(jnp.exp(-_size(point.x)))),
        tails=lambda point: Tails(
            *(
                function(x)
                for function in (jax.nn.sigmoid, jax.nn.log_sigmoid)
                for x in (point.x, -point.x)
            )
        ),
        quantile=lambda level: _signed(level, jnp.log1p((1 - 2 * level.mass) / level.mass)),
        moments=lambda: (0.0, math.pi**2 / 3),
        sample=random.logistic,
    ),
    """The logistic distribution, with CDF 1 / (1 + exp(-x)).

    >>> print(stats.logistic.logcdf(-200.0))
    -200.0
    """,
)
triang = Family(
    Formulas(
        name="triang",
        domains={"c": PROBABILITY},
        support=unit_interval,
        density=_triangle_density,
        tails=_triangle_tails,
        quantile=_triangle_quantile,
        moments=lambda c: ((1 + c) / 3, (1 - c + c * c) / 18),
        sample=lambda key, c, **options: random.triangular(key, 0.0, c, 1.0, **options),
    ),
    """The triangular distribution on [loc, loc + scale], with its mode at the share c of that.

    >>> print(stats.triang(0.5, scale=4.0).median())
    2.0
    """,
)
