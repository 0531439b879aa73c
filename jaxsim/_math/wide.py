"""Positive numbers beyond the range of a float, and logarithms that keep all their digits."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array
from .elementary import frexp
from .exact import halves
from .special import log

LOG_2 = math.log(2)


def scaled(x: Array, exponent: Array) -> Array:
    """x 2^exponent, by two exact factors, either of which alone is in range."""
    info = np.finfo(x.dtype)
    whole = jnp.clip(exponent, 2 * info.minexp, 2 * (info.maxexp - 1)).astype(
        f"i{x.dtype.itemsize}"
    )
    for part in (whole >> 1, whole - (whole >> 1)):
        x = x * lax.bitcast_convert_type((part + (info.maxexp - 1)) << info.nmant, x.dtype)
    return x


class Wide(NamedTuple):
    """The positive number digits * 2^twos, which may be far outside the range of a float.

    `digits` is near 1 and carries the derivative. `twos`, the binary exponent, is a whole float.
    """

    digits: Array
    twos: Array

    @staticmethod
    def of(x: Array) -> "Wide":
        twos = frexp(lax.stop_gradient(x) * math.sqrt(0.5))[1].astype(x.dtype)
        return Wide(scaled(x, -twos), twos)

    @staticmethod
    def exp(x: Array) -> "Wide":
        twos = jnp.round(lax.stop_gradient(x) / LOG_2)
        return Wide(jnp.exp(jnp.clip(x - twos * LOG_2, -1, 1)), twos)

    @property
    def value(self) -> Array:
        return scaled(self.digits, self.twos)

    @property
    def log(self) -> Array:
        return self.twos * LOG_2 + log(self.digits)

    def times(self, other: "Wide") -> "Wide":
        digits, twos = Wide.of(self.digits * other.digits)
        return Wide(digits, twos + self.twos + other.twos)

    @staticmethod
    def ratio(top: Array, bottom: Array) -> "Wide":
        return Wide.of(top).times(Wide.of(bottom).inverse())

    def inverse(self) -> "Wide":
        return Wide(1 / self.digits, -self.twos)

    def sqrt(self) -> "Wide":
        half = jnp.floor(self.twos / 2)
        return Wide(jnp.sqrt(self.digits * (1 + self.twos - 2 * half)), half)

    def power(self, a: Array) -> "Wide":
        twos, rest = self.log_of_power(a)
        digits, more = Wide.exp(rest)
        return Wide(digits, twos + more)

    def where(self, mask: Array, other: "Wide") -> "Wide":
        return Wide(*(jnp.where(mask, a, b) for a, b in zip(self, other, strict=True)))

    def log_of_power(self, a: Array) -> tuple[Array, Array]:
        """a log x as whole twos and a rest, because a logarithm near -69 has only five decimals."""
        high = halves(lax.stop_gradient(a))[0]
        twos = jnp.round(high * self.twos)
        rest = (high * self.twos - twos) + (a - high) * self.twos
        return twos, rest * LOG_2 + a * log(self.digits)
