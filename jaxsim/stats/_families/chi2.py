"""The chi-square distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._algorithms.gamma import draw_gamma
from ..._arguments.domains import POSITIVE
from ..._bits.stream import Stream
from ..._distribution.level import Level
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.wide import LOG_2, Wide
from ..._special import information
from ..._special.gamma import gamma_density, gamma_root, gamma_tail
from ..._special.records import Density, Point, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing, by_kernel
from .._core.kinds import Real


@kernel_sampler("chi2", traits=Trait.LOOPS | Trait.SCALAR, results=2, df=POSITIVE)
def _with_log_density(stream: Stream, df: Array) -> tuple[Array, Array]:
    half = draw_gamma(stream, df / 2)
    return 2 * half.value, gamma_density(half.value, df / 2).with_log_base(half.log).log - LOG_2


class _ChiSquare(Formulas):
    """The chi-square distribution, with df > 0 degrees of freedom.

    >>> print(f"{stats.chi2.ppf(0.95, 1):.3f}")
    3.841
    """

    name = "chi2"
    parameters = {"df": Real(POSITIVE)}
    bounds, has_loops = (0, np.inf), True
    sample = staticmethod(random.chisquare)
    sample_and_log_density, has_pole = by_kernel(_with_log_density), True

    def density(self, point: Point, df: Array) -> Density:
        return gamma_density(point.x / 2, df / 2).times(-LOG_2)

    def tails(self, point: Point, df: Array) -> Tails:
        return gamma_tail(Wide.of(point.x / 2), df / 2).tails()

    def quantile(self, level: Level, df: Array) -> Array:
        return 2 * gamma_root(level, df / 2).value

    def mode(self, df: Array) -> Numbers:
        return jnp.maximum(df - 2, 0)

    def moments(self, df: Array) -> tuple[Numbers, Numbers]:
        return df, 2 * df

    def entropy(self, df: Array) -> Numbers:
        return information.gamma_entropy(df / 2) + LOG_2

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return information.gamma_divergence(own[0] / 2, other[0] / 2, placing.excess, placing.ratio)


chi2 = Family(_ChiSquare())
