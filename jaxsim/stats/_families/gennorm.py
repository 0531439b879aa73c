"""The generalised normal distribution."""

import dataclasses

import jax.numpy as jnp
from jax import lax

from ... import random
from ..._arguments.domains import (
    POSITIVE,
)
from ..._distribution.level import Level
from ..._math.wide import LOG_2, Wide
from ..._special.gamma import (
    gamma_root,
    gamma_tail,
    log_factorial,
)
from ..._special.records import (
    Density,
    Point,
    Power,
    Tails,
    size_of,
    symmetric_tails,
)
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, off_zero
from .._core.kinds import Real

_EXPONENT = dataclasses.replace(
    POSITIVE, text="from 1e-18 to 1e18", holds=lambda x: (x >= 1e-18) & (x <= 1e18)
)


class _GeneralizedNormal(Formulas):
    """The generalised normal distribution, whose density is in proportion to exp(-|x|^beta).

    >>> print(f"{stats.gennorm(2.0).var():.2f}")
    0.50
    """

    name = "gennorm"
    parameters = {"beta": Real(_EXPONENT)}
    has_loops = True
    sample = staticmethod(random.generalized_normal)

    def density(self, point: Point, beta: Array) -> Density:
        fall = Density(0.0, (Power(size_of(point.x), beta),)).value
        return Density(-LOG_2 - log_factorial(1 / beta) - fall)

    def tails(self, point: Point, beta: Array) -> Tails:
        """|X|^beta is a gamma variate of shape 1 / beta."""
        size = Wide.of(off_zero(size_of(point.x)))
        both = gamma_tail(size.power(beta), 1 / beta).tails()
        return symmetric_tails(point.x, both.above / 2, both.logs()[1] - LOG_2)

    def quantile(self, level: Level, beta: Array) -> Array:
        within = 1 - 2 * level.mass
        size = (
            gamma_root(Level.of(off_zero(within), 2 * level.mass), 1 / beta).power(1 / beta).value
        )
        return level.signed(jnp.where(within == 0, size - lax.stop_gradient(size), size))

    def mode(self, beta: Array) -> Numbers:
        return 0 * beta

    def moments(self, beta: Array) -> tuple[Numbers, Numbers]:
        return 0.0, jnp.exp(log_factorial(3 / beta) - log_factorial(1 / beta)) / 3

    def entropy(self, beta: Array) -> Numbers:
        return 1 / beta + LOG_2 + log_factorial(1 / beta)

    def corner(self, beta: Array) -> Numbers:
        return 0.0


gennorm = Family(_GeneralizedNormal())
