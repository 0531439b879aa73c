"""Inverting running masses by search."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._bits.stream import Stream
from .._bits.transforms import Bits
from .._engine.devices import take
from .._engine.fusion import unfused
from .._math.exact import running_sums
from .._math.modes import lenient, most, varying_like
from .._math.target import target
from .._types import Array, Numbers
from .weights import less, masses_or_any, random_bits, to_words

#: From this many outcomes on, a rough guide pays for itself within one call.
_BUCKETS_FROM = 1 << 12


def cumulative(weights: Numbers) -> tuple[Bits, Numbers]:
    """The running masses along the last axis, which end at 2^63, and which rows are valid."""
    with jax.enable_x64(), lenient():
        mass, valid = masses_or_any(weights)
        return to_words(running_sums(mass)), valid


def draw_position(stream: Stream, outcomes: int) -> Bits:
    """A uniform whole number below 2^63."""
    high, low = random_bits(stream, outcomes)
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
        further = found + (np.uint32(1) << jnp.asarray(bits - 1 - k).astype(np.uint32))
        probe = jnp.minimum(further, count) - 1
        return jnp.where(less(position, Bits(*(read(w, probe) for w in ends))), found, further)

    start = jnp.zeros_like(position.high)
    bits: Numbers = (count - 1).bit_length()
    if (
        target().cpu
        and ends.high.ndim == 1
        and _BUCKETS_FROM <= count <= 4 * most(position.high.size)
    ):
        start, bits = _by_buckets(ends, position)
    elif count == 1:
        return start
    start = varying_like(start, position, ends)
    return lax.fori_loop(0, bits, settle_bit, start, unroll=target().straight or None)


def _by_buckets(ends: Bits, position: Bits) -> tuple[Array, Array]:
    """Where each search may start, and how many bits the longest has to settle from there."""
    bits = (ends.high.size - 1).bit_length()
    bucket = (ends.high >> (31 - bits)).astype(np.int32)
    tally = jnp.zeros(1 << bits, np.uint32).at[bucket].add(np.uint32(1), mode="drop")
    before = unfused(lambda: running_sums(tally) - tally)
    return take(before, position.high >> (31 - bits)), (32 - lax.clz(tally.max())).astype(np.int32)


def read_ends(ends: Bits, index: Array) -> Bits:
    return Bits(take(ends.high, index), take(ends.low, index))
