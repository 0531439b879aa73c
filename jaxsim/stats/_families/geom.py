"""The geometric distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._arguments.domains import POSITIVE_PROBABILITY
from ..._distribution.level import Level
from ..._special import information
from ..._special.records import Chance, Count, Density, Power, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Counts, Placing
from .._core.kinds import Probability


class _Geometric(Counts):
    """The geometric distribution: the trials up to the first success of probability p, from 1.

    >>> print(stats.geom(0.25).mean())
    4.0
    """

    name = "geom"
    parameters = {"p": Probability(POSITIVE_PROBABILITY)}
    bounds = 1, np.inf
    sample = staticmethod(random.geometric)
    slope_in = "p", 1

    def density(self, k: Count, p: Chance) -> Density:
        return Density(p.log_p, (Power(p.q, k.x - 1, p.log_q),))

    def slope(self, k: Count, p: Chance) -> Density:
        return Density(jnp.log(k.x), (Power(p.q, k.x - 1, p.log_q),))

    def tails(self, k: Count, p: Chance) -> Tails:
        log_above = Power(p.q, k.x, p.log_q).log
        return Tails(-jnp.expm1(log_above), jnp.exp(log_above), None, log_above)

    def guess(self, level: Level, p: Chance) -> Array:
        return level.log_above / p.log_q + 0.5

    def mode(self, p: Chance) -> Numbers:
        return 1 + 0 * p.p

    def moments(self, p: Chance) -> tuple[Numbers, Numbers]:
        return 1 / p.p, p.q / p.p / p.p

    def entropy(self, p: Chance) -> Numbers:
        return information.coin_entropy(p) / p.p

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return information.coin_divergence(own[0], other[0]) / own[0].p


geom = Family(_Geometric())
