"""Retrying only the rejected elements of a large draw on an accelerator, in a turn or two.

Each turn of the loop gathers the pending elements into a fixed number of *slots*, and gives each so
many attempts at once that hardly any is left. If there are more pending elements than slots, the
next turn goes on behind the last one that was served.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import varying_like
from .._types import Array, PyTree
from .devices import take
from .loops import any_in_batch
from .pending import pack
from .plan import FLAGS_IN_WORD


class _Turn(NamedTuple):
    results: PyTree
    #: The next attempt of the pending elements from `start` on.
    attempt: Array
    start: Array
    #: Whether an element may be pending, before `start` or anywhere if that is 0.
    has_left_some: Array


def redo_in_slots(
    trials: Callable[[Array, Array], PyTree],
    first: PyTree,
    is_pending: Callable[[Any], Array],
    slots: int,
    attempts: range,
) -> PyTree:
    """Replace the pending elements of `first`, a row of results.

    trials(places, t) gives the outcome of `attempts.step` attempts from t on.
    """

    def one_turn(last: _Turn) -> _Turn:
        flags = is_pending(last.results)
        flags &= lax.iota(np.uint32, flags.size) >= last.start
        places, count = _first_flags(pack(jnp.pad(flags, (0, -flags.size % FLAGS_IN_WORD))), slots)
        is_used = lax.iota(np.uint32, slots) < count
        found = trials(places, last.attempt)

        def store(x: Array, new: Array) -> Array:
            return x.at[places].set(new, mode="drop", wrap_negative_indices=False)

        had_left_some = last.has_left_some & (last.start > 0)
        has_left_some = had_left_some | (is_pending(found) & is_used).any()
        are_all_served = count <= slots
        return _Turn(
            jax.tree.map(store, last.results, found),
            jnp.where(are_all_served, last.attempt + attempts.step, last.attempt),
            jnp.where(are_all_served, 0, places[-1] + 1),
            has_left_some,
        )

    def goes_on(last: _Turn) -> Array:
        has_work = last.has_left_some | (last.start > 0)
        return any_in_batch(has_work & (last.attempt < attempts.stop))

    zero = jnp.zeros((), np.uint32)
    start = varying_like(_Turn(first, zero + attempts.start, zero, jnp.ones((), bool)))
    return lax.while_loop(goes_on, one_turn, start).results


def _first_flags(words: Array, slots: int) -> tuple[Array, Array]:
    """Return the places of the first set flags, and how many are set in all.

    A slot that is left over gets a place beyond the last flag. The words write their numbers into
    their first slots, since a scatter from every flag takes an H100 longer than the first pass.
    """
    counts, slot = lax.population_count(words), lax.iota(np.uint32, slots)
    ends, empty = jnp.cumsum(counts), varying_like(jnp.zeros(slots, np.uint32), words)
    firsts = empty.at[jnp.where(counts > 0, ends - counts, slots)].set(
        lax.iota(np.uint32, words.size), mode="drop", wrap_negative_indices=False
    )
    window, padding = (FLAGS_IN_WORD,), [(FLAGS_IN_WORD - 1, 0)]
    word = lax.reduce_window(firsts, np.uint32(0), lax.max, window, (1,), padding)
    own, end = take(words, word), take(ends, word)
    # The slot's flag is the highest bit from which on the word has `end - slot` flags.
    bit = jnp.zeros_like(slot)
    for step in (16, 8, 4, 2, 1):
        bit = jnp.where(lax.population_count(own >> bit + step) >= end - slot, bit + step, bit)
    return jnp.where(slot < ends[-1], word, words.size) * FLAGS_IN_WORD + bit, ends[-1]
