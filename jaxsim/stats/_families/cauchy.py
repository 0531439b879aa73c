"""The Cauchy distribution."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._bits import transforms
from ..._distribution.level import Level
from ..._math.special import log1p_square
from ..._special.records import Density, Point, Tails, size_of, symmetric_tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing


class _Cauchy(Formulas):
    """The Cauchy distribution, with density 1 / (pi (1 + x^2)).

    >>> print(f"{stats.cauchy.cdf(1.0):.2f}")
    0.75
    """

    name = "cauchy"
    sample = staticmethod(random.cauchy)
    divergence_shares = ()

    def density(self, point: Point) -> Density:
        return Density(-math.log(math.pi) - log1p_square(point.x))

    def tails(self, point: Point) -> Tails:
        angle = jnp.arctan2(1, size_of(point.x))
        return symmetric_tails(point.x, angle / math.pi, jnp.log(angle) - math.log(math.pi))

    def quantile(self, level: Level) -> Array:
        return transforms.cauchy_quantile(*level) + 0

    def mode(self) -> Numbers:
        return 0.0

    def moments(self) -> tuple[Numbers, Numbers]:
        return np.nan, np.nan

    def entropy(self) -> Numbers:
        return math.log(4 * math.pi)

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return jnp.log1p((placing.excess**2 + placing.shift**2) / (4 * placing.ratio))


cauchy = Family(_Cauchy())
