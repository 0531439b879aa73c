"""Uniform words and integers."""

import jax.numpy as jnp
import numpy as np

from .._backend.workarounds import high_product
from .._bits.stream import Stream
from .._bits.transforms import as_word
from .._types import Array, DType


def draw_word(stream: Stream, dtype: DType) -> Array:
    return as_word(stream.words(), dtype)


def integer_below(stream: Stream, span: Array) -> Array:
    """floor(U span) for an unsigned span, with U twice as wide. A span of 0 is the whole range."""
    span = jnp.broadcast_to(span, stream.shape)
    wide = span.dtype == np.uint64
    high, low = (draw_word(part, span.dtype) for part in stream.split()) if wide else stream.words()
    middle = high * span
    carry = middle + high_product(low, span) < middle
    return jnp.where(span == 0, high, high_product(high, span) + carry)
