"""The gamma distribution."""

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
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing, by_kernel
from .._core.kinds import Real


@kernel_sampler("gamma", traits=Trait.LOOPS | Trait.SCALAR, results=2, a=POSITIVE)
def _with_log_density(stream: Stream, a: Array) -> tuple[Array, Array]:
    x = draw_gamma(stream, a)
    return x.value, gamma_density(x.value, a).with_log_base(x.log).log


class _Gamma(Formulas):
    """The gamma distribution, with density x^(a - 1) exp(-x) / Gamma(a) for a > 0.

    >>> print(f"{stats.gamma.logsf(500.0, 2.0):.2f}")
    -493.78
    """

    name = "gamma"
    parameters = {"a": Real(POSITIVE)}
    bounds, has_loops = (0, np.inf), True
    sample = staticmethod(random.gamma)
    sample_and_log_density, has_pole = by_kernel(_with_log_density), True

    def density(self, point: Point, a: Array) -> Density:
        return gamma_density(point.x, a)

    def tails(self, point: Point, a: Array) -> Tails:
        return gamma_tail(Wide.of(point.x), a).tails()

    def quantile(self, level: Level, a: Array) -> Array:
        return gamma_root(level, a).value

    def mode(self, a: Array) -> Numbers:
        return jnp.maximum(a - 1, 0)

    def moments(self, a: Array) -> tuple[Numbers, Numbers]:
        return a, a

    def entropy(self, a: Array) -> Numbers:
        return information.gamma_entropy(a)

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return information.gamma_divergence(own[0], other[0], placing.excess, placing.ratio)


gamma = Family(_Gamma())
