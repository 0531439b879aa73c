"""The tails and the quantile of the standard normal law."""

import math

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from .._distribution.level import Level
from .._math.elementary import normal_mills_ratio
from .._types import Array
from .records import Tails, symmetric_tails

#: The log of the density at 0.
LOG_PEAK = -math.log(2 * math.pi) / 2


def normal_tails(z: Array) -> Tails:
    size = jnp.where(z < 0, -z, z)
    log_beyond = LOG_PEAK - z * z / 2 + jnp.log(normal_mills_ratio(size))
    return symmetric_tails(z, ndtr(-size), log_beyond)._replace(below=ndtr(z), above=ndtr(-z))


def normal_quantile(level: Level) -> Array:
    return jnp.where(level.is_upper, -1, 1) * ndtri(level.mass)
