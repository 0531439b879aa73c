"""The Rayleigh distribution."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._distribution.level import Level
from ..._math.wide import LOG_2
from ..._special import information
from ..._special.records import Density, Point, Power, Tails, hazard_tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing


class _Rayleigh(Formulas):
    """The Rayleigh distribution, with P(X > x) = exp(-x^2 / 2).

    >>> print(f"{stats.rayleigh.median():.3f}")
    1.177
    """

    name = "rayleigh"
    bounds = 0, np.inf

    def sample(self, key: Array, **options: Any) -> Array:
        return random.rayleigh(key, 1.0, **options)

    def density(self, point: Point) -> Density:
        return Density(-(point.x**2) / 2, (Power(point.x, jnp.ones_like(point.x)),))

    def tails(self, point: Point) -> Tails:
        return hazard_tails(point.x**2 / 2, 2 * jnp.log(point.x) - LOG_2)

    def quantile(self, level: Level) -> Array:
        return jnp.sqrt(-2 * level.log_above)

    def mode(self) -> Numbers:
        return 1.0

    def moments(self) -> tuple[Numbers, Numbers]:
        return math.sqrt(math.pi / 2), 2 - math.pi / 2

    def entropy(self) -> Numbers:
        return 1 + (np.euler_gamma - LOG_2) / 2

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return 2 * information.normal_divergence(0, placing.excess, placing.ratio)


rayleigh = Family(_Rayleigh())
