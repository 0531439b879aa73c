"""Student's t distribution."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._arguments.arrays import as_float
from ..._arguments.domains import (
    GAMMA_SHAPE,
)
from ..._backend.modes import namespace
from ..._distribution.level import Level
from ..._math.special import log1p, log1p_square, log_rising
from ..._math.wide import LOG_2, Wide
from ..._special import information
from ..._special.beta import odds_root, odds_tail
from ..._special.records import (
    Density,
    Point,
    Tails,
    size_of,
    symmetric_tails,
)
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Formulas
from .._core.kinds import Real

#: The distribution is linear within this of 0, and normal from this many degrees of freedom on.
_NEGLIGIBLE, MOST_DEGREES = 1e-18, 1e18
DEGREES = dataclasses.replace(
    GAMMA_SHAPE,
    text="positive (at least 1e-35 in float32)",
    holds=lambda x: GAMMA_SHAPE.holds(x) | (x > 1),
)


def _off_zero(x: Array) -> Array:
    """Raise x >= 0 to where its square has a derivative."""
    return x + lax.stop_gradient(jnp.maximum(_NEGLIGIBLE - x, 0))


class _Student(Formulas):
    """Student's t distribution, with df > 0 degrees of freedom. An infinite df gives the normal.

    >>> print(f"{stats.t.ppf(1e-30, 3):.4e}")
    -1.0331e+10
    """

    name = "t"
    parameters = {"df": Real(DEGREES)}
    has_loops = True

    def sample(self, key: Array, df: ArrayLike, **options: Any) -> Array:
        return random.t(key, namespace(df).minimum(as_float("df", df), MOST_DEGREES), **options)

    def density(self, point: Point, df: Array) -> Density:
        x, df = point.x, jnp.minimum(df, MOST_DEGREES)
        peak = log_rising(df / 2 + 1, jnp.full_like(df, 0.5)) - log1p(1 / df)
        peak += (log1p(2 / df) - math.log(2 * math.pi)) / 2
        return Density(peak - (df + 1) / 2 * log1p_square(x * lax.rsqrt(df)))

    def tails(self, point: Point, df: Array) -> Tails:
        """T^2 / df is the odds of a beta variate with shapes 1/2 and df / 2."""
        x, df = point.x, jnp.minimum(df, MOST_DEGREES)
        size = _off_zero(size_of(x))
        both = odds_tail(
            Wide.ratio(size, df).times(Wide.of(size)), jnp.full_like(df, 0.5), df / 2
        ).tails()
        return symmetric_tails(x, both.above / 2, both.logs()[1] - LOG_2)

    def quantile(self, level: Level, df: Array) -> Array:
        within, df = 1 - 2 * level.mass, jnp.minimum(df, MOST_DEGREES)
        odds = odds_root(
            Level.of(_off_zero(within), 2 * level.mass), jnp.full_like(df, 0.5), df / 2
        )
        size = odds.times(Wide.of(df)).sqrt().value
        size = jnp.where(within == 0, size - lax.stop_gradient(size), size)
        return level.signed(size)

    def mode(self, df: Array) -> Numbers:
        return jnp.zeros_like(df)

    def moments(self, df: Array) -> tuple[Numbers, Numbers]:
        variance = jnp.where(df > 2, 1 + 2 / (df - 2), jnp.where(df > 1, np.inf, np.nan))
        return jnp.where(df > 1, 0, np.inf), variance

    def entropy(self, df: Array) -> Numbers:
        return information.student_entropy(jnp.minimum(df, MOST_DEGREES), 1)


t = Family(_Student())
