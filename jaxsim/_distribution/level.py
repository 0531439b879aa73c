"""The probability at which a quantile is asked for."""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.workarounds import opaque
from .._math.special import log, log1p
from .._types import Array, Numbers


class Level(NamedTuple):
    """A probability, stored as the smaller of its two tails, which a float holds to more digits."""

    is_upper: Array
    mass: Array

    @staticmethod
    def of(below: Array, above: Array) -> "Level":
        return Level(above < below, jnp.where(above < below, above, below))

    def mirrored(self, where: Numbers) -> "Level":
        return Level(self.is_upper ^ where, self.mass)

    def signed(self, size: Array) -> Array:
        """Return the quantile of a symmetric law, given its distance from 0."""
        return jnp.where(self.is_upper, size, 0 - size)

    @property
    def below(self) -> Array:
        return jnp.where(self.is_upper, 1 - self.mass, self.mass)

    @property
    def above(self) -> Array:
        return jnp.where(self.is_upper, self.mass, 1 - self.mass)

    @property
    def log_below(self) -> Array:
        return jnp.where(self.is_upper, log1p(-self.mass), log(self.mass))

    @property
    def log_above(self) -> Array:
        return jnp.where(self.is_upper, log(self.mass), log1p(-self.mass))

    @property
    def normal(self) -> Array:
        """The normal quantile to 4.5e-4, for first guesses (Abramowitz and Stegun, 26.2.23)."""
        t = opaque(jnp.sqrt(-2 * log(self.mass)))
        top = 2.515517 + t * (0.802853 + t * 0.010328)
        size = t - top / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
        return jnp.where(self.is_upper, size, -size)
