"""Rounding points without moving them into the next stratum."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import rounded_to
from .._types import Array


def stepped(x: Array, up: Array | bool, down: Array) -> Array:
    """Positive floats, moved to their neighbours where a flag says so."""
    integer = np.dtype(f"i{x.dtype.itemsize}")
    step = jnp.asarray(up).astype(integer) - down.astype(integer)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, integer) + step, x.dtype)


def rounded_down(high: Array, low: Array, dtype: np.dtype) -> Array:
    """The last float up to high + low, where `high` is 0 or at least `low`. All are of `dtype`."""
    nearest = (high + low).astype(dtype)
    return stepped(nearest, False, nearest - high > low)


def narrowed_down(x: Array, dtype: np.dtype) -> Array:
    """The last float of a narrower type up to x, which is not negative."""
    return x if x.dtype == dtype else stepped(x.astype(dtype), False, rounded_to(x, dtype) > x)
