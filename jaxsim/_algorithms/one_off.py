"""Drawing from weights that are used too few times to be worth their exact integer masses.

The outcome is defined by the masses, but a running sum in floats finds the same one unless the
random position is within rounding of a boundary. Such an element is called *open*. Only those
few are *settled* by an exact search.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import clamp_rounding_negatives
from .._arguments.failures import fail_unless
from .._backend.modes import has_x64, is_symbolic, size_bound, varying_like
from .._backend.target import target
from .._backend.workarounds import materialize
from .._bits import variate
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.devices import take
from .._engine.loops import any_in_batch
from .._math.exact import compensated_cumsum, serial_cumsum
from .._math.rows import is_short, row_sum
from .._math.wide import Wide, scaled
from .._types import Array
from .block_search import search_by_blocks
from .masses import search_by_passes, search_unrolled
from .search import binary_search, cumulative, draw_position, stored_position, unchecked_cumulative
from .weights import MOST_UNROLLED, from_words, has_only_rounding_negatives, is_valid

#: float32 sums leave about count^2 2^-22 of the elements open, and settling one takes a pass over
#: them all. Those passes cost little beside the draws while draws * count is at most this.
_MOST_FOR_FLOAT32 = 1 << 19
#: A search of float64 sums leaves about count^2 2^-56 open, and settling one takes many passes over
#: the weights. It is used while draws * count^2 is at most this, so that most calls have none.
_MOST_FOR_SEARCH = 1 << 52
#: Plain float64 sums leave 128 times as many open. Up to this count that is cheaper than mending.
_MOST_FOR_PLAIN_SUMS = 1 << 15
#: A long row is summed afresh for each draw, if it has no more draws than this.
_READS = 4
ToWeights: TypeAlias = Callable[[Array], Array]
_OPEN, _INVALID = np.uint32(1 << 31), np.uint32(1 << 30)


class _Found(NamedTuple):
    outcome: Array
    is_open: Array
    #: The running sum before that outcome.
    before: Array


def _running(terms: Array) -> list[Array] | Array:
    if terms.shape[-1] > MOST_UNROLLED:
        return jnp.cumsum(terms.astype(np.float64), axis=-1)
    return [*itertools.accumulate(terms[..., j].astype(np.float64) for j in range(terms.shape[-1]))]


def _locate(sums: list[Array] | Array, level: Array, slack: Array) -> _Found:
    """The first running sum above the level."""
    if isinstance(sums, list):
        index = jnp.zeros(level.shape, np.uint32)
        is_open = level < 0
        before = jnp.zeros_like(level)
        for total in sums:
            index = index + (total <= level)
            before = jnp.where(total <= level, total, before)
            is_open |= abs(total - level) < slack
        return _Found(index, is_open, before)
    is_passed = sums <= level[..., None]
    gap = abs(sums - level[..., None]).min(axis=-1)
    before = jnp.where(is_passed, sums, 0).max(axis=-1)
    return _Found(is_passed.sum(axis=-1, dtype=np.uint32), gap < slack, before)


def _roughly(weights: Array, fraction: Array) -> Array:
    """The outcome, with flags. A long row is searched by blocks, and then within one block."""
    count = weights.shape[-1]
    if weights.dtype == np.float64:  # Their sum must not overflow.
        weights = scaled(weights, -Wide.of(weights.max(axis=-1, keepdims=True)).twos)
    terms, length = weights, 1
    if count > MOST_UNROLLED:
        length = 1 << math.isqrt(count - 1).bit_length()
        whole, rest = jnp.split(weights.astype(np.float64), [count // length * length], axis=-1)
        terms = row_sum(whole.reshape(*weights.shape[:-1], -1, length))[..., 0]
        terms = jnp.concatenate([terms, row_sum(rest)], axis=-1)
    sums = _running(terms)
    total = sums[-1] if isinstance(sums, list) else sums[..., -1]
    level = fraction * total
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


def _in_float32(weights: Array, high: Array) -> Array:
    """The outcome with flags, for a few float32 weights, from the position's high word alone.

    This is one fusion with the hash, in vectors of full width.
    """
    terms = jnp.unstack(weights, axis=-1)
    sums = [*itertools.accumulate(terms)]
    total = sums[-1]
    level = high.astype(np.int32).astype(np.float32) * 2.0**-31 * total
    # Each sum, the total and the level are rounded, and the low word is left out.
    index, is_open, _ = _locate(sums, level, total * ((len(sums) + 2) * 2.0**-23))
    # The slack of a tiny total underflows, and a huge total overflows. Valid weights may have both.
    is_open |= (total < 2.0**-64) | (total == np.inf)
    return jnp.where(_are_valid(terms), jnp.where(is_open, _OPEN, index), _INVALID)


def _by_search(weights: Array, fraction: Array) -> Array:
    """The outcome with flags, for draws from one long row of float32 weights.

    The sums do not depend on the key, so XLA moves them out of a loop if the weights are constant.
    """
    count = weights.size
    is_plain = count <= _MOST_FOR_PLAIN_SUMS
    ends = serial_cumsum(weights, np.float64) if is_plain else compensated_cumsum(weights)
    total = ends[-1]
    slack = total * ((count + 4) * 2.0**-51 if is_plain else 2.0**-49 + count * 2.0**-58)
    level = materialize(lambda: fraction * total)
    index = jnp.minimum(binary_search(ends, level), count - 1)
    before = jnp.where(index > 0, take(ends, jnp.maximum(index, 1) - 1), -np.inf)
    is_open = jnp.minimum(level - before, take(ends, index) - level) < slack
    return jnp.where((total > 0) & (total < np.inf), jnp.where(is_open, _OPEN, index), _INVALID)


def _fraction(stream: Stream, count: int) -> Array:
    """Return the position as a share of the whole, in float64."""
    high, low = (word.astype(np.float64) for word in stored_position(stream, count))
    return high * 2.0**-31 + low * 2.0**-63


def _settled(index: Array, rows: Array, to_weights: ToWeights, stream: Stream) -> Array:
    """Search exactly for the open elements, one at a time.

    Their weights and positions are computed again, so that the first pass need not store them.
    """
    shape, count = index.shape, rows.shape[-1]

    def settle(index: Array) -> Array:
        i = lax.argmax(index, 0, np.int32)
        place = jnp.unravel_index(i, shape)

        def own(x: Array, rank: int = 0) -> Array:
            """Cut this element's part from an array that broadcasts against the elements."""
            batch = x.shape[: x.ndim - rank]
            corner = zip(place[len(shape) - len(batch) :], batch, strict=True)
            start = [(k * (n > 1)).astype(np.int32) for k, n in corner] + [np.int32(0)] * rank
            sizes = (1,) * len(batch) + x.shape[len(batch) :]
            part = lax.dynamic_slice(x, start, sizes, allow_negative_indices=False)
            return part.reshape(x.shape[len(batch) :])

        numbered = stream.replay().numbered(stream.numbers, shape)
        alone = jax.tree.map(lambda x: own(x) if np.ndim(x) else x, numbered).consume(shape=())
        # This zero ties the search to the loop. If there is only one element, XLA would otherwise
        # move the search out, and run it whether that element is open or not.
        rough = lax.dynamic_index_in_dim(index, i, 0, False, allow_negative_indices=False)
        zero = rough ^ _OPEN
        point = from_words(draw_position(alone.consume(k0=alone.k0 | zero), count))
        found = search_by_passes(to_weights(own(rows, 1)), point)
        # Under vmap the loop turns for the whole batch, and this member may have nothing open.
        found = jnp.where(rough == _OPEN, found, rough)
        return lax.dynamic_update_index_in_dim(index, found, i, 0, allow_negative_indices=False)

    start = varying_like(index.ravel(), rows)
    return lax.while_loop(lambda x: any_in_batch(x == _OPEN), settle, start).reshape(shape)


