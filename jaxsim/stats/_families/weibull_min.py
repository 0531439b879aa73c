"""The Weibull distribution."""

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
from ..._math.elementary import raw_log
from ..._math.gradients import scaled_exp
from ..._special.box_cox import log_gamma_series
from ..._special.gamma import log_factorial
from ..._special.records import Density, Point, Power, Tails, hazard_tails
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, by_kernel
from .._core.kinds import Real


@kernel_sampler("weibull_min", traits=Trait.PAIRED | Trait.SCALAR, results=2, c=POSITIVE)
def _with_log_density(stream: Stream, c: Array) -> tuple[Array, Array]:
    hazard = variate.exponential(stream)
    return scaled_exp(raw_log(hazard), c), jnp.log(c) + (1 - 1 / c) * raw_log(hazard) - hazard


class _Weibull(Formulas):
    """The Weibull distribution, with P(X > x) = exp(-x^c) for c > 0.

    >>> print(stats.weibull_min(2.0).logsf(30))
    -900.0
    """

    name = "weibull_min"
    parameters = {"c": Real(POSITIVE)}
    bounds = 0, np.inf
    sample_and_log_density, has_pole = by_kernel(_with_log_density), True

    def sample(self, key: Array, c: ArrayLike, **options: Any) -> Array:
        return random.weibull_min(key, 1.0, c, **options)

    def density(self, point: Point, c: Array) -> Density:
        hazard = Density(0.0, (Power(point.x, c),)).value
        return Density(jnp.log(c) - hazard, (Power(point.x, c - 1),))

    def tails(self, point: Point, c: Array) -> Tails:
        return hazard_tails(point.x**c, c * jnp.log(point.x))

    def quantile(self, level: Level, c: Array) -> Array:
        return (-level.log_above) ** (1 / c)

    def mode(self, c: Array) -> Numbers:
        return jnp.where(c > 1, jnp.exp(jnp.log1p(-1 / c) / c), 0)

    def moments(self, c: Array) -> tuple[Numbers, Numbers]:
        """At a large c the variance is a small difference, so it comes from a series."""
        h = 1 / c
        spread = log_factorial(2 * h) - 2 * log_factorial(h)
        spread = jnp.where(c > 12, h * h * log_gamma_series(h)[1], spread)
        mean = jnp.exp(log_factorial(h))
        return mean, mean**2 * jnp.expm1(spread)

    def entropy(self, c: Array) -> Numbers:
        return np.euler_gamma * (1 - 1 / c) - jnp.log(c) + 1


weibull_min = Family(_Weibull())
