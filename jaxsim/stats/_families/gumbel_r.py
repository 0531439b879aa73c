"""The Gumbel distribution."""

import math

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._distribution.level import Level
from ..._special.records import Density, Point, Tails, hazard_tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas


class _Gumbel(Formulas):
    """The Gumbel distribution of maxima, with CDF exp(-exp(-x)).

    >>> print(f"{stats.gumbel_r.isf(1 / 100):.2f}")
    4.60
    """

    name = "gumbel_r"
    sample = staticmethod(random.gumbel)

    def density(self, point: Point) -> Density:
        return Density(-point.x - jnp.exp(-point.x))

    def tails(self, point: Point) -> Tails:
        return hazard_tails(jnp.exp(-point.x), -point.x).mirrored()

    def quantile(self, level: Level) -> Array:
        return -jnp.log(-level.log_below)

    def mode(self) -> Numbers:
        return 0.0

    def moments(self) -> tuple[Numbers, Numbers]:
        return np.euler_gamma, math.pi**2 / 6

    def entropy(self) -> Numbers:
        return 1 + np.euler_gamma


gumbel_r = Family(_Gumbel())
