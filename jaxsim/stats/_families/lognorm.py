"""The log-normal distribution."""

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
from ..._special import information
from ..._special.normal import LOG_PEAK, normal_quantile, normal_tails
from ..._special.records import Density, Point, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing, by_kernel
from .._core.kinds import Real


@kernel_sampler("lognorm", traits=Trait.PAIRED | Trait.SCALAR, results=2, s=POSITIVE)
def _with_log_density(stream: Stream, s: Array) -> tuple[Array, Array]:
    z = variate.normal(stream)
    return jnp.exp(s * z), LOG_PEAK - z * z / 2 - s * z - jnp.log(s)


class _LogNormal(Formulas):
    """The log-normal distribution: that of exp(s Z) for s > 0. Its `scale` is its median.

    >>> print(stats.lognorm(0.5, scale=3.0).median())
    3.0
    """

    name = "lognorm"
    parameters = {"s": Real(POSITIVE)}
    bounds = 0, np.inf
    sample = staticmethod(random.lognormal)
    sample_and_log_density = by_kernel(_with_log_density)

    def density(self, point: Point, s: Array) -> Density:
        y = point.log
        return Density(LOG_PEAK - (y / s) ** 2 / 2 - y - jnp.log(s)).only(point.x > 0)

    def tails(self, point: Point, s: Array) -> Tails:
        return normal_tails(point.log / s)

    def quantile(self, level: Level, s: Array) -> Array:
        return jnp.exp(s * normal_quantile(level))

    def mode(self, s: Array) -> Numbers:
        return jnp.exp(-s * s)

    def moments(self, s: Array) -> tuple[Numbers, Numbers]:
        return jnp.exp(s * s / 2), jnp.exp(s * s) * jnp.expm1(s * s)

    def entropy(self, s: Array) -> Numbers:
        return 0.5 - LOG_PEAK + jnp.log(s)

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        (s,) = own
        (unit,) = other
        shift = Point(placing.ratio, -placing.excess).log / unit
        return information.normal_divergence(shift, (s - unit) / unit, s / unit)


lognorm = Family(_LogNormal())
