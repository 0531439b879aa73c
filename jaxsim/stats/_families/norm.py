"""The normal distribution."""

from typing import Any

from ... import random
from ..._distribution.level import Level
from ..._special import information
from ..._special.normal import LOG_PEAK, normal_quantile, normal_tails
from ..._special.records import Density, Point, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing


class _Normal(Formulas):
    """The normal distribution, with mean `loc` and standard deviation `scale`.

    >>> print(f"{stats.norm.isf(1e-30):.3f}")
    11.464
    """

    name = "norm"
    sample = staticmethod(random.normal)
    divergence_shares = ()

    def density(self, point: Point) -> Density:
        return Density(LOG_PEAK - point.x**2 / 2)

    def tails(self, point: Point) -> Tails:
        return normal_tails(point.x)

    def quantile(self, level: Level) -> Array:
        return normal_quantile(level)

    def mode(self) -> Numbers:
        return 0.0

    def moments(self) -> tuple[Numbers, Numbers]:
        return 0.0, 1.0

    def entropy(self) -> Numbers:
        return 0.5 - LOG_PEAK

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return information.normal_divergence(placing.shift, placing.excess, placing.ratio)


norm = Family(_Normal())
