"""Inverting running masses by search."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._bits.stream import Stream
from .._bits.transforms import Bits
from .._engine.devices import take
from .._math.modes import lenient, namespace, varying_like
from .._types import Array, Numbers
from .weights import less, masses_or_any, random_bits, to_words


def cumulative(weights: Numbers) -> tuple[Bits, Numbers]:
    """The running masses along the last axis, which end at 2^63, and which rows are valid."""
    with jax.enable_x64(), lenient():
        mass, valid = masses_or_any(weights)
        return to_words(namespace(mass).cumsum(mass, axis=-1)), valid


def draw_position(stream: Stream, ends: Bits) -> Bits:
    """A uniform whole number below 2^63."""
    high, low = random_bits(stream, ends.high.shape[-1])
    return Bits(high >> 1, low)


def binary_search(ends: Bits, position: Bits) -> Array:
    """The first outcome whose running mass exceeds `position`; rows broadcast against it."""
    count, rank = ends.high.shape[-1], position.high.ndim + 1

    def read(words: Array, index: Array) -> Array:
        if words.ndim == 1:
            return take(words, index)
        rows = lax.broadcast_to_rank(words, rank)
        return jnp.take_along_axis(rows, index[..., None], -1, mode="promise_in_bounds")[..., 0]

    def settle_bit(k: Array, found: Array) -> Array:
        further = found + (np.uint32(1 << (count - 1).bit_length() - 1) >> jnp.uint32(k))
        probe = jnp.minimum(further, count) - 1
        return jnp.where(less(position, Bits(*(read(w, probe) for w in ends))), found, further)

    start = varying_like(jnp.zeros_like(position.high), position, ends)
    return lax.fori_loop(0, (count - 1).bit_length(), settle_bit, start) if count > 1 else start


def draw_index(stream: Stream, weights: Array) -> tuple[Array, Array]:
    """An index for each element from its own weights, and whether those are valid."""
    ends, valid = cumulative(lax.stop_gradient(weights))
    return binary_search(ends, draw_position(stream, ends)), valid


def read_ends(ends: Bits, index: Array) -> Bits:
    return Bits(take(ends.high, index), take(ends.low, index))
