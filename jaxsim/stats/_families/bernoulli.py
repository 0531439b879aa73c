"""The Bernoulli distribution."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._algorithms.logits import by_logits
from ..._distribution.level import Level
from ..._special import information
from ..._special.records import Chance, Count, Density, Power, Tails
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Counts, Placing
from .._core.kinds import Logit, Probability


class _Bernoulli(Counts):
    """The Bernoulli distribution: 1 with probability p, and else 0.

    `logits`, the log odds, may be given in place of p.

    >>> print(stats.bernoulli(0.25).sf(0))
    0.25
    """

    name = "bernoulli"
    parameters = {"p": Probability()}
    alternatives = {"logits": ("p", Logit())}
    bounds, has_loops = (0, 1), False
    slope_in = "p", -1

    def sample(self, key: Array, p: ArrayLike, **options: Any) -> Array:
        return random.bernoulli(key, p, dtype=int, **options)

    def sample_by_logits(self, key: Array, logits: Numbers, **options: Any) -> Array:
        return by_logits(1, logits, lambda p: self.sample(key, p, **options))

    def density(self, k: Count, p: Chance) -> Density:
        is_hit = k.x == 1
        own = Power(
            jnp.where(is_hit, p.p, p.q), jnp.ones_like(p.p), jnp.where(is_hit, p.log_p, p.log_q)
        )
        return Density(0.0, (own,))

    def slope(self, k: Count, p: Chance) -> Density:
        return Density(jnp.where(k.x == 0, 0 * p.p, -np.inf))

    def tails(self, k: Count, p: Chance) -> Tails:
        return Tails(p.q, p.p, p.log_q, p.log_p)

    def quantile(self, level: Level, p: Chance) -> Array:
        return jnp.where(level.is_upper, p.p > level.mass, p.q < level.mass).astype(p.p.dtype)

    def mode(self, p: Chance) -> Numbers:
        return jnp.where(p.p > 0.5, 1, 0 * p.p)

    def moments(self, p: Chance) -> tuple[Numbers, Numbers]:
        return p.p, p.p * p.q

    def entropy(self, p: Chance) -> Numbers:
        return information.coin_entropy(p)

    def divergence(self, placing: Placing, own: Any, other: Any) -> Array:
        return information.coin_divergence(own[0], other[0])


bernoulli = Family(_Bernoulli())
