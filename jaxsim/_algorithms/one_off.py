"""Drawing from weights that are used too few times to be worth their exact masses.

The outcome is defined by the masses, but a sum in float64 finds it as well, unless the position
is within rounding of a boundary. Only such elements, about one in 10^14 for a few outcomes, are
searched exactly.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.marks import spoil
from .._bits.stream import Stream
from .._bits.transforms import Bits
from .._engine.loops import anywhere
from .._math.modes import is_symbolic, varying_like
from .._math.target import target
from .._math.wide import Wide, scaled
from .._types import Array
from .search import binary_search, cumulative, draw_position

#: Up to this many terms are added one by one, all in a single pass over the elements.
_UNROLLED = 32
_OPEN, _INVALID = np.uint32(1 << 31), np.uint32(1 << 30)


class _Found(NamedTuple):
    index: Array
    is_open: Array
    #: The running sum before that index.
    before: Array


def _running(terms: Array) -> list[Array] | Array:
    if terms.shape[-1] > _UNROLLED:
        return jnp.cumsum(terms.astype(np.float64), axis=-1)
    return [*itertools.accumulate(terms[..., j].astype(np.float64) for j in range(terms.shape[-1]))]


def _locate(sums: list[Array] | Array, level: Array, slack: Array) -> _Found:
    """The first running sum above the level."""
    if isinstance(sums, list):
        index, is_open, before = jnp.zeros(level.shape, np.uint32), False, jnp.zeros_like(level)
        for total in sums:
            index, before = index + (total <= level), jnp.where(total <= level, total, before)
            is_open |= abs(total - level) < slack
        return _Found(index, is_open, before)
    is_passed, gap = sums <= level[..., None], abs(sums - level[..., None]).min(axis=-1)
    before = jnp.where(is_passed, sums, 0).max(axis=-1)
    return _Found(is_passed.sum(axis=-1, dtype=np.uint32), gap < slack, before)


def _roughly(weights: Array, position: Bits) -> Array:
    """The outcome, with flags. A long row is searched by blocks, and then within one block."""
    count = weights.shape[-1]
    if weights.dtype == np.float64:  # Their sum must not overflow.
        weights = scaled(weights, -Wide.of(weights.max(axis=-1, keepdims=True)).twos)
    terms, length = weights, 1
    if count > _UNROLLED:
        length = 1 << math.isqrt(count - 1).bit_length()
        padded = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, -count % length)])
        blocks = padded.reshape(*weights.shape[:-1], -1, length)
        terms = blocks.astype(np.float64).sum(axis=-1)
    sums = _running(terms)
    total = sums[-1] if isinstance(sums, list) else sums[..., -1]
    high, low = (word.astype(np.float64) for word in position)
    level = (high * 2.0**-31 + low * 2.0**-63) * total
    # No sum has more roundings than this, and a mass is right to 2^-59.
    slack = total * (2 * (terms.shape[-1] + length + 4) * 2.0**-52 + count * 2.0**-58)
    index, is_open, before = _locate(sums, level, slack)
    if length > 1:
        blocks = lax.broadcast_to_rank(blocks, index.ndim + 2)
        block = jnp.take_along_axis(blocks, index[..., None, None], -2, mode="clip")[..., 0, :]
        within = _locate(_running(block), level - before, slack)
        index, is_open = index * length + within.index, is_open | within.is_open
    return jnp.where((total > 0) & (total < np.inf), jnp.where(is_open, _OPEN, index), _INVALID)


def _settled(index: Array, weights: Array, position: Bits) -> Array:
    """The open elements searched exactly, one at a time."""
    rows = weights.reshape(-1, weights.shape[-1])
    row_of = jnp.broadcast_to(
        lax.iota(np.uint32, len(rows)).reshape(weights.shape[:-1]), index.shape
    )

    def settle(index: Array) -> Array:
        i = jnp.argmax(index)
        ends, _ = cumulative(rows[row_of.ravel()[i]])
        return index.at[i].set(binary_search(ends, Bits(*(word.ravel()[i] for word in position))))

    start = varying_like(index.ravel(), weights)
    return lax.while_loop(lambda x: anywhere(x.max() == _OPEN), settle, start).reshape(index.shape)


def draw_index(stream: Stream, weights: Array) -> tuple[Array, Array]:
    """An index for each element from its own non-negative weights, and whether those are valid."""
    weights, count = lax.stop_gradient(weights), weights.shape[-1]
    position, draws = draw_position(stream, count), math.prod(stream.shape)
    is_quick = target().cpu and target().local and not is_symbolic(count) and draws
    if not (is_quick and (count <= _UNROLLED or draws * count <= 4 * weights.size)):
        ends, valid = cumulative(weights)
        return binary_search(ends, position), valid
    with jax.enable_x64():
        index = _roughly(weights, position)
    index = _settled(index, weights, position)
    return index, index != _INVALID


def marked_index(stream: Stream, weights: Array) -> Array:
    index, valid = draw_index(stream, weights)
    return spoil(jnp.broadcast_to(valid, stream.shape), index.astype(np.int32))
