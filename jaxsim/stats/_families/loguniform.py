"""The log-uniform distribution."""

import dataclasses
import operator

import jax.numpy as jnp

from ..._arguments.domains import (
    POSITIVE,
    Relation,
)
from ..._bits import variate
from ..._bits.stream import Stream
from ..._distribution.level import Level
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import polynomial
from ..._math.wide import Wide
from ..._special.records import (
    Density,
    Point,
    Tails,
)
from ..._types import Array, Numbers
from .._core.family import Family
from .._core.formulas import Formulas, by_kernel
from .._core.kinds import Real

_ORDERED = Relation(("a", "b"), operator.lt, "a must be below b, got {} and {}. Swap them.")
#: The series of (coth(h) - 1 / h) / h in h^2.
_LANGEVIN = [1 / 3, -1 / 45, 2 / 945, -1 / 4725, 2 / 93555, -1382 / 638512875]


def _log_ratio(high: Array, low: Array) -> Array:
    return jnp.where(high < 2 * low, jnp.log1p((high - low) / low), Wide.ratio(high, low).log)


def _quantile(level: Level, a: Array, b: Array) -> Array:
    factor = jnp.exp(level.mass * _log_ratio(b, a))
    return jnp.where(level.is_upper, b / factor, a * factor)


@kernel_sampler(
    "loguniform",
    traits=Trait.PAIRED,
    relations=[_ORDERED],
    a=POSITIVE,
    b=dataclasses.replace(POSITIVE, placeholder=2),
)
def _sampler(stream: Stream, a: Array, b: Array) -> Array:
    return _quantile(Level(*variate.tail(stream)), a, b)


class _LogUniform(Formulas):
    """The log-uniform distribution, whose density is in proportion to 1 / x on 0 < a <= x <= b.

    >>> print(f"{stats.loguniform(1e-4, 1.0).median():.2f}")
    0.01
    """

    name = "loguniform"
    parameters = {"a": Real(POSITIVE), "b": Real(dataclasses.replace(POSITIVE, placeholder=2))}
    relations = (_ORDERED,)
    sample = by_kernel(_sampler)

    def support(self, a: Array, b: Array) -> tuple[Numbers, Numbers]:
        return a, b

    def density(self, point: Point, a: Array, b: Array) -> Density:
        return Density(-jnp.log(point.x) - jnp.log(_log_ratio(b, a)))

    def tails(self, point: Point, a: Array, b: Array) -> Tails:
        width = _log_ratio(b, a)
        return Tails(_log_ratio(point.x, a) / width, _log_ratio(b, point.x) / width)

    def quantile(self, level: Level, a: Array, b: Array) -> Array:
        return _quantile(level, a, b)

    def mode(self, a: Array, b: Array) -> Numbers:
        return a

    def moments(self, a: Array, b: Array) -> tuple[Numbers, Numbers]:
        """The variance is a small difference on a narrow interval, where a series takes over."""
        half = _log_ratio(b, a) / 2
        mean, series = (b - a) / (2 * half), half * polynomial(_LANGEVIN, half * half)
        return mean, mean * (b - a) / 2 * jnp.where(
            half < 0.2, series, 1 / jnp.tanh(half) - 1 / half
        )

    def entropy(self, a: Array, b: Array) -> Numbers:
        return (jnp.log(a) + jnp.log(b)) / 2 + jnp.log(_log_ratio(b, a))


loguniform = Family(_LogUniform())
