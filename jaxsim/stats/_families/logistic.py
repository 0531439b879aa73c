"""The logistic distribution."""

import math

import jax
import jax.numpy as jnp

from ... import random
from ..._distribution.level import Level
from ..._special.records import Density, Point, Tails, size_of
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas


class _Logistic(Formulas):
    """The logistic distribution, with CDF 1 / (1 + exp(-x)).

    >>> print(stats.logistic.logcdf(-200.0))
    -200.0
    """

    name = "logistic"
    sample = staticmethod(random.logistic)

    def density(self, point: Point) -> Density:
        return Density(-size_of(point.x) - 2 * jnp.log1p(jnp.exp(-size_of(point.x))))

    def tails(self, point: Point) -> Tails:
        sides = point.x, -point.x
        return Tails(*map(jax.nn.sigmoid, sides), *map(jax.nn.log_sigmoid, sides))

    def quantile(self, level: Level) -> Array:
        return level.signed(jnp.log1p((1 - 2 * level.mass) / level.mass))

    def mode(self) -> Numbers:
        return 0.0

    def moments(self) -> tuple[Numbers, Numbers]:
        return 0.0, math.pi**2 / 3

    def entropy(self) -> Numbers:
        return 2.0


logistic = Family(_Logistic())
