"""The Poisson distribution."""

from typing import Any

import jax.numpy as jnp

from ... import random
from ..._arguments.domains import NONNEGATIVE
from ..._distribution.level import Level
from ..._math.wide import Wide
from ..._special import information
from ..._special.gamma import gamma_density, gamma_tail
from ..._special.records import Count, Density, Tails
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Counts, Placing, bell_guess, off_zero
from .._core.kinds import Real


class _Poisson(Counts):
    """The Poisson distribution, with mean mu >= 0.

    >>> print(f"{stats.poisson.logpmf(10_003_000, 1e7):.2f}")
    -9.43
    """

    name = "poisson"
    parameters = {"mu": Real(NONNEGATIVE)}
    sample = staticmethod(random.poisson)
    slope_in = "mu", -1

    def density(self, k: Count, mu: Array) -> Density:
        return gamma_density(mu, *k.plus(1))

    slope = density

    def tails(self, k: Count, mu: Array) -> Tails:
        """X > k if the (k + 1)-th arrival comes before mu."""
        return (
            gamma_tail(Wide.of(off_zero(mu)), *k.plus(1)).tails().mirrored().unless(mu == 0, True)
        )

    def guess(self, level: Level, mu: Array) -> Array:
        return bell_guess(level, mu, mu, 1)

    def mode(self, mu: Array) -> Numbers:
        return jnp.floor(mu)

    def moments(self, mu: Array) -> tuple[Numbers, Numbers]:
        return mu, mu

    def entropy(self, mu: Array) -> Numbers:
        def term(k: Count) -> Array:
            log_mass = self.density(k, mu).log
            return information.surprise(log_mass, log_mass)

        return information.bell_sum(term, mu, mu)

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        (mu,) = own
        (rate,) = other
        return jnp.where(
            mu == 0, rate, mu * information.ratio_divergence((rate - mu) / mu, rate / mu)
        )


poisson = Family(_Poisson())
