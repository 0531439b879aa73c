"""The triangular distribution."""

from typing import Any

import jax.numpy as jnp

from ... import random
from ..._arguments.domains import PROBABILITY
from ..._distribution.level import Level
from ..._math.wide import LOG_2
from ..._special.records import Density, Point, Power, Tails
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Formulas
from .._core.kinds import Real


def _is_rising(point: Point, c: Array) -> Array:
    return (point.x < c) | (c == 1)


class _Triangular(Formulas):
    """The triangular distribution on [loc, loc + scale], with its mode at the share c of that.

    >>> print(stats.triang(0.5, scale=4.0).median())
    2.0
    """

    name = "triang"
    parameters = {"c": Real(PROBABILITY)}
    bounds = 0, 1

    def sample(self, key: Array, c: ArrayLike, **options: Any) -> Array:
        return random.triangular(key, 0.0, c, 1.0, **options)

    def density(self, point: Point, c: Array) -> Density:
        rising = _is_rising(point, c)
        share = jnp.where(rising, point.x / c, point.complement / (1 - c))
        return Density(LOG_2, (Power(share, jnp.ones_like(share)),))

    def tails(self, point: Point, c: Array) -> Tails:
        x, y = point
        d = 1 - c
        rising = _is_rising(point, c)
        below = jnp.where(rising, x * x / c, c + (x - c) * (d + y) / d)
        above = jnp.where(rising, d + (y - d) * (c + x) / c, y * y / d)
        return Tails(below, above, jnp.where(rising, 2 * jnp.log(x) - jnp.log(c), jnp.log(below)))

    def quantile(self, level: Level, c: Array) -> Point:
        below, above = level.below, level.above
        rising = jnp.where(level.is_upper, above > 1 - c, below < c)
        root = jnp.sqrt(jnp.where(rising, below * c, above * (1 - c)))
        # 1 - root, without cancellation.
        rest = jnp.where(rising, above + below * (1 - c), below + above * c) / (1 + root)
        return Point(jnp.where(rising, root, rest), jnp.where(rising, rest, root))

    def mode(self, c: Array) -> Numbers:
        return c

    def moments(self, c: Array) -> tuple[Numbers, Numbers]:
        return (1 + c) / 3, (1 - c + c * c) / 18

    def entropy(self, c: Array) -> Numbers:
        return 0.5 - LOG_2

    def corner(self, c: Array) -> Numbers:
        return c


triang = Family(_Triangular())
