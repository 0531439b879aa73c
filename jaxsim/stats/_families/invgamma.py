"""The inverse gamma distribution."""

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
from ..._math.wide import Wide
from ..._special import information
from ..._special.gamma import gamma_density, gamma_root, gamma_tail
from ..._special.records import Density, Point, Tails
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing, by_kernel
from .._core.kinds import Real


@kernel_sampler("invgamma", traits=Trait.LOOPS | Trait.SCALAR, results=2, a=POSITIVE)
def _with_log_density(stream: Stream, a: Array) -> tuple[Array, Array]:
    x = draw_gamma(stream, a)
    return 1 / x.value, gamma_density(x.value, a).with_log_base(x.log).log + 2 * x.log


class _InverseGamma(Formulas):
    """The inverse gamma distribution: that of 1 / G for a gamma variate G of shape a > 0.

    >>> print(stats.invgamma(5.0, scale=2.0).mean())
    0.5
    """

    name = "invgamma"
    parameters = {"a": Real(POSITIVE)}
    bounds, has_loops = (0, np.inf), True
    sample_and_log_density = by_kernel(_with_log_density)

    def sample(self, key: Array, a: ArrayLike, **options: Any) -> Array:
        return 1 / random.gamma(key, a, **options)

    def density(self, point: Point, a: Array) -> Density:
        return gamma_density(1 / point.x, a).times(-2 * jnp.log(point.x)).only(point.x > 0)

    def tails(self, point: Point, a: Array) -> Tails:
        return gamma_tail(Wide.of(point.x).inverse(), a).tails().mirrored()

    def quantile(self, level: Level, a: Array) -> Array:
        return gamma_root(level.mirrored(np.True_), a).inverse().value

    def mode(self, a: Array) -> Numbers:
        return 1 / (a + 1)

    def moments(self, a: Array) -> tuple[Numbers, Numbers]:
        variance = jnp.where(a > 2, 1 / ((a - 1) ** 2 * (a - 2)), np.inf)
        return jnp.where(a > 1, 1 / (a - 1), np.inf), variance

    def entropy(self, a: Array) -> Numbers:
        return information.gamma_entropy(a) - 2 * information.digamma(a)

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        _, ratio, excess = placing
        return information.gamma_divergence(own[0], other[0], -excess / ratio, 1 / ratio)


invgamma = Family(_InverseGamma())
