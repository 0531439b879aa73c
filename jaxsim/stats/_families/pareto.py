"""The Pareto distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._arguments.domains import POSITIVE
from ..._distribution.level import Level
from ..._special import information
from ..._special.records import Density, Point, Tails, hazard_tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing
from .._core.kinds import Real


class _Pareto(Formulas):
    """The Pareto distribution, with P(X > x) = x^-b on x >= 1, for b > 0.

    >>> print(stats.pareto(1.5).var())
    inf
    """

    name = "pareto"
    parameters = {"b": Real(POSITIVE)}
    bounds = 1, np.inf
    sample = staticmethod(random.pareto)
    divergence_shares = "loc", "scale"

    def density(self, point: Point, b: Array) -> Density:
        return Density(jnp.log(b) - (b + 1) * jnp.log1p(-point.complement))

    def tails(self, point: Point, b: Array) -> Tails:
        hazard = b * jnp.log1p(-point.complement)
        return hazard_tails(hazard, jnp.log(hazard))

    def quantile(self, level: Level, b: Array) -> Array:
        return jnp.exp(-level.log_above / b)

    def mode(self, b: Array) -> Numbers:
        return 1 + 0 * b

    def moments(self, b: Array) -> tuple[Numbers, Numbers]:
        variance = jnp.where(b > 2, b / ((b - 1) ** 2 * (b - 2)), np.inf)
        return jnp.where(b > 1, b / (b - 1), np.inf), variance

    def entropy(self, b: Array) -> Numbers:
        return 1 + 1 / b - jnp.log(b)

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return information.ratio_divergence((other[0] - own[0]) / own[0], other[0] / own[0])


pareto = Family(_Pareto())
