"""Making draws from standard normals z, for the inverses that several samplers share.

Each is the quantile Q(Phi(z)). It is taken in the smaller tail, which keeps its digits.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.failures import fail_unless
from .._backend.modes import size_bound
from .._bits.transforms import normal_quantile
from .._engine.marks import Inverted
from .._math.elementary import safe_sqrt
from .._types import Array, Numbers

#: An index among more outcomes than this is found by bisection, if all draws share their weights.
_MOST_COMPARED = 32


def smaller_tail(z: Array) -> Array:
    """Return Phi(-|z|), with its slope at 0 too."""
    return lax.erfc(jnp.where(z > 0, z, -z) * math.sqrt(0.5)) / 2


def levels(z: Array) -> tuple[Array, Array]:
    """Return Phi(z) and 1 - Phi(z)."""
    mass = smaller_tail(z)
    return jnp.where(z > 0, 1 - mass, mass), jnp.where(z > 0, mass, 1 - mass)


def exponential(z: Array) -> Array:
    mass = smaller_tail(z)
    return -jnp.where(z > 0, jnp.log(mass), jnp.log1p(-mass))


def with_moments(x: Numbers, z: Array, mean: Numbers, variance: Numbers) -> Inverted:
    """Return a count with its smooth stand-in."""
    return Inverted(x, mean + lax.stop_gradient(safe_sqrt(jnp.asarray(variance, z.dtype))) * z)


def coin(z: Array, p: Array, q: Numbers = None) -> Inverted:
    """Return True with the probability p. q is 1 - p, if that is known to more digits."""
    own, other = lax.stop_gradient((p, 1 - p if q is None else q))
    rarer = jnp.clip(jnp.minimum(own, other), 2.0**-66, 0.5).astype(z.dtype)
    is_hit = (own > 0) & ((z > normal_quantile(own < other, rarer)) | (other <= 0))
    return with_moments(is_hit, z, p, own * other)


def index(z: Array, weights: Array) -> Array:
    """Return an index in proportion to the last axis of the weights, or -1 if they are bad."""
    weights = lax.stop_gradient(weights).astype(z.dtype)
    weights /= weights.max(axis=-1, keepdims=True)
    total, count, mass = weights.sum(axis=-1), weights.shape[-1], smaller_tail(lax.stop_gradient(z))

    def from_one_end(row: Array) -> Array:
        # However the sums are rounded, an outcome of weight 0 must end where the last one did.
        ends = lax.cummax(jnp.where(row > 0, row.cumsum(axis=-1), 0), row.ndim - 1)
        if row.size == count and size_bound(count) > _MOST_COMPARED:
            return jnp.searchsorted(ends.ravel(), mass * total, "right").astype(np.int32)
        return (ends <= (mass * total)[..., None]).sum(axis=-1, dtype=np.int32)

    found = jnp.where(z > 0, count - 1 - from_one_end(weights[..., ::-1]), from_one_end(weights))
    return fail_unless(jnp.broadcast_to(total > 0, found.shape), found)
