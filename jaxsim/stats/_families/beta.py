"""The beta distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._algorithms.gamma import draw_shares_and_log_odds
from ..._arguments.domains import GAMMA_SHAPE
from ..._bits.stream import Stream
from ..._distribution.level import Level
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.special import log1p
from ..._special import information
from ..._special.beta import Share, beta_density, beta_root, beta_tail
from ..._special.records import Density, Point, Tails, size_of
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, Placing, by_kernel
from .._core.kinds import Real


@kernel_sampler("beta", traits=Trait.LOOPS | Trait.SCALAR, results=2, a=GAMMA_SHAPE, b=GAMMA_SHAPE)
def _with_log_density(stream: Stream, a: Array, b: Array) -> tuple[Array, Array]:
    x, y, log_odds = draw_shares_and_log_odds(stream, a, b)
    log_nearer = -size_of(log_odds) + log1p(-jnp.minimum(x, y))
    return x, beta_density(x, y, a, b).with_log_base(log_nearer).log


class _Beta(Formulas):
    """The beta distribution, with density x^(a - 1) (1 - x)^(b - 1) / B(a, b) for a, b > 0.

    >>> print(f"{stats.beta.isf(2.6e-13, 75, 66334470):.4e}")
    2.3440e-06
    """

    name = "beta"
    parameters = {"a": Real(GAMMA_SHAPE), "b": Real(GAMMA_SHAPE)}
    bounds, has_loops = (0, 1), True
    sample = staticmethod(random.beta)
    sample_and_log_density, has_pole = by_kernel(_with_log_density), True
    divergence_shares = "loc", "scale"

    def density(self, point: Point, a: Array, b: Array) -> Density:
        return beta_density(point.x, point.complement, a, b)

    def tails(self, point: Point, a: Array, b: Array) -> Tails:
        return beta_tail(Share.of(*point), a, b).tails()

    def quantile(self, level: Level, a: Array, b: Array) -> Point:
        return beta_root(level, a, b)

    def mode(self, a: Array, b: Array) -> Numbers:
        rise, fall = jnp.maximum(a - 1, 0), jnp.maximum(b - 1, 0)
        at_a_pole = jnp.where((a < 1) != (b < 1), a > b, np.nan)
        return jnp.where(rise + fall > 0, rise / (rise + fall), at_a_pole)

    def moments(self, a: Array, b: Array) -> tuple[Numbers, Numbers]:
        return a / (a + b), a / (a + b) * (b / (a + b)) / (a + b + 1)

    def entropy(self, a: Array, b: Array) -> Numbers:
        return information.beta_entropy(a, b)

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        totals = own[0] + own[1], other[0] + other[1]
        gap = (own[0] - other[0]) + (own[1] - other[1])
        first, second = (
            information.share_divergence(*x, *totals, gap) for x in zip(own, other, strict=True)
        )
        return first + second - information.rest_divergence(*totals)


beta = Family(_Beta())
