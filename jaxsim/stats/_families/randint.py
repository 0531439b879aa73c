"""The discrete uniform distribution."""

import dataclasses
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._arguments.domains import (
    WHOLE,
    Relation,
)
from ..._distribution.level import Level
from ..._special.records import (
    Count,
    Density,
    Tails,
)
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Counts
from .._core.kinds import Whole

_INTEGER = dataclasses.replace(WHOLE, text="a whole number", holds=lambda x: WHOLE.holds(abs(x)))


def _count(low: Count, high: Count) -> Array:
    return (high.x - low.x) + (high.lost - low.lost)


class _Integers(Counts):
    """The uniform distribution on the integers from low up to, and not including, high.

    >>> print(stats.randint(1, 7).mean())
    3.5
    """

    name = "randint"
    parameters = {
        "low": Whole(dataclasses.replace(_INTEGER, placeholder=0), stays_integer=True),
        "high": Whole(_INTEGER, stays_integer=True),
    }
    relations = (
        Relation(("low", "high"), operator.lt, "low must be below high, got {} and {}. Swap them."),
    )
    bounds, has_loops = (-np.inf, np.inf), False

    def sample(self, key: Array, low: ArrayLike, high: ArrayLike, **options: Any) -> Array:
        return random.randint(key, minval=low, maxval=high, **options)

    def support(self, low: Count, high: Count) -> tuple[Numbers, Numbers]:
        return low.x, high.x + (high.lost - 1)

    def density(self, k: Count, low: Count, high: Count) -> Density:
        return Density(-jnp.log(_count(low, high)))

    def tails(self, k: Count, low: Count, high: Count) -> Tails:
        below = k.plus(-low.x, 1 - low.lost).x
        above = Count(high.x, high.lost - 1).minus(k).x
        below, above = jnp.maximum(below, 0), jnp.maximum(above, 0)
        return Tails(below / (below + above), above / (below + above))

    def quantile(self, level: Level, low: Count, high: Count) -> Array:
        share = level.mass * _count(low, high)
        return jnp.where(level.is_upper, high.x - 1 - jnp.floor(share), low.x + jnp.ceil(share) - 1)

    def moments(self, low: Count, high: Count) -> tuple[Numbers, Numbers]:
        return (low.x + high.x - 1) / 2, (_count(low, high) ** 2 - 1) / 12

    def entropy(self, low: Count, high: Count) -> Numbers:
        return jnp.log(_count(low, high))


randint = Family(_Integers())
