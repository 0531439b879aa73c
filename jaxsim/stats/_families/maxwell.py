"""The Maxwell distribution."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._distribution.level import Level
from ..._math.wide import LOG_2, Wide
from ..._special import information
from ..._special.gamma import gamma_root, gamma_tail
from ..._special.normal import LOG_PEAK
from ..._special.records import Density, Point, Power, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing


class _Maxwell(Formulas):
    """The Maxwell distribution: that of the length of a standard normal vector in three dimensions.

    >>> print(f"{stats.maxwell.mean():.3f}")
    1.596
    """

    name = "maxwell"
    bounds, has_loops = (0, np.inf), True
    sample = staticmethod(random.maxwell)

    def density(self, point: Point) -> Density:
        return Density(
            LOG_PEAK + LOG_2 - point.x**2 / 2, (Power(point.x, jnp.full_like(point.x, 2)),)
        )

    def tails(self, point: Point) -> Tails:
        """X^2 / 2 is a gamma variate of shape 3/2."""
        half_square = Wide.of(point.x).times(Wide.of(point.x / 2))
        return gamma_tail(half_square, jnp.full_like(point.x, 1.5)).tails()

    def quantile(self, level: Level) -> Array:
        return math.sqrt(2) * gamma_root(level, jnp.full_like(level.mass, 1.5)).sqrt().value

    def mode(self) -> Numbers:
        return 2**0.5

    def moments(self) -> tuple[Numbers, Numbers]:
        return math.sqrt(8 / math.pi), 3 - 8 / math.pi

    def entropy(self) -> Numbers:
        return np.euler_gamma - 0.5 - LOG_PEAK

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return 3 * information.normal_divergence(0, placing.excess, placing.ratio)


maxwell = Family(_Maxwell())
