"""The kinds of parameter. A kind says how a value is checked, and what a formula gets for it.

A value reaches a kernel as a few float arrays, of which only the first has a derivative. There they
become one argument of the formula.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.arrays import as_float
from ..._arguments.domains import NOT_NAN, PROBABILITY, WHOLE, Domain
from ..._arguments.dtypes import is_kind
from ..._engine.count import ExactCount
from ..._math.exact import two_sum
from ..._math.gradients import with_derivative_of
from ..._special.records import Chance, Count
from ..._types import Array, Numbers


def host_complement(x: Numbers, dtype: np.dtype) -> Numbers | None:
    """Return 1 - x if the host knows it to more digits than the rounded x does."""
    is_finer = not isinstance(x, jax.Array) and x.dtype == np.float64 != dtype
    return as_float("x", 1 - x, dtype) if is_finer else None


def complement_of(x: Array, complement: Array) -> Array:
    """Give 1 - x, which is known to more digits than x implies, the derivative of -x."""
    return with_derivative_of(*jnp.broadcast_arrays(-x, complement))


def count_of(n: Array, dtype: np.dtype) -> Count:
    if not is_kind(n.dtype, "integer") or n.dtype.itemsize < 4:
        return Count(n.astype(dtype), jnp.zeros((), dtype))
    sign = jnp.where(n < 0, -1, 1).astype(dtype)
    return Count(*(sign * part for part in two_sum(*ExactCount.of(abs(n), dtype))))


@dataclasses.dataclass(frozen=True)
class Real:
    """A number, which a formula gets as it is."""

    domain: Domain

    def stored(self, value: Any) -> Any:
        """Return what a frozen distribution keeps. `jax.grad` refuses an integer leaf."""
        return float(value) if type(value) is int else value

    def digits(self, value: Numbers, dtype: np.dtype) -> Numbers | None:
        """Return what the host knows of a value beyond its rounding to `dtype`."""
        return None

    def arrays(self, value: Array, digits: Array | None, dtype: np.dtype) -> tuple[Array, ...]:
        return (value,)

    def argument(self, *arrays: Array) -> Any:
        return arrays[0]

    def rate(self, argument: Any) -> Numbers:
        """Return the derivative of what a formula takes for the parameter, in the given value."""
        return 1


@dataclasses.dataclass(frozen=True)
class Whole(Real):
    """A whole number, which a formula gets as a `Count`."""

    domain: Domain = WHOLE
    #: Whether the sampler needs an integer type.
    stays_integer: bool = False

    def stored(self, value: Any) -> Any:
        is_exact = type(value) is int and abs(value) <= 1 << 24
        return float(value) if is_exact and not self.stays_integer else value

    def arrays(self, value: Array, digits: Array | None, dtype: np.dtype) -> tuple[Array, ...]:
        return tuple(count_of(lax.stop_gradient(value), dtype))

    def argument(self, *arrays: Array) -> Count:
        return Count(*arrays)


@dataclasses.dataclass(frozen=True)
class Probability(Real):
    """A probability, which a formula gets as a `Chance`."""

    domain: Domain = PROBABILITY

    def digits(self, value: Numbers, dtype: np.dtype) -> Numbers | None:
        return host_complement(value, dtype)

    def arrays(self, value: Array, digits: Array | None, dtype: np.dtype) -> tuple[Array, ...]:
        return value, lax.stop_gradient(1 - value) if digits is None else digits

    def argument(self, *arrays: Array) -> Chance:
        p, q = arrays[0], complement_of(*arrays)
        return Chance(p, q, jnp.log(p), jnp.where(p < 0.5, jnp.log1p(-p), jnp.log(q)))


@dataclasses.dataclass(frozen=True)
class Logit(Real):
    """The log odds of a probability, which a formula also gets as a `Chance`."""

    domain: Domain = NOT_NAN

    def argument(self, *arrays: Array) -> Chance:
        x, is_rare = arrays[0], arrays[0] < 0
        odds = jnp.exp(jnp.where(is_rare, x, -x))
        likely, log_likely = 1 / (1 + odds), -jnp.log1p(odds)
        return Chance(
            jnp.where(is_rare, odds * likely, likely),
            jnp.where(is_rare, likely, odds * likely),
            jnp.where(is_rare, x, 0) + log_likely,
            jnp.where(is_rare, 0, -x) + log_likely,
        )

    def rate(self, argument: Chance) -> Numbers:
        return argument.p * argument.q
