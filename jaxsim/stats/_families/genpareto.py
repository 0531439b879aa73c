"""The generalised Pareto distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._arguments.domains import FINITE
from ..._bits import variate
from ..._bits.stream import Stream
from ..._distribution.level import Level
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._special.box_cox import box_cox, inverse_box_cox
from ..._special.records import Density, Point, Tails, hazard_tails
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, by_kernel
from .._core.kinds import Real


@kernel_sampler("genpareto", traits=Trait.PAIRED | Trait.SCALAR, results=2, c=FINITE)
def _with_log_density(stream: Stream, c: Array) -> tuple[Array, Array]:
    hazard = variate.exponential(stream)
    return box_cox(c, hazard), -(1 + c) * hazard


class _GeneralizedPareto(Formulas):
    """The generalised Pareto distribution, with P(X > x) = (1 + c x)^(-1 / c) on x >= 0.

    A c of 0 gives the exponential distribution.

    >>> print(f"{stats.genpareto.sf(2.0, 0.5):.2f}")
    0.25
    """

    name = "genpareto"
    parameters = {"c": Real(FINITE)}
    sample_and_log_density, has_pole = by_kernel(_with_log_density), True

    def sample(self, key: Array, c: ArrayLike, **options: Any) -> Array:
        return self.sample_and_log_density(key, c, **options)[0]

    def support(self, c: Array) -> tuple[Numbers, Numbers]:
        return 0, jnp.where(c < 0, -1 / c, np.inf)

    def density(self, point: Point, c: Array) -> Density:
        hazard = inverse_box_cox(c, point.x)
        return Density(jnp.where((c == -1) & (hazard == np.inf), 0, -(1 + c) * hazard))

    def tails(self, point: Point, c: Array) -> Tails:
        hazard = inverse_box_cox(c, point.x)
        return hazard_tails(hazard, jnp.log(hazard))

    def quantile(self, level: Level, c: Array) -> Array:
        return box_cox(c, -level.log_above)

    def mode(self, c: Array) -> Numbers:
        return jnp.where(c > -1, 0, jnp.where(c < -1, -1 / c, np.nan))

    def moments(self, c: Array) -> tuple[Numbers, Numbers]:
        variance = jnp.where(c < 0.5, 1 / ((1 - c) ** 2 * (1 - 2 * c)), np.nan)
        return jnp.where(c < 1, 1 / (1 - c), np.inf), variance

    def entropy(self, c: Array) -> Numbers:
        return 1 + c


genpareto = Family(_GeneralizedPareto())
