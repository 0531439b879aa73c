"""Inverting running masses by search."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import size_bound, standard_promotion, varying_like
from .._backend.target import target
from .._backend.workarounds import materialize
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.devices import take
from .._math.exact import integer_cumsum
from .._types import Array, Numbers
from .weights import less, masses_or_any, random_bits, to_words

#: From this many outcomes on, a rough guide pays for itself within one call.
_BUCKETS_FROM = 1 << 12


def cumulative(weights: Numbers) -> tuple[U64, Numbers]:
    """The running masses along the last axis, which end at 2^63, and which rows are valid."""
    with jax.enable_x64(), standard_promotion():
        mass, valid = masses_or_any(weights)
        return to_words(integer_cumsum(mass)), valid


def draw_position(stream: Stream, outcomes: int) -> U64:
    """A uniform whole number below 2^63."""
    high, low = random_bits(stream, outcomes)
    return U64(high >> 1, low)


def binary_search(ends: U64, position: U64) -> Array:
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
        return jnp.where(less(position, U64(*(read(w, probe) for w in ends))), found, further)

    start = jnp.zeros_like(position.high)
    bits: Numbers = (count - 1).bit_length()
    if (
        target().cpu
        and ends.high.ndim == 1
        and _BUCKETS_FROM <= count <= 4 * size_bound(position.high.size)
    ):
        start, bits = _by_buckets(ends, position)
    elif count == 1:
        return start
    start = varying_like(start, position, ends)
    return lax.fori_loop(0, bits, settle_bit, start, unroll=target().branch_free or None)


def _by_buckets(ends: U64, position: U64) -> tuple[Array, Array]:
    """Where each search may start, and how many bits the longest has to settle from there."""
    bits = (ends.high.size - 1).bit_length()
    bucket = (ends.high >> (31 - bits)).astype(np.int32)
    tally = jnp.zeros(1 << bits, np.uint32).at[bucket].add(np.uint32(1), mode="drop")
    before = materialize(lambda: integer_cumsum(tally) - tally)
    return take(before, position.high >> (31 - bits)), (32 - lax.clz(tally.max())).astype(np.int32)


def read_ends(ends: U64, index: Array) -> U64:
    return U64(take(ends.high, index), take(ends.low, index))
