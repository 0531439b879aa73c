"""The inverse Gaussian distribution."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._arguments.domains import (
    POSITIVE,
)
from ..._distribution.level import Level
from ..._math.elementary import by_precision, normal_mills_ratio, polynomial
from ..._math.quadrature import integral
from ..._math.wide import Wide
from ..._special.normal import LOG_PEAK
from ..._special.records import Density, Point, Tails, size_of
from ..._special.solve import solve
from ..._special.tail import Tail
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas
from .._core.kinds import Real


def _mills_fall(t: Array) -> Array:
    """Return -M'(t) = 1 - t M(t) for t > -1. Far out its terms cancel, and a series takes over."""
    mills = normal_mills_ratio(size_of(t))
    mills = jnp.where(t < 0, jnp.exp(t * t / 2 - LOG_PEAK) - mills, mills)
    series = polynomial([1, -3, 15, -105, 945, -10395, 135135], 1 / (t * t)) / (t * t)
    return jnp.where(t > by_precision(t.dtype, 8, 30), series, 1 - t * mills)


def _tail(point: Wide, mu: Array) -> Tail:
    """The tails are phi(a) (M(-a) + M(b)) below and phi(a) (M(a) - M(b)) above.

    Here a and b are (x / mu - 1) / sqrt(x) and (x / mu + 1) / sqrt(x), phi is the normal density,
    and M is its Mills' ratio. Where the difference would cancel, it is an integral of M'.
    """
    x, root = point.value, point.sqrt().value
    a, b = (x - mu) / mu / root, (x + mu) / mu / root
    is_upper = a > -0.5
    near = normal_mills_ratio(size_of(a))
    far = normal_mills_ratio(b)
    apart = jnp.where(a < 0, jnp.exp(a * a / 2 - LOG_PEAK) - near, near) - far
    close = integral(lambda s: _mills_fall(a + s), 2 / root, by_precision(x.dtype, 4, 10))
    ratio = jnp.where(is_upper, jnp.where(4 / root < jnp.maximum(a, 1), close, apart), near + far)
    log_rest = LOG_PEAK - a * a / 2 + jnp.log(ratio)
    slope, curvature = -(1 + a * b) / 2, (a * a + b * b) / 4
    return Tail(is_upper, jnp.zeros_like(x), log_rest, ratio * root, slope, curvature)


def _guess(level: Level, mu: Array) -> Array:
    """Return log x where a is the normal quantile, or less where Levy's law shows that too high."""
    z = level.normal
    wide = abs(z) + jnp.sqrt(z * z + 4 / mu)
    levy = jnp.where(
        level.is_upper,
        level.mass * math.sqrt(math.pi / 2),
        -Level(level.is_upper, level.mass / 2).normal,
    )
    return 2 * jnp.minimum(jnp.log(jnp.where(z > 0, mu * wide / 2, 2 / wide)), -jnp.log(levy))


class _InverseGaussian(Formulas):
    """The inverse Gaussian distribution, with mean mu > 0 and variance mu^3.

    >>> print(f"{stats.invgauss(0.5).cdf(0.5):.3f}")
    0.628
    """

    name = "invgauss"
    parameters = {"mu": Real(POSITIVE)}
    bounds, has_loops = (0, np.inf), True
    sample = staticmethod(random.wald)

    def density(self, point: Point, mu: Array) -> Density:
        a = (point.x - mu) / mu * lax.rsqrt(point.x)
        return Density(LOG_PEAK - a * a / 2 - 1.5 * jnp.log(point.x)).only(point.x > 0)

    def tails(self, point: Point, mu: Array) -> Tails:
        return _tail(Wide.of(point.x), mu).tails()

    def quantile(self, level: Level, mu: Array) -> Array:
        return solve(_tail, _guess, level, mu).value

    def mode(self, mu: Array) -> Numbers:
        return mu / (jnp.hypot(1, 1.5 * mu) + 1.5 * mu)

    def moments(self, mu: Array) -> tuple[Numbers, Numbers]:
        return mu, mu**3


invgauss = Family(_InverseGaussian())
