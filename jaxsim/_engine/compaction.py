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
from .loops import any_in_batch
from .pending import pack
from .plan import FLAGS_IN_WORD


class _Turn(NamedTuple):
    results: PyTree
    #: The next attempt of the elements that are waiting, and their packed flags.
    attempt: Array
    waiting: Array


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

    def flags(results: PyTree, start: Array) -> Array:
        is_waiting = is_pending(results)
        is_waiting &= lax.iota(np.uint32, is_waiting.size) >= start
        return pack(jnp.pad(is_waiting, (0, -is_waiting.size % FLAGS_IN_WORD)))

    def one_turn(last: _Turn) -> _Turn:
        places, count = _first_flags(last.waiting, slots)

        def store(x: Array, new: Array) -> Array:
            return x.at[places].set(new, mode="drop", wrap_negative_indices=False)

        results = jax.tree.map(store, last.results, trials(places, last.attempt))
        are_all_served = count <= slots
        attempt = jnp.where(are_all_served, last.attempt + attempts.step, last.attempt)
        return _Turn(results, attempt, flags(results, jnp.where(are_all_served, 0, places[-1] + 1)))

    def goes_on(last: _Turn) -> Array:
        return any_in_batch((last.waiting != 0) & (last.attempt < attempts.stop))

    zero = jnp.zeros((), np.uint32)
    start = varying_like(_Turn(first, zero + attempts.start, flags(first, zero)))
    return lax.while_loop(goes_on, one_turn, start).results


def _first_flags(words: Array, slots: int) -> tuple[Array, Array]:
    """Return the places of the first set flags, and how many are set in all.

    A slot that is left over gets a place beyond the last flag.
    """
    counts, bit = lax.population_count(words), lax.iota(np.uint32, FLAGS_IN_WORD)
    ends, nowhere = jnp.cumsum(counts), words.size * FLAGS_IN_WORD
    from_here = words[:, None] >> bit
    rank = jnp.where(from_here & 1, ends[:, None] - lax.population_count(from_here), slots)
    places = varying_like(jnp.full(slots, nowhere, np.uint32), words)
    each = lax.iota(np.uint32, nowhere)
    return places.at[rank.ravel()].set(each, mode="drop", wrap_negative_indices=False), ends[-1]
