"""Drawing from weights that are used too few times to be worth their exact integer masses.

The outcome is defined by the masses, but a running sum in float64 finds the same one unless the
random position is within rounding of a boundary. Such an element is called *open*. About one in
10^14 is, for a few outcomes, and only those are *settled* by an exact search.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.failures import fail_unless
from .._backend.modes import is_symbolic, size_bound, varying_like
from .._backend.target import target
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.devices import take
from .._engine.loops import any_in_batch
from .._engine.pairs import in_pairs
from .._math.rows import row_sum
from .._math.wide import Wide, scaled
from .._types import Array
from .masses import search_in_turn
from .search import binary_search, cumulative, draw_position
from .weights import from_words

#: Up to this many terms are added one by one, all in a single pass over the elements.
_UNROLLED = 32
_OPEN, _INVALID = np.uint32(1 << 31), np.uint32(1 << 30)


class _Found(NamedTuple):
    outcome: Array
    is_open: Array
    #: The running sum before that outcome.
    before: Array


def _running(terms: Array) -> list[Array] | Array:
    if terms.shape[-1] > _UNROLLED:
        return jnp.cumsum(terms.astype(np.float64), axis=-1)
    return [*itertools.accumulate(terms[..., j].astype(np.float64) for j in range(terms.shape[-1]))]


def _locate(sums: list[Array] | Array, level: Array, slack: Array) -> _Found:
    """The first running sum above the level."""
    if isinstance(sums, list):
        index, is_open, before = jnp.zeros(level.shape, np.uint32), level < 0, jnp.zeros_like(level)
        for total in sums:
            index, before = index + (total <= level), jnp.where(total <= level, total, before)
            is_open |= abs(total - level) < slack
        return _Found(index, is_open, before)
    is_passed, gap = sums <= level[..., None], abs(sums - level[..., None]).min(axis=-1)
    before = jnp.where(is_passed, sums, 0).max(axis=-1)
    return _Found(is_passed.sum(axis=-1, dtype=np.uint32), gap < slack, before)


def _roughly(weights: Array, position: U64) -> Array:
    """The outcome, with flags. A long row is searched by blocks, and then within one block."""
    count = weights.shape[-1]
    if weights.dtype == np.float64:  # Their sum must not overflow.
        weights = scaled(weights, -Wide.of(weights.max(axis=-1, keepdims=True)).twos)
    terms, length = weights, 1
    if count > _UNROLLED:
        length = 1 << math.isqrt(count - 1).bit_length()
        whole, rest = jnp.split(weights.astype(np.float64), [count // length * length], axis=-1)
        terms = row_sum(whole.reshape(*weights.shape[:-1], -1, length))[..., 0]
        terms = jnp.concatenate([terms, row_sum(rest)], axis=-1)
    sums = _running(terms)
    total = sums[-1] if isinstance(sums, list) else sums[..., -1]
    high, low = (word.astype(np.float64) for word in position)
    level = (high * 2.0**-31 + low * 2.0**-63) * total
    # No sum has more roundings than this, and a mass is right to 2^-59.
    slack = total * (2 * (terms.shape[-1] + length + 4) * 2.0**-52 + count * 2.0**-58)
    index, is_open, before = _locate(sums, level, slack)
    if length > 1:
        places = index[..., None] * length + lax.iota(np.uint32, length)
        rows = lax.broadcast_to_rank(weights, places.ndim)
        block = jnp.take_along_axis(rows, places, -1, mode="fill", fill_value=0)
        within = _locate(_running(block), level - before, slack)
        index, is_open = index * length + within.outcome, is_open | within.is_open
    return jnp.where((total > 0) & (total < np.inf), jnp.where(is_open, _OPEN, index), _INVALID)


def _settled(index: Array, weights: Array, position: U64) -> Array:
    """The open elements searched exactly, one at a time."""
    rows, shape = weights.shape[:-1], index.shape

    def settle(index: Array) -> Array:
        i = lax.argmax(index, 0, np.int32)
        place = jnp.unravel_index(i, shape)
        row = [
            (k * (n > 1)).astype(np.int32)
            for k, n in zip(place[len(shape) - len(rows) :], rows, strict=True)
        ]
        point = from_words(U64(*(take(word.ravel(), i) for word in position)))

        def weight(j: Array) -> Array:
            one = (1,) * weights.ndim
            return lax.dynamic_slice(
                weights, [*row, j.astype(np.int32)], one, allow_negative_indices=False
            ).ravel()[0]

        found = search_in_turn(weight, weights.shape[-1], point)
        return lax.dynamic_update_index_in_dim(index, found, i, 0, allow_negative_indices=False)

    start = varying_like(index.ravel(), weights)
    return lax.while_loop(lambda x: any_in_batch(x == _OPEN), settle, start).reshape(shape)


def draw_index(stream: Stream, weights: Array) -> tuple[Array, Array]:
    """An index for each element from its own non-negative weights, and whether those are valid."""
    weights, count = lax.stop_gradient(weights), weights.shape[-1]
    draws, draw = math.prod(stream.shape), functools.partial(draw_position, outcomes=count)
    position = in_pairs(stream, draw) if size_bound(draws) >= 1 << 12 else draw(stream)
    is_quick = target().cpu and target().local and not is_symbolic(count) and draws
    if not (is_quick and (count <= _UNROLLED or draws * count <= 4 * weights.size)):
        ends, valid = cumulative(weights)
        return binary_search(ends, position), valid
    with jax.enable_x64():
        index = _settled(_roughly(weights, position), weights, position)
    return index, index != _INVALID


def index_or_failure(stream: Stream, weights: Array) -> Array:
    index, valid = draw_index(stream, weights)
    return fail_unless(jnp.broadcast_to(valid, stream.shape), index.astype(np.int32))
