"""The power function distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._arguments.domains import POSITIVE
from ..._bits import variate
from ..._bits.stream import Stream
from ..._distribution.level import Level
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.gradients import scaled_exp
from ..._special import information
from ..._special.records import Density, Point, Power, Tails, hazard_tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing, by_kernel
from .._core.kinds import Real


@kernel_sampler("powerlaw", traits=Trait.PAIRED | Trait.SCALAR, results=2, a=POSITIVE)
def _with_log_density(stream: Stream, a: Array) -> tuple[Array, Array]:
    log_uniform = -variate.exponential(stream)
    return scaled_exp(log_uniform, a), jnp.log(a) + (1 - 1 / a) * log_uniform


class _PowerLaw(Formulas):
    """The power function distribution, with CDF x^a on [0, 1] for a > 0.

    >>> print(f"{stats.powerlaw(2.0).ppf(0.25):.2f}")
    0.50
    """

    name = "powerlaw"
    parameters = {"a": Real(POSITIVE)}
    bounds = 0, 1
    sample = staticmethod(random.power)
    sample_and_log_density, has_pole = by_kernel(_with_log_density), True
    divergence_shares = "loc", "scale"

    def density(self, point: Point, a: Array) -> Density:
        return Density(jnp.log(a), (Power(point.x, a - 1, point.log),))

    def tails(self, point: Point, a: Array) -> Tails:
        return hazard_tails(-a * point.log, jnp.log(a) + jnp.log(-point.log)).mirrored()

    def quantile(self, level: Level, a: Array) -> Point:
        return Point(jnp.exp(level.log_below / a), -jnp.expm1(level.log_below / a))

    def mode(self, a: Array) -> Numbers:
        return jnp.where(a > 1, 1, jnp.where(a < 1, 0 * a, np.nan))

    def moments(self, a: Array) -> tuple[Numbers, Numbers]:
        return a / (a + 1), a / (a + 1) / (a + 1) / (a + 2)

    def entropy(self, a: Array) -> Numbers:
        return 1 - 1 / a - jnp.log(a)

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return information.ratio_divergence((other[0] - own[0]) / own[0], other[0] / own[0])


powerlaw = Family(_PowerLaw())
