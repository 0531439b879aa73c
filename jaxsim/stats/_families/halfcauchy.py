"""The half-Cauchy distribution."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._distribution.level import Level
from ..._math.special import log1p_square
from ..._special.records import Density, Point, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas


class _HalfCauchy(Formulas):
    """The half-Cauchy distribution: that of |X| for a standard Cauchy X.

    >>> print(f"{stats.halfcauchy.median():.1f}")
    1.0
    """

    name = "halfcauchy"
    bounds = 0, np.inf

    def sample(self, key: Array, **options: Any) -> Array:
        return abs(random.cauchy(key, **options))

    def density(self, point: Point) -> Density:
        return Density(math.log(2 / math.pi) - log1p_square(point.x))

    def tails(self, point: Point) -> Tails:
        return Tails(jnp.arctan(point.x) * (2 / math.pi), jnp.arctan2(1, point.x) * (2 / math.pi))

    def quantile(self, level: Level) -> Array:
        tangent = jnp.tan(level.mass * (math.pi / 2))
        return jnp.where(level.is_upper, 1 / tangent, tangent)

    def mode(self) -> Numbers:
        return 0.0

    def moments(self) -> tuple[Numbers, Numbers]:
        return np.inf, np.inf

    def entropy(self) -> Numbers:
        return math.log(2 * math.pi)


halfcauchy = Family(_HalfCauchy())
