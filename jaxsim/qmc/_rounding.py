"""Rounding points without moving them into the next stratum."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array


def stepped(x: Array, up: Array | bool, down: Array) -> Array:
    """Positive floats, moved to their neighbours where a flag says so."""
    integer = np.dtype(f"i{x.dtype.itemsize}")
    step = jnp.asarray(up).astype(integer) - down.astype(integer)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(x, integer) + step, x.dtype)


def rounded_down(high: Array, low: Array, dtype: np.dtype) -> Array:
    """The last float of `dtype` up to high + low, where `high` is 0 or at least `low`."""
    nearest = (high + low).astype(dtype)
    return stepped(nearest, False, nearest.astype(high.dtype) - high > low)
