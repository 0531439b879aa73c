"""The negative binomial distribution."""

from typing import Any

import jax.numpy as jnp

from ... import random
from ..._arguments.domains import GAMMA_SHAPE, POSITIVE_PROBABILITY
from ..._distribution.level import Level
from ..._special import information
from ..._special.beta import Share, beta_density, beta_tail
from ..._special.gamma import gamma_guess
from ..._special.records import Chance, Count, Density, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Counts, Placing, bell_guess, off_zero
from .._core.kinds import Probability, Real


class _NegativeBinomial(Counts):
    """The negative binomial distribution: the failures before n > 0 successes of probability p.

    >>> print(f"{stats.nbinom.cdf(1, 2, 0.5):.3f}")
    0.500
    """

    name = "nbinom"
    parameters = {"n": Real(GAMMA_SHAPE), "p": Probability(POSITIVE_PROBABILITY)}
    sample = staticmethod(random.negative_binomial)
    slope_in = "p", 1
    divergence_shares = "loc", "n"

    def density(self, k: Count, n: Array, p: Chance) -> Density:
        return self.slope(k, n, p).times(p.log_p - jnp.log(n + k.x))

    def slope(self, k: Count, n: Array, p: Chance) -> Density:
        b, lost = k.plus(1)
        return beta_density(p.p, p.q, n, b, (0, lost))

    def tails(self, k: Count, n: Array, p: Chance) -> Tails:
        b, lost = k.plus(1)
        return (
            beta_tail(Share.of(p.p, off_zero(p.q)), n, b, (0, lost)).tails().unless(p.q == 0, True)
        )

    def guess(self, level: Level, n: Array, p: Chance) -> Array:
        """The shifted gamma distribution with the same three cumulants."""
        mean, variance = self.moments(n, p)
        scale = (1 + p.q) / (2 * p.p)
        shape = jnp.maximum(4 * n * p.q / (1 + p.q) ** 2, 1e-10)
        skewed = mean + scale * (jnp.exp(gamma_guess(level, shape)) - shape)
        return jnp.where(shape > 100, bell_guess(level, mean, variance, 2 * scale), skewed)

    def mode(self, n: Array, p: Chance) -> Numbers:
        return jnp.floor(jnp.maximum(n - 1, 0) * p.q / p.p)

    def moments(self, n: Array, p: Chance) -> tuple[Numbers, Numbers]:
        return n * p.q / p.p, n * p.q / p.p / p.p

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return own[0] * information.coin_divergence(own[1], other[1]) / own[1].p


nbinom = Family(_NegativeBinomial())
