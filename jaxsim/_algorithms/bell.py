"""Bell-shaped counts, by rejection from a skewed normal.

The candidate is x = mean + sigma Z + skew (Z^2 - 1) / 6, rounded: the Cornish-Fisher expansion.
The target spreads each count's mass over the x that round to it, tilted to follow the bell, which
leaves that mass as it is. The two densities then agree to O(1 / variance). So under
0.8 / variance of the trials miss the squeeze, and only those evaluate a mass.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._bits import variate
from .._bits.stream import Stream
from .._engine.retry import accept
from .._math.elementary import log1pmx, reused, stirling_error
from .._types import Array, Numbers

ROOT_TWO_PI = math.sqrt(2 * math.pi)


class Bell(NamedTuple):
    """Poisson cells, conditioned on their margins until one count fixes them all.

    A Poisson law is one cell, a binomial is two given their sum, and a hypergeometric is a table
    of four given its rows and columns.
    """

    #: The means of the cells that rise with the count, and of those that fall.
    rising: Sequence[Array]
    falling: Sequence[Array]
    #: The Stirling errors of the margins that are given, less that of a total given twice.
    margins: Numbers
    #: One over the sum of the reciprocals of the cells' means.
    variance: Array
    #: The third cumulant over the second, in [0, 1].
    skew: Numbers
    #: mean - floor(mean), to full precision.
    fraction: Array

    def mass(self, deviation: Array) -> Array:
        """The mass at mean + deviation, times sqrt(2 pi variance).

        This is the saddle-point form (Loader, 2000), in which nothing large cancels. Each cell
        is taken at count + 1, so that a count of 0 needs no case of its own.
        """
        cells = [(m, deviation) for m in self.rising] + [(m, -deviation) for m in self.falling]
        exponent, ratios, possible = self.margins, [], []
        for mean, excess in cells:
            x = reused(mean + (excess + 1))
            reciprocal = reused(1 / x)
            ratios.append(mean * reciprocal)
            exponent += x * log1pmx(-(excess + 1) * reciprocal, ratios[-1])
            exponent -= stirling_error(reciprocal)
            possible.append(x > 0.5)
        mass = jnp.exp(exponent) * lax.rsqrt(functools.reduce(operator.mul, ratios))
        return jnp.where(functools.reduce(operator.and_, possible), mass, 0)

    def candidate(self, z: Array) -> tuple[Array, Array]:
        """The count as an offset from floor(mean), and x less that count."""
        x = reused(jnp.sqrt(self.variance)) * z + (self.skew * (z * z - 1) / 6 + self.fraction)
        offset = jnp.floor(x + 0.5)
        return offset, x - offset

    def acceptance(self, z: Array) -> Array:
        """The target's density over the candidate's, scaled to be at most 1.

        The constants here and in `shortfall` hold from a mean of 10 on. They were found
        numerically, and the tests check them over all three laws.
        """
        offset, place = self.candidate(z)
        deviation = offset - self.fraction
        tilt = jnp.clip(deviation / (self.variance + self.skew * deviation / 2), -2, 2)
        stretch = 1 + self.skew * z / 3 * lax.rsqrt(self.variance)
        ratio = self.mass(deviation) * (1 - tilt * place) * stretch * jnp.exp(z * z / 2)
        return ratio / (1 + (0.16 + 0.26 * self.skew**2) / self.variance)

    def shortfall(self, z: Array) -> Array:
        """An upper bound on variance (1 - acceptance)."""
        return (0.24 + 0.41 * self.skew**2) + 0.05 * (z * z) ** 2


def bell_trial(stream: Stream, bell: Bell, squeeze: bool) -> Array:
    z, u = variate.normal_and_uniform(stream)
    surely = (1 - u) * bell.variance > bell.shortfall(z)
    return accept(surely | (not squeeze and u < bell.acceptance(z)), bell.candidate(z)[0])
