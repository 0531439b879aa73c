"""The uniform distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._distribution.level import Level
from ..._special.records import Density, Point, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing


class _Uniform(Formulas):
    """The uniform distribution on [loc, loc + scale].

    >>> print(stats.uniform(2, 4).cdf(3))
    0.25
    """

    name = "uniform"
    bounds = 0, 1
    sample = staticmethod(random.uniform)
    divergence_shares = ()

    def density(self, point: Point) -> Density:
        return Density(jnp.zeros_like(point.x))

    def tails(self, point: Point) -> Tails:
        return Tails(*point)

    def quantile(self, level: Level) -> Point:
        return Point(level.below, level.above)

    def moments(self) -> tuple[Numbers, Numbers]:
        return 1 / 2, 1 / 12

    def entropy(self) -> Numbers:
        return 0.0

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        is_inside = (placing.shift >= 0) & (placing.shift + placing.excess <= 0)
        return jnp.where(is_inside, -jnp.log(placing.ratio), np.inf)


uniform = Family(_Uniform())
