"""The exponential distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._distribution.level import Level
from ..._special import information
from ..._special.records import Density, Point, Tails, hazard_tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing


class _Exponential(Formulas):
    """The exponential distribution, with density exp(-x). Its `scale` is 1 over the rate.

    >>> print(stats.expon(scale=2.0).logsf(1000))
    -500.0
    """

    name = "expon"
    bounds = 0, np.inf
    sample = staticmethod(random.exponential)

    def density(self, point: Point) -> Density:
        return Density(-point.x)

    def tails(self, point: Point) -> Tails:
        return hazard_tails(point.x, jnp.log(point.x))

    def quantile(self, level: Level) -> Array:
        return -level.log_above

    def mode(self) -> Numbers:
        return 0.0

    def moments(self) -> tuple[Numbers, Numbers]:
        return 1.0, 1.0

    def entropy(self) -> Numbers:
        return 1.0

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return information.ratio_divergence(placing.excess, placing.ratio)


expon = Family(_Exponential())
