"""The F distribution."""

import jax
import jax.numpy as jnp
import numpy as np

from ... import random
from ..._algorithms import chisquare
from ..._arguments.domains import GAMMA_SHAPE
from ..._bits.stream import Stream
from ..._distribution.level import Level
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.special import log, log1p
from ..._math.wide import Wide
from ..._special import information
from ..._special.beta import beta_density, odds_root, odds_tail
from ..._special.records import Density, Point, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, by_kernel
from .._core.kinds import Real


@kernel_sampler("f", traits=Trait.LOOPS, results=2, dfn=GAMMA_SHAPE, dfd=GAMMA_SHAPE)
def _with_log_density(stream: Stream, dfn: Array, dfd: Array) -> tuple[Array, Array]:
    above, below = chisquare.draw_f_parts(stream, dfn, dfd)
    log_odds = above.log - below.log + log(dfn / dfd)
    log_x, log_y = jax.nn.log_sigmoid(log_odds), jax.nn.log_sigmoid(-log_odds)
    share = beta_density(jnp.exp(log_x), jnp.exp(log_y), dfn / 2, dfd / 2)
    density = share.with_log_base(jnp.minimum(log_x, log_y)).times(2 * log_y + log(dfn / dfd))
    return chisquare.ratio(above, below), density.log


class _F(Formulas):
    """The F distribution, with dfn > 0 degrees of freedom in the numerator and dfd > 0 below.

    >>> print(f"{stats.f.isf(0.05, 3, 10):.3f}")
    3.708
    """

    name = "f"
    parameters = {"dfn": Real(GAMMA_SHAPE), "dfd": Real(GAMMA_SHAPE)}
    bounds, has_loops = (0, np.inf), True
    sample = staticmethod(random.f)
    sample_and_log_density, has_pole = by_kernel(_with_log_density), True

    def density(self, point: Point, dfn: Array, dfd: Array) -> Density:
        ratio = dfd / dfn
        x, y = point.x / (point.x + ratio), ratio / (point.x + ratio)
        log_sum = jnp.log(point.x + ratio)
        log_y = jnp.where(x > y, jnp.log(ratio) - log_sum, jnp.log(y))  # y itself may underflow.
        density = beta_density(x, y, dfn / 2, dfd / 2)
        return density.with_log_base(jnp.where(x > y, log_y, jnp.log(x))).times(log_y - log_sum)

    def tails(self, point: Point, dfn: Array, dfd: Array) -> Tails:
        return odds_tail(Wide.ratio(dfn, dfd).times(Wide.of(point.x)), dfn / 2, dfd / 2).tails()

    def quantile(self, level: Level, dfn: Array, dfd: Array) -> Array:
        return odds_root(level, dfn / 2, dfd / 2).times(Wide.ratio(dfd, dfn)).value

    def mode(self, dfn: Array, dfd: Array) -> Numbers:
        return jnp.maximum(1 - 2 / dfn, 0) / (1 + 2 / dfd)

    def moments(self, dfn: Array, dfd: Array) -> tuple[Numbers, Numbers]:
        mean = dfd / (dfd - 2)
        variance = 2 * mean**2 * (dfn + dfd - 2) / dfn / (dfd - 4)
        return jnp.where(dfd > 2, mean, np.inf), jnp.where(dfd > 4, variance, np.inf)

    def entropy(self, dfn: Array, dfd: Array) -> Numbers:
        """The variate is the odds of a beta variate B, scaled. Their slope is 1 / (1 - B)^2."""
        a, b = dfn / 2, dfd / 2
        log_rest = information.digamma_rest(b) - information.digamma_rest(a + b) - log1p(a / b)
        return information.beta_entropy(a, b) + log(b / a) - 2 * log_rest


f = Family(_F())
