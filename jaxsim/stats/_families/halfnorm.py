"""The half-normal distribution."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from ... import random
from ..._distribution.level import Level
from ..._math.wide import LOG_2
from ..._special import information
from ..._special.normal import LOG_PEAK, normal_tails
from ..._special.records import Density, Point, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing


class _HalfNormal(Formulas):
    """The half-normal distribution: that of |Z| for a standard normal Z.

    >>> print(f"{stats.halfnorm.ppf(0.95):.2f}")
    1.96
    """

    name = "halfnorm"
    bounds = 0, np.inf
    sample = staticmethod(random.half_normal)

    def density(self, point: Point) -> Density:
        return Density(LOG_PEAK + LOG_2 - point.x**2 / 2)

    def tails(self, point: Point) -> Tails:
        both = normal_tails(point.x)
        return Tails(
            lax.erf(point.x * math.sqrt(0.5)), 2 * both.above, None, both.logs()[1] + LOG_2
        )

    def quantile(self, level: Level) -> Array:
        return jnp.where(
            level.is_upper, -ndtri(level.mass / 2), math.sqrt(2) * lax.erf_inv(level.mass)
        )

    def mode(self) -> Numbers:
        return 0.0

    def moments(self) -> tuple[Numbers, Numbers]:
        return math.sqrt(2 / math.pi), 1 - 2 / math.pi

    def entropy(self) -> Numbers:
        return 0.5 - LOG_PEAK - LOG_2

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return information.normal_divergence(0, placing.excess, placing.ratio)


halfnorm = Family(_HalfNormal())
