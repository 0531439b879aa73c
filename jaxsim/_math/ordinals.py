"""Floats as unsigned integers in the same order, so that a search can bisect the floats."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import varying_like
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


def least_float(
    is_reached: Callable[[Array], Array], low: Array, high: Array, like: Array
) -> tuple[Array, Array]:
    """Return the least float in [low, high] at which a rising test holds, and the float before.

    It settles one bit of the answer at a time, in the shape and the type of `like`. If the test
    holds nowhere, the answer is `high`.
    """
    info, last = np.finfo(like.dtype), to_ordinal(high)

    def settle_bit(short: Array, step: Array) -> tuple[Array, None]:
        inside = step < last - short
        x = from_ordinal(jnp.where(inside, short + step, last), like.dtype)
        return jnp.where(inside & ~is_reached(x), short + step, short), None

    start = jnp.broadcast_to(to_ordinal(jnp.maximum(low, info.min)) - 1, like.shape)
    if jax.sharding.get_abstract_mesh().manual_axes:
        start = varying_like(start, like, is_reached(like), last)
    short, _ = lax.scan(settle_bit, start, (2 ** np.arange(info.bits, dtype=last.dtype))[::-1])
    x = from_ordinal(short + 1, like.dtype)
    return jnp.where(jnp.abs(x) < info.tiny, 0, x), from_ordinal(short, like.dtype)
