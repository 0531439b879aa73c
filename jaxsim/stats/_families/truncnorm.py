"""The truncated normal distribution."""

import dataclasses
import math
import operator
from typing import Any

import jax.numpy as jnp
from jax import lax

from ... import random
from ..._algorithms.normal_inversion import (
    has_cancelling_tails,
    is_special,
    normal_mass,
    ordinary_tails,
    oriented,
    special_quantile,
)
from ..._arguments.domains import (
    NOT_NAN,
    Relation,
)
from ..._distribution.level import Level
from ..._math.gradients import with_derivative_of
from ..._math.quadrature import integral, negligible_decay
from ..._special.normal import normal_quantile
from ..._special.records import (
    Density,
    Point,
    Tails,
)
from ..._types import Array, ArrayLike, Numbers
from .._core.family import Family
from .._core.formulas import Formulas
from .._core.kinds import Real

#: An infinite bound is moved in to here, where its square is finite and no mass is left.
_HUGE = 1e18


def _finite(*bounds: Array) -> list[Array]:
    return jnp.broadcast_arrays(
        *(jnp.where(abs(x) > _HUGE, jnp.sign(x) * _HUGE, x) for x in bounds)
    )


def _log_ratio(x: Array, peak: Array) -> Array:
    """Return the log of the normal density at x over that at the peak."""
    return (peak - x) * (peak / 2 + x / 2)


def _peak(a: Array, b: Array) -> Array:
    return jnp.where(a > 0, a, jnp.where(b < 0, b, 0))


def _log_mass(a: Array, b: Array, peak: Array) -> Array:
    """Return the log of the normal mass on [a, b], over the density at the peak."""
    return jnp.log(normal_mass(a, b, has_cancelling_tails(a, b))) + _log_ratio(_peak(a, b), peak)


def _integrals(a: Array, b: Array) -> tuple[Array, ...]:
    """Return the densest point, the mass over the density there, and two moments about it.

    Taken on each side of that point, nothing cancels however far out the interval is.
    """
    a, b = _finite(a, b)
    peak, decay = _peak(a, b), negligible_decay(a.dtype) + 4
    reach = 2 * decay / (abs(peak) + jnp.hypot(peak, math.sqrt(2 * decay)))

    def moment(order: int) -> Array:
        def side(sign: int, length: Array) -> Array:
            def term(y: Array) -> Array:
                return (sign * y) ** order * jnp.exp(-y * (sign * peak + y / 2))

            return integral(term, jnp.minimum(length, lax.stop_gradient(reach)))

        return side(1, b - peak) + side(-1, peak - a)

    total, first, second = map(moment, range(3))
    return peak, total, first / total, second / total


class _TruncatedNormal(Formulas):
    """The standard normal distribution given a < Z < b. `loc` and `scale` apply afterwards.

    This is SciPy's form. `stats.truncate(stats.norm(loc, scale), low, high)` takes its bounds in
    the units of the data.

    >>> print(f"{stats.truncnorm(30, jnp.inf).mean():.4f}")
    30.0333
    """

    name = "truncnorm"
    parameters = {"a": Real(dataclasses.replace(NOT_NAN, placeholder=-1)), "b": Real(NOT_NAN)}
    relations = (Relation(("a", "b"), operator.lt, "a must be below b, got {} and {}. Swap them."),)
    has_loops = True

    def sample(self, key: Array, a: ArrayLike, b: ArrayLike, **options: Any) -> Array:
        return random.truncated_normal(key, a, b, method="inversion", **options)

    def support(self, a: Array, b: Array) -> tuple[Numbers, Numbers]:
        return a, b

    def density(self, point: Point, a: Array, b: Array) -> Density:
        a, b = _finite(a, b)
        return Density(_log_ratio(point.x, _peak(a, b)) - _log_mass(a, b, _peak(a, b)))

    def tails(self, point: Point, a: Array, b: Array) -> Tails:
        x, a, b = _finite(point.x, a, b)
        whole, below, above = (_log_mass(*ends, _peak(a, b)) for ends in ((a, b), (a, x), (x, b)))
        return Tails(jnp.exp(below - whole), jnp.exp(above - whole), below - whole, above - whole)

    def quantile(self, level: Level, lower: Array, upper: Array) -> Array:
        flip = -lower > upper
        a, b = oriented(*_finite(*lax.stop_gradient((lower, upper))))
        turned = lax.stop_gradient(level.mirrored(flip))
        arguments = turned.below, turned.above, a, b
        ordinary = normal_quantile(Level.of(*ordinary_tails(*arguments)))
        found = jnp.clip(jnp.where(is_special(a, b), special_quantile(*arguments), ordinary), a, b)
        x = found = jnp.where(flip, -found, found)
        # Two of Newton's steps from the answer give it the right first and second derivatives.
        for _ in range(2):
            tails = self.tails(Point(x, 1 - x), lower, upper)
            miss = jnp.where(level.is_upper, level.mass - tails.above, tails.below - level.mass)
            step = miss / jnp.exp(self.density(Point(x, 1 - x), lower, upper).log)
            x = with_derivative_of(x - step, found)
        return x

    def mode(self, a: Array, b: Array) -> Numbers:
        return _peak(a, b)

    def moments(self, a: Array, b: Array) -> tuple[Any, Numbers]:
        peak, _, first, second = _integrals(a, b)
        return (peak, first), second - first**2

    def entropy(self, a: Array, b: Array) -> Numbers:
        peak, mass, first, second = _integrals(a, b)
        return jnp.log(mass) + peak * first + second / 2


truncnorm = Family(_TruncatedNormal())
