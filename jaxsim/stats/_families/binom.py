"""The binomial distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._algorithms.logits import by_logits
from ..._distribution.level import Level
from ..._math.wide import Wide
from ..._special import information
from ..._special.beta import Share, beta_density, beta_tail
from ..._special.records import Chance, Count, Density, Tails
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Counts, Placing, bell_guess, off_zero
from .._core.kinds import Logit, Probability, Whole


def binomial_mass(k: Count, n: Count, p: Chance) -> Density:
    a, b = k.plus(1), n.minus(k).plus(1)
    mass = beta_density(p.p, p.q, a.x, b.x, (a.lost, b.lost))
    log_nearer = jnp.where(p.p > p.q, p.log_q, p.log_p)
    return mass.with_log_base(log_nearer).times(-jnp.log1p(n.x)).only(b.x > 0)


class _Binomial(Counts):
    """The binomial distribution: the number of successes in n trials of probability p.

    `logits`, the log odds, may be given in place of p.

    >>> print(stats.binom.ppf(0.95, 100, 0.5))
    58.0
    """

    name = "binom"
    parameters = {"n": Whole(), "p": Probability()}
    alternatives = {"logits": ("p", Logit())}
    slope_in = "p", -1
    divergence_shares = "loc", "n"

    def sample(self, key: Array, n: ArrayLike, p: ArrayLike, **options: Any) -> Array:
        return random.binomial(key, n, p, dtype=int, **options)

    def sample_by_logits(self, key: Array, n: Numbers, logits: Numbers, **options: Any) -> Array:
        return by_logits(n, logits, lambda p: self.sample(key, n, p, **options))

    def support(self, n: Count, p: Chance) -> tuple[Numbers, Numbers]:
        return 0, n.x

    def density(self, k: Count, n: Count, p: Chance) -> Density:
        return binomial_mass(k, n, p)

    def slope(self, k: Count, n: Count, p: Chance) -> Density:
        """The CDF falls with p by the density of the (k + 1)-th smallest of n uniforms."""
        a, b = k.plus(1), n.minus(k)
        return beta_density(p.p, p.q, a.x, b.x, (a.lost, b.lost)).only(b.x > 0)

    def tails(self, k: Count, n: Count, p: Chance) -> Tails:
        """X > k if the (k + 1)-th smallest of n uniforms is below p."""
        a, b = k.plus(1), n.minus(k)
        log_nearer = jnp.minimum(p.log_p, p.log_q)
        is_sure = log_nearer == -np.inf
        is_high, distance = Share.of(off_zero(p.p), off_zero(p.q))
        distance = Wide.exp(log_nearer).where(~is_sure & (jnp.minimum(p.p, p.q) == 0), distance)
        tail = beta_tail(Share(is_high, distance), a.x, jnp.maximum(b.x, 1), (a.lost, b.lost))
        return tail.tails().mirrored().unless(is_sure | (b.x <= 0), (p.p == 0) | (b.x <= 0))

    def guess(self, level: Level, n: Count, p: Chance) -> Array:
        return bell_guess(level, *self.moments(n, p), p.q - p.p)

    def mode(self, n: Count, p: Chance) -> Numbers:
        return jnp.minimum(jnp.floor((n.x + 1) * p.p), n.x)

    def moments(self, n: Count, p: Chance) -> tuple[Numbers, Numbers]:
        return n.x * p.p, n.x * p.p * p.q

    def entropy(self, n: Count, p: Chance) -> Numbers:
        """Counting the rarer outcome has the same entropy, and a mean that keeps its digits."""
        rare = Chance(
            *(
                jnp.where(p.p < p.q, x, y)
                for x, y in zip(p, (p.q, p.p, p.log_q, p.log_p), strict=True)
            )
        )

        def term(k: Count) -> Array:
            log_mass = binomial_mass(k, n, rare).log
            return information.surprise(log_mass, log_mass)

        return information.bell_sum(term, *self.moments(n, rare))

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return jnp.where(own[0].x == 0, 0, own[0].x * information.coin_divergence(own[1], other[1]))


binom = Family(_Binomial())
