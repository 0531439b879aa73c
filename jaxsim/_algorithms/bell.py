"""Poisson, binomial and hypergeometric counts of large mean, by rejection from a skewed normal.

The three distributions are bell-shaped there, and a `Bell` describes any of them. The method is
jaxsim's own: docs/derivations.md derives it, and `python tools/fit_bell.py` refits its constants.

With Z a standard normal, the candidate is x = mean + sigma Z + skew (Z^2 - 1) / 6, rounded. The
target density spreads each count's mass over the x that round to it, tilted to follow the bell.
The two densities then agree to O(1 / variance), so under 0.8 / variance of the trials miss the
squeeze and evaluate a mass.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend.workarounds import opaque
from .._bits import variate
from .._bits.stream import Stream
from .._engine.retry import accept
from .._math.elementary import raw_log1pmx, stirling_error
from .._types import Array, Numbers

ROOT_TWO_PI = math.sqrt(2 * math.pi)
#: From a mean of 10 on, target / candidate <= 1 + (a + b skew^2) / variance for these (a, b),
ENVELOPE = (0.16, 0.26)
#: and variance (1 - acceptance) <= a + b skew^2 + c z^4 for these (a, b, c).
SQUEEZE = (0.24, 0.41, 0.05)


class Bell(NamedTuple):
    """The distribution of a count, as independent Poisson cells with some sums given.

    A Poisson count is one cell. A binomial count is one of two cells, successes and failures,
    given their sum. A hypergeometric count is one cell of a 2 x 2 table, given its margins. In
    each case the count fixes every cell, so one formula gives the mass of all three.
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
            x = opaque(mean + (excess + 1))
            reciprocal = opaque(1 / x)
            ratios.append(mean * reciprocal)
            exponent += x * raw_log1pmx(-(excess + 1) * reciprocal, ratios[-1])
            exponent -= stirling_error(reciprocal)
            possible.append(x > 0.5)
        mass = jnp.exp(exponent) * lax.rsqrt(functools.reduce(operator.mul, ratios))
        return jnp.where(functools.reduce(operator.and_, possible), mass, 0)

    def candidate(self, z: Array) -> tuple[Array, Array]:
        """The count as an offset from floor(mean), and x less that count."""
        x = opaque(jnp.sqrt(self.variance)) * z + (self.skew * (z * z - 1) / 6 + self.fraction)
        offset = jnp.floor(x + 0.5)
        return offset, x - offset

    def acceptance(self, z: Array) -> Array:
        """The probability of keeping the candidate of z: the target's density over the envelope."""
        offset, place = self.candidate(z)
        deviation = offset - self.fraction
        tilt = jnp.clip(deviation / (self.variance + self.skew * deviation / 2), -2, 2)
        stretch = 1 + self.skew * z / 3 * lax.rsqrt(self.variance)
        ratio = self.mass(deviation) * (1 - tilt * place) * stretch * jnp.exp(z * z / 2)
        return ratio / (1 + (ENVELOPE[0] + ENVELOPE[1] * self.skew**2) / self.variance)

    def shortfall(self, z: Array) -> Array:
        """An upper bound on variance (1 - acceptance)."""
        return (SQUEEZE[0] + SQUEEZE[1] * self.skew**2) + SQUEEZE[2] * (z * z) ** 2


def bell_trial(stream: Stream, bell: Bell, squeeze: bool) -> Array:
    """One trial for `retry`. Its result is the count less floor(mean)."""
    z, u = variate.normal_and_uniform(stream)
    surely = (1 - u) * bell.variance > bell.shortfall(z)
    return accept(surely | (not squeeze and u < bell.acceptance(z)), bell.candidate(z)[0])
