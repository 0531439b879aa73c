"""Inverting running masses by search."""

import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import is_symbolic, size_bound, standard_promotion, varying_like
from .._backend.target import target
from .._backend.workarounds import materialize, reduce_in_one_kernel
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.devices import take
from .._engine.pairs import stored_bits
from .._engine.plan import PAIRS_FROM
from .._math.exact import serial_cumsum
from .._types import Array, Numbers
from .masses import masses
from .weights import MOST_FOR_HALF_A_HASH, MOST_WEIGHTS, less, masses_or_any, random_bits, to_words

#: From this many draws on, and a quarter as many as there are outcomes, a rough guide pays for
#: itself within one call.
_BUCKETS_FROM = 1 << 11
#: Up to this many outcomes, comparing each with each bucket is quick, and takes one kernel.
_MOST_COMPARED = 1 << 7
#: A CPU searches for fewer draws than this in one fusion, with no loop.
_LOOPED_FROM = 64
#: A running sum: of masses, as two words, or of weights, as a float64.
Position: TypeAlias = U64 | Array


def cumulative(weights: Numbers) -> tuple[U64, Numbers]:
    """The running masses along the last axis, which end at 2^63, and which rows are valid."""
    with jax.enable_x64(), standard_promotion():
        mass, valid = masses_or_any(weights)
        return to_words(serial_cumsum(mass)), valid


def unchecked_cumulative(weights: Array) -> U64:
    """The running masses alone, which are arbitrary in a row that is not valid."""
    with jax.enable_x64(), standard_promotion():
        return to_words(serial_cumsum(masses(lax.convert_element_type(weights, weights.dtype))))


def draw_position(stream: Stream, outcomes: int) -> U64:
    """A uniform whole number below 2^63."""
    high, low = random_bits(stream, outcomes)
    return U64(high >> 1, low)


def stored_position(stream: Stream, outcomes: int) -> U64:
    """Return `draw_position`, hashed in a pass of its own if a CPU draws many."""
    is_many = size_bound(math.prod(stream.shape)) >= PAIRS_FROM
    if not (target().cpu and target().local and is_many) or is_symbolic(outcomes):
        return draw_position(stream, outcomes)
    high, low = stored_bits(stream, whole=outcomes > MOST_FOR_HALF_A_HASH)
    return U64(high >> 1, low)


def binary_search(ends: Position, position: Position) -> Array:
    """Return the first outcome whose running mass exceeds `position`. Rows broadcast against it."""
    sums, points = (jax.tree.leaves(x)[0] for x in (ends, position))
    count, rank = sums.shape[-1], points.ndim + 1

    def read(words: Array, index: Array) -> Array:
        if words.ndim == 1:
            return take(words, index)
        rows = lax.broadcast_to_rank(words, rank)
        return jnp.take_along_axis(rows, index[..., None], -1, mode="promise_in_bounds")[..., 0]

    def settle_bit(k: Array, found: Array) -> Array:
        step = np.uint32(1) << jnp.asarray(bits - 1 - k).astype(np.uint32)
        probe = jnp.minimum(found + step, size) - 1
        return found + step * ~_is_less(position, jax.tree.map(lambda x: read(x, probe), ends))

    start = jnp.zeros_like(points, np.uint32)
    size = jnp.asarray(count).astype(np.uint32)
    bits: Numbers = (min(size_bound(count), MOST_WEIGHTS) - 1).bit_length()
    is_shared = target().cpu and sums.ndim == 1 and not is_symbolic(count)
    if is_shared and count > 1 and max(_BUCKETS_FROM, count // 4) <= size_bound(start.size):
        start, bits = _by_buckets(_share(ends, ends), _share(position, ends))
    elif count == 1:
        return start
    start = varying_like(start, position, ends)
    is_few = target().cpu and size_bound(start.size) < _LOOPED_FROM
    return lax.fori_loop(0, bits, settle_bit, start, unroll=target().accelerator or is_few or None)


def _is_less(a: Any, b: Any) -> Array:
    """Positive floats are compared as integers, of which LLVM makes no branch to mispredict."""
    return less(a, b) if isinstance(a, U64) else a.view(np.int64) < b.view(np.int64)


def _share(x: Position, ends: Position) -> Array:
    """Return x over the last of the ends, in units of 2^-31."""
    if isinstance(x, U64):
        return x.high
    return jnp.fmin(x * (2.0**31 / ends[-1]), 2.0**31 - 1).astype(np.int32).astype(np.uint32)


def _by_buckets(ends: Array, position: Array) -> tuple[Array, Array]:
    """Where each search may start, and how many bits the longest has to settle from there."""
    bits = (ends.size - 1).bit_length()
    bucket = (ends >> (31 - bits)).astype(np.int32)
    if ends.size <= _MOST_COMPARED:
        numbers = lax.iota(np.int32, (1 << bits) + 1)
        is_earlier = (bucket[None] < numbers[:, None]).astype(np.uint32)
        starts = reduce_in_one_kernel(is_earlier, lax.add, [1])
        before, tally = starts[:-1], starts[1:] - starts[:-1]
    else:
        tally = jnp.zeros(1 << bits, np.uint32).at[bucket].add(np.uint32(1), mode="drop")
        before = materialize(lambda: serial_cumsum(tally) - tally)
    all_bits = reduce_in_one_kernel(tally, lax.bitwise_or, [0])
    return take(before, position >> (31 - bits)), (32 - lax.clz(all_bits)).astype(np.int32)


def read_ends(ends: U64, index: Array) -> U64:
    return U64(take(ends.high, index), take(ends.low, index))
