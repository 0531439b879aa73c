"""The formulas that define a family, and the records that they take and return.

Formulas are for the standard form, with loc 0 and scale 1. They get the parameters in order, but a
probability `p` is followed by 1 - p, and a whole number by what rounding it to a float has lost.
They are differentiated in forward mode only, so a NaN that `where` does not select does no harm.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.domains import Conversion, Domain, Relation
from .._math.gradients import finite, with_derivative_of
from .._types import Array, Numbers

#: Nearer than this to its edge, a density with a low power there is differentiated as a product.
_NEAR_EDGE, _LOW_POWER = 0.01, 4


class Point(NamedTuple):
    """The argument of a density or a CDF, with digits that one float would lose."""

    x: Array
    #: For a continuous family, 1 - x. For a discrete one, the whole number is x + rest.
    rest: Array


class Tails(NamedTuple):
    """P(X <= x) and P(X > x). A logarithm need only be given if its tail can underflow."""

    below: Array
    above: Array
    log_below: Array | None = None
    log_above: Array | None = None

    def logs(self) -> tuple[Array, Array]:
        def log(mass: Array, other: Array, given: Array | None) -> Array:
            return jnp.where(
                mass > 0.5, jnp.log1p(-other), jnp.log(mass) if given is None else given
            )

        return log(self.below, self.above, self.log_below), log(
            self.above, self.below, self.log_above
        )

    def mirrored(self) -> "Tails":
        return Tails(self.above, self.below, self.log_above, self.log_below)

    def unless(self, is_certain: Array, is_below: Numbers) -> "Tails":
        """Replace the tails by 0 and 1 where the outcome is certain to be below x, or above it."""
        below = jnp.asarray(is_below).astype(self.below.dtype)
        certain = below, 1 - below, jnp.log(below), jnp.log(1 - below)
        own = self.below, self.above, *self.logs()
        return Tails(*(jnp.where(is_certain, a, b) for a, b in zip(certain, own, strict=True)))


def symmetric_tails(x: Array, beyond: Array, log_beyond: Array) -> Tails:
    """Return the tails of a symmetric distribution, given its mass beyond |x|."""
    below, above = (jnp.where((x < 0) == side, beyond, 1 - beyond) for side in (True, False))
    return Tails(
        below,
        above,
        *(jnp.where(m > beyond, jnp.log1p(-beyond), log_beyond) for m in (below, above)),
    )


class Power(NamedTuple):
    """The factor base^exponent, where the base is a distance from an edge of the support."""

    base: Array
    exponent: Array
    #: log(base), if it is known to more digits than the base has.
    log_base: Array | None = None

    @property
    def log(self) -> Array:
        log_base = jnp.log(self.base) if self.log_base is None else self.log_base
        return jnp.where((self.exponent == 0) & (self.base == 0), 0, self.exponent * log_base)


class Density(NamedTuple):
    """A density or a mass, as exp(log_rest) times some powers.

    The powers are kept apart because exp(log) has no derivative where one of their bases is 0.
    """

    log_rest: Numbers
    powers: tuple[Power, ...] = ()

    def times(self, log_factor: Numbers) -> "Density":
        return self._replace(log_rest=self.log_rest + log_factor)

    def only(self, is_inside: Array) -> "Density":
        """Return the density where it is inside, and 0 elsewhere."""
        powers = (
            jax.tree.map(lambda x: jnp.where(is_inside, x, 1), power) for power in self.powers
        )
        return Density(jnp.where(is_inside, self.log_rest, -np.inf), tuple(powers))

    @property
    def log(self) -> Array:
        return sum((power.log for power in self.powers), jnp.asarray(self.log_rest))

    @property
    def value(self) -> Array:
        log = self.log_rest
        product: Numbers = 1.0
        for power in self.powers:
            is_near = (power.base < _NEAR_EDGE) & (power.exponent < _LOW_POWER)
            log += jnp.where(is_near, 0, power.log)
            product *= jnp.where(is_near, _power(power.base, power.exponent), 1)
        smooth = jnp.where(log == -np.inf, 0, product * jnp.exp(log))
        return with_derivative_of(smooth, jnp.exp(self.log))


@jax.custom_jvp
def _power(base: Array, exponent: Array) -> Array:
    return jnp.where(exponent == 0, 1, base**exponent)


@_power.defjvp
def _power_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Unlike JAX's rule, this one takes 0 times infinity as 0."""
    (base, exponent), value = primals, _power(*primals)
    lower = _power(base, exponent - 1)
    in_base = jnp.where((exponent == 0) & jnp.isinf(lower), 0, exponent * lower)
    in_exponent = jnp.where(base == 0, 0, value * jnp.log(base))
    return value, finite(in_base) * tangents[0] + in_exponent * tangents[1]


def _whole_line(*_: Array) -> tuple[float, float]:
    return -np.inf, np.inf


def half_line(*_: Array) -> tuple[float, float]:
    return 0, np.inf


def unit_interval(*_: Array) -> tuple[float, float]:
    return 0, 1


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Formulas:
    """A family in its standard form."""

    name: str
    domains: dict[str, Domain] = dataclasses.field(default_factory=dict)
    relations: tuple[Relation, ...] = ()
    #: support(*parameters) gives the least and the greatest value.
    support: Callable[..., tuple[Numbers, Numbers]] = _whole_line
    #: density(point, *parameters), for a point in the support or at its edge.
    density: Callable[..., Density]
    #: tails(point, *parameters), for a point that has mass on both sides.
    tails: Callable[..., Tails]
    #: quantile(level, *parameters), for a level strictly between 0 and 1. It may return a `Point`.
    quantile: Callable[..., Array | Point]
    #: moments(*parameters) gives the mean and the variance.
    moments: Callable[..., tuple[Numbers, Numbers]]
    #: sample(key, shape, *parameters) calls `random`. It gets the parameters as the user gave them.
    sample: Callable[..., Array]
    is_discrete: bool = False
    #: Whether the tails or the quantile have a loop.
    has_loops: bool = False
    #: For a discrete family: the place of a parameter, a sign, and a function like `density`, whose
    #: value with that sign is the derivative of the CDF in that parameter.
    cdf_derivative: tuple[int, int, Callable[..., Density]] | None = None

    @property
    def complement_place(self) -> int | None:
        """Where 1 - p is among the parameters that a formula gets."""
        wholes = sum(x.conversion is Conversion.WHOLE for x in self.domains.values())
        return len(self.domains) + wholes if "p" in self.domains else None
