"""The generalised extreme value distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.domains import FINITE
from ..._bits import variate
from ..._bits.stream import Stream
from ..._distribution.level import Level
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._special.box_cox import box_cox, inverse_box_cox, log_gamma_series
from ..._special.records import Density, Point, Tails, hazard_tails
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, by_kernel
from .._core.kinds import Real


def _log_density(y: Array, c: Array) -> Array:
    """At the point whose Gumbel variate is y."""
    return jnp.where((c == 1) & (y == np.inf), 0, (c - 1) * y) - jnp.exp(-y)


@kernel_sampler("genextreme", traits=Trait.PAIRED | Trait.SCALAR, results=2, c=FINITE)
def _with_log_density(stream: Stream, c: Array) -> tuple[Array, Array]:
    y = variate.gumbel(stream)
    return box_cox(-c, y), _log_density(y, c)


class _GeneralizedExtreme(Formulas):
    """The generalised extreme value distribution, with CDF exp(-(1 - c x)^(1 / c)).

    As in SciPy, a negative c gives a heavy tail, and 0 gives the Gumbel distribution.

    >>> print(f"{stats.genextreme.isf(1 / 100, -0.2):.2f}")
    7.55
    """

    name = "genextreme"
    parameters = {"c": Real(FINITE)}
    sample_and_log_density, has_pole = by_kernel(_with_log_density), True

    def sample(self, key: Array, c: ArrayLike, **options: Any) -> Array:
        return self.sample_and_log_density(key, c, **options)[0]

    def support(self, c: Array) -> tuple[Numbers, Numbers]:
        return jnp.where(c < 0, 1 / c, -np.inf), jnp.where(c > 0, 1 / c, np.inf)

    def density(self, point: Point, c: Array) -> Density:
        y = inverse_box_cox(-c, point.x)
        return Density(_log_density(y, c)).only(y > -np.inf)

    def tails(self, point: Point, c: Array) -> Tails:
        y = inverse_box_cox(-c, point.x)
        return hazard_tails(jnp.exp(-y), -y).mirrored()

    def quantile(self, level: Level, c: Array) -> Array:
        return box_cox(-c, -jnp.log(-level.log_below))

    def mode(self, c: Array) -> Numbers:
        return jnp.where(c < 1, jnp.where(c == 0, c, -jnp.expm1(c * jnp.log1p(-c)) / c), 1 / c)

    def moments(self, c: Array) -> tuple[Numbers, Numbers]:
        once, twice = lax.lgamma(1 + c), lax.lgamma(1 + 2 * c)
        pairs = zip(log_gamma_series(c), (once / c, (twice - 2 * once) / (c * c)), strict=True)
        slope, spread = (jnp.where(abs(c) < 1 / 12, *pair) for pair in pairs)
        variance = jnp.exp(2 * c * slope) * box_cox(c * c, spread)
        return jnp.where(c > -1, -box_cox(c, slope), np.nan), jnp.where(c > -0.5, variance, np.nan)

    def entropy(self, c: Array) -> Numbers:
        return np.euler_gamma * (1 - c) + 1


genextreme = Family(_GeneralizedExtreme())
