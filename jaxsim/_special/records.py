"""The records that the formulas of a family take and return."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._math.exact import two_sum
from .._math.gradients import finite, with_derivative_of
from .._types import Array, Numbers

#: Nearer than this to its edge, a density with a low power there is differentiated as a product.
_NEAR_EDGE, _LOW_POWER = 0.01, 4


class Point(NamedTuple):
    """The argument of a continuous family, with 1 - x, whose digits one float would lose."""

    x: Array
    complement: Array

    @property
    def log(self) -> Array:
        return jnp.where(self.x > 0.5, jnp.log1p(-self.complement), jnp.log(self.x))


class Count(NamedTuple):
    """The whole number x + lost, where x is the nearest float to it."""

    x: Array
    lost: Array

    def plus(self, other: Numbers, lost: Numbers = 0) -> "Count":
        total, error = two_sum(self.x, other + jnp.zeros_like(self.x))
        return Count(*two_sum(total, error + (self.lost + lost)))

    def minus(self, other: "Count") -> "Count":
        return self.plus(-other.x, -other.lost)


class Chance(NamedTuple):
    """A probability p and q = 1 - p, with logarithms that hold where either has underflowed."""

    p: Array
    q: Array
    log_p: Array
    log_q: Array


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


def hazard_tails(hazard: Array, log_hazard: Array) -> Tails:
    """Return the tails for P(X > x) = exp(-hazard). The logarithm serves where that underflows."""
    below = -jnp.expm1(-hazard)
    log_below = jnp.where(hazard < 1e-20, log_hazard, jnp.log(below))
    return Tails(below, jnp.exp(-hazard), log_below, -hazard)


def size_of(x: Array) -> Array:
    """Return |x|, with the derivative 1 at 0, as on the side where `symmetric_tails` puts 0."""
    return jnp.where(x < 0, -x, x)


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
        return jnp.where((self.exponent == 0) & (log_base == -np.inf), 0, self.exponent * log_base)


class Density(NamedTuple):
    """A density or a mass, as exp(log_rest) times some powers.

    The powers are kept apart because exp(log) has no derivative where one of their bases is 0.
    """

    log_rest: Numbers
    powers: tuple[Power, ...] = ()

    def times(self, log_factor: Numbers) -> "Density":
        return self._replace(log_rest=self.log_rest + log_factor)

    def with_log_base(self, log_base: Array) -> "Density":
        """Tell the first power the logarithm of its base, which may have underflowed."""
        first, *others = self.powers
        return self._replace(powers=(first._replace(log_base=log_base), *others))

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
    base, exponent = primals
    value = _power(*primals)
    lower = _power(base, exponent - 1)
    in_base = jnp.where((exponent == 0) & jnp.isinf(lower), 0, exponent * lower)
    in_exponent = jnp.where(base == 0, 0, value * jnp.log(base))
    return value, finite(in_base) * tangents[0] + in_exponent * tangents[1]
