"""The Laplace distribution."""

from typing import Any

import jax.numpy as jnp

from ... import random
from ..._distribution.level import Level
from ..._math.elementary import expm1mx
from ..._math.wide import LOG_2
from ..._special import information
from ..._special.records import Density, Point, Tails, size_of, symmetric_tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing


class _Laplace(Formulas):
    """The Laplace distribution, with density exp(-|x|) / 2.

    >>> print(stats.laplace(scale=3.0).var())
    18.0
    """

    name = "laplace"
    sample = staticmethod(random.laplace)
    divergence_shares = ()

    def density(self, point: Point) -> Density:
        return Density(-jnp.sign(point.x) * point.x - LOG_2)

    def tails(self, point: Point) -> Tails:
        return symmetric_tails(point.x, jnp.exp(-size_of(point.x)) / 2, -size_of(point.x) - LOG_2)

    def quantile(self, level: Level) -> Array:
        return level.signed(-jnp.log(2 * level.mass))

    def mode(self) -> Numbers:
        return 0.0

    def moments(self) -> tuple[Numbers, Numbers]:
        return 0.0, 2.0

    def entropy(self) -> Numbers:
        return 1 + LOG_2

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        shift, ratio, excess = placing
        return information.ratio_divergence(excess, ratio) + ratio * expm1mx(
            -size_of(shift) / ratio
        )

    def corner(self) -> Numbers:
        return 0.0


laplace = Family(_Laplace())
