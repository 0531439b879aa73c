"""Floats as unsigned integers in the same order, so that a search can bisect the floats."""

import jax.numpy as jnp

from .._types import Array, DType


def to_ordinal(x: Array) -> Array:
    """Return the place of x among all the floats of its type, counted from below."""
    bits = x.view(f"u{x.dtype.itemsize}")
    sign = bits.dtype.type(1 << 8 * x.dtype.itemsize - 1)
    return jnp.where(bits >= sign, ~bits, bits | sign)


def from_ordinal(ordinal: Array, dtype: DType) -> Array:
    """Return the float at this place. The places beyond the two infinities hold NaN."""
    sign = ordinal.dtype.type(1 << 8 * ordinal.dtype.itemsize - 1)
    return jnp.where(ordinal >= sign, ordinal ^ sign, ~ordinal).view(dtype)