def _are_valid(terms: Sequence[Array]) -> Array:
    top = functools.reduce(jnp.maximum, terms)
    return (top >= np.finfo(top.dtype).tiny) & (top < np.inf)


def draw_index(
    stream: Stream,
    rows: Array,
    to_weights: ToWeights = lambda rows: rows,
    are_logits: bool = False,
) -> tuple[Array, Array]:
    """Draw an index for each element from its own weights, and say whether those are valid.

    The non-negative weights are to_weights(rows), which works along the last axis. With
    `are_logits`, they are the exponentials of the rows, over the largest of them.
    """
    rows, count = lax.stop_gradient(rows), rows.shape[-1]
    weights, draws = to_weights(rows), math.prod(stream.shape)
    is_tuned = target().cpu and target().local and not is_symbolic(count) and draws != 0
    is_single = is_tuned and weights.dtype == np.float32

    def position() -> U64:
        return stored_position(stream.replay(), count)

    is_hardly_shared = size_bound(draws * count) <= _READS * size_bound(weights.size)
    is_searched = is_single and weights.ndim == 1 and count > MOST_UNROLLED
    is_searched = is_searched and draws * count**2 <= _MOST_FOR_SEARCH
    # On an accelerator, each draw searches a row of its own, with no running sums stored.
    is_own = target().accelerator and is_hardly_shared and not is_symbolic(count)
    with jax.enable_x64(is_tuned or is_own or has_x64()):
        if is_single and count <= MOST_UNROLLED and draws * count <= _MOST_FOR_FLOAT32:
            rough = _in_float32(weights, variate.half_hash(stream.replay()).high >> 1)
        elif is_searched and (target().in_loop or not is_hardly_shared):
            rough = _by_search(weights, _fraction(stream.replay(), count))
        elif is_tuned and (count <= MOST_UNROLLED or is_hardly_shared):
            rough = _roughly(weights, _fraction(stream.replay(), count))
        elif is_own and are_logits:
            return search_by_blocks(rows, weights, from_words(position()))
        elif is_own and is_short(weights):
            point, terms = from_words(position()), jnp.unstack(weights, axis=-1)
            return search_unrolled(terms, point), _are_valid(terms)
        elif target().accelerator:  # Its search ends on any masses, so none need wait for the test.
            return binary_search(unchecked_cumulative(weights), position()), is_valid(weights)
        else:
            ends, valid = cumulative(weights)
            return binary_search(ends, position()), valid
        index = _settled(rough, rows, to_weights, stream.consume())
    return index, index != _INVALID


def index_or_failure(
    stream: Stream,
    rows: Array,
    to_weights: ToWeights = lambda rows: rows,
    are_logits: bool = False,
) -> Array:
    """Return `draw_index`, with -1 where the weights are not valid."""
    index, valid = draw_index(stream, rows, to_weights, are_logits)
    return fail_unless(jnp.broadcast_to(valid, stream.shape), index.astype(np.int32))


def index_by_weights(stream: Stream, weights: Array) -> Array:
    """Return `index_or_failure` for a user's weights, which rounding may have left just below 0."""
    if target().accelerator:  # A separate test of the weights would be a launch of its own.
        weights = clamp_rounding_negatives(weights)
        return index_or_failure(stream, weights, lambda p: jnp.where(p < 0, np.nan, p))
    index, valid = draw_index(stream, weights, lambda p: jnp.maximum(p, 0))
    valid &= has_only_rounding_negatives(weights)
    return fail_unless(jnp.broadcast_to(valid, stream.shape), index.astype(np.int32))
