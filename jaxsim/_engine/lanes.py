"""Retrying only the rejected elements of a large draw on a CPU, without sorting or compacting them.

After a first pass, the elements are cut into *lanes*: runs of 32 to 512 neighbours. In each *round*
of the loop, every lane computes one trial, for the highest of its elements that is still pending.
So a round is one vectorised pass over the lanes, and the loop ends with the unluckiest lane.

Here are two lanes of four elements. The first pass rejected elements 1, 3 and 6, and element 3
needs two more attempts:

    round    lane 0 (elements 0 to 3)        lane 1 (elements 4 to 7)
    1        3, attempt 1: rejected          6, attempt 1: accepted
    2        3, attempt 2: accepted          idle
    3        1, attempt 1: accepted          idle

The pending flags are packed 32 to a word. A lane has up to 16 such words, and one more word whose
bits say which of those are not empty. Counting leading zeros twice finds its next element.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import varying_like
from .._backend.target import target
from .._backend.workarounds import materialize
from .._types import Array, PyTree
from .devices import take
from .loops import any_in_batch, select
from .pending import pack
from .plan import FLAGS_IN_WORD as _WORD


class _Cursor(NamedTuple):
    """Where each lane is. The two sets are bit masks, and the current member is the top bit."""

    #: The lane's words of flags that it has not finished.
    words: Array
    #: The pending elements of the current word.
    elements: Array
    #: The number of the current element's attempt.
    attempt: Array


class _Round(NamedTuple):
    results: PyTree
    #: The last round's trials, which are not stored yet, and the elements that they are for.
    latest: PyTree
    chosen: Array
    cursor: _Cursor


def redo_in_lanes(
    trial: Callable[[Array, Array], PyTree],
    first: PyTree,
    is_pending: Callable[[Any], Array],
    words_per_lane: int,
    attempts: range,
) -> PyTree:
    """Replace the pending elements of `first`, by trial(element indices, attempt numbers).

    A round's trials are stored in the next round. A value that leaves the loop body is computed
    once, whereas XLA would repeat it for each use inside the body.
    """
    flags = pack(is_pending(first))
    occupied = pack(flags != 0, words_per_lane)
    lanes, nowhere = occupied.size, flags.size * _WORD

    def current_word(words: Array) -> Array:
        return lax.iota(np.uint32, lanes) * words_per_lane + _top(words)

    def advance(cursor: _Cursor, latest: PyTree) -> _Cursor:
        again = (cursor.elements != 0) & is_pending(latest) & (cursor.attempt + 1 < attempts.stop)
        rest = jnp.where(again, cursor.elements, _without_top(cursor.elements))
        words = jnp.where(rest == 0, _without_top(cursor.words), cursor.words)
        fresh = jnp.where(words == 0, 0, take(flags, current_word(words), "clip"))
        elements = jnp.where(rest == 0, fresh, rest)
        return _Cursor(words, elements, jnp.where(again, cursor.attempt + 1, attempts.start))

    def one_round(last: _Round) -> _Round:
        def store(x: Array, new: Array) -> Array:
            if target().in_one_kernel and words_per_lane == 1:
                # A scatter would slow all the rest of that kernel. See `packing.doubled`.
                places = lax.iota(np.uint32, nowhere).reshape(lanes, _WORD)
                rows = x.reshape(lanes, _WORD, *x.shape[1:])
                return select(places == last.chosen[:, None], new[:, None], rows).reshape(x.shape)
            return x.at[last.chosen].set(new, mode="drop", wrap_negative_indices=False)

        cursor = materialize(lambda: advance(last.cursor, last.latest))
        index = jnp.where(
            cursor.elements == 0,
            nowhere,
            current_word(cursor.words) * _WORD + _top(cursor.elements),
        )
        results = jax.tree.map(store, last.results, last.latest)
        return _Round(results, trial(index, cursor.attempt), index, cursor)

    zeros = jnp.zeros(lanes, np.uint32)
    unused = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape[1:]), x.dtype), first)
    # The extra top bit is a sentinel. The first `advance` drops it, and loads the first real word.
    start = _Cursor(jnp.where(occupied == 0, 0, occupied | (1 << words_per_lane)), zeros, zeros)
    state = varying_like(_Round(first, unused, zeros + nowhere, start))
    # Every round spends an attempt of each lane that has work left, which bounds the loop.
    return lax.while_loop(
        lambda last: any_in_batch(last.cursor.words != 0), one_round, state
    ).results


def _top(word: Array) -> Array:
    """Return the position of the highest set bit."""
    return _WORD - 1 - lax.clz(word)


def _without_top(word: Array) -> Array:
    """Clear the highest set bit: shifted past the leading zeros, the mask has ones below it."""
    return word & (np.uint32(0x7FFFFFFF) >> lax.clz(word))
