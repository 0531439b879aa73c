"""The retry engine: the one bounded, masked loop behind every rejection sampler.

Attempt t of an element always reads the same bits, so the three schedules here give equal values.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._bits.stream import Stream
from .._math.modes import varying_like
from .._math.target import target
from .._types import Array, Numbers, PyTree
from .devices import take
from .fusion import blank, unfused
from .loops import anywhere, iterate

#: Attempts before an element is given up. The named laws accept at least half their trials.
LIMIT = 128
_WORD = 32
#: The most elements that share one lane of retries.
RUN = 16 * _WORD
#: The most values that a CPU computes at a time.
MOST_ON_CPU = 1 << 20
#: Below this many elements a round costs its overhead, whatever it computes.
FEW = 256


def accept(test: Array, candidate: Array) -> Array:
    """The result of a trial: the candidate, or NaN where it is rejected."""
    return jnp.where(test, candidate, jnp.nan)


def retry(
    trial: Callable[..., PyTree],
    stream: Stream,
    *parameters: Numbers,
    squeezed: bool = False,
    pending: Callable[[Any], Array] = jnp.isnan,
    limit: int = LIMIT,
    counted: bool = False,
    accepts: float | None = None,
) -> PyTree:
    """Repeat trial(stream, *parameters), on fresh bits, for each element that is pending.

    An element still pending after `limit` attempts keeps its last result. No gradient flows.

    Args:
        squeezed: with squeeze=True the trial is cheaper. It then settles most elements exactly
            as it would otherwise, and leaves the others pending.
        counted: pass the number of the attempt, from 0, as the first parameter.
        accepts: the least probability with which a trial is accepted, if that is known.
    """
    stream, parameters = stream.use(), lax.stop_gradient(parameters)

    def attempt(t: Array, stream: Stream, args: Any, **options: bool) -> PyTree:
        fresh = stream.replay().branches(limit)(t)
        return trial(fresh, *((t,) if counted else ()), *args, **options)

    if accepts and target().straight:
        attempts = math.ceil(-64 / math.log2(1 - accepts))
        return _side_by_side(lambda t: attempt(t, stream, parameters), pending, attempts)
    if not target().local or math.prod(stream.shape) < FEW:
        return _redo_all(lambda t: attempt(t, stream, parameters), stream, pending, limit)

    count = math.prod(stream.shape)
    # Long runs even out the lanes' luck, but too few lanes leave a round nothing to vectorise.
    # An accelerator has lanes to spare, and pays for each round.
    words = min(max(count // (_WORD * 1024), 1), RUN // _WORD) if count <= MOST_ON_CPU else 1
    padding = -count % (_WORD * words)

    def flat(x: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(x, stream.shape).ravel(), (0, padding), "edge")

    everything, arrays = _map_arrays(flat, (stream, parameters))
    everything = everything.use(shape=(count + padding,))

    def at(index: Array, t: Array) -> PyTree:
        some, args = _map_arrays(
            lambda x: unfused(lambda: take(x, index, "clip")), (everything, arrays)
        )
        element = some.element._replace(low=some.element.low + index * some.consecutive)
        return attempt(t, some.numbered(element, index.shape), args)

    options = {"squeeze": True} if squeezed else {}
    result = unfused(lambda: attempt(jnp.zeros((), np.uint32), everything, arrays, **options))
    if squeezed or limit > 1:
        result = _redo_pending(at, result, pending, words, 0 if squeezed else 1, limit)
    return jax.tree.map(lambda x: x[:count].reshape(stream.shape + x.shape[1:]), result)


def _map_arrays(function: Callable[[Array], Array], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: function(x) if np.ndim(x) else x, tree)


def _side_by_side(
    trial: Callable[[Array], Array], pending: Callable[[Any], Array], attempts: int
) -> Array:
    """The first accepted of so many attempts that all fail with probability under 2^-64."""
    results = jax.vmap(trial)(lax.iota(np.uint32, attempts))
    first = lax.argmin(pending(results), 0, np.int32)[None]
    return jnp.take_along_axis(results, first, axis=0, mode="promise_in_bounds")[0]


class _Attempt(NamedTuple):
    result: PyTree
    is_pending: Array


def _redo_all(
    trial: Callable[[Array], PyTree], stream: Stream, pending: Callable[[Any], Array], limit: int
) -> PyTree:
    """Every round computes trial(attempt) for every element, and keeps it for the pending ones."""
    once = jax.jit(trial)

    def step(t: Array, _: _Attempt) -> _Attempt:
        result = once(t)
        return _Attempt(result, pending(result))

    start = _Attempt(blank(once, jnp.zeros((), np.uint32)), jnp.ones(stream.shape, bool))
    return iterate(step, start, lambda last: last.is_pending, limit, like=stream).result


class _Place(NamedTuple):
    """Where each lane is in its run. A set of places is a word, and its top bit comes first."""

    #: The lane's current word of flags, and each later one with work to do.
    words: Array
    #: The current element, and each later one of its word that is pending.
    elements: Array
    attempt: Array


class _Round(NamedTuple):
    results: PyTree
    #: The last round's trials, which are not stored yet, and the elements that they are for.
    latest: PyTree
    chosen: Array
    place: _Place


def _redo_pending(
    trial: Callable[[Array, Array], PyTree],
    first: PyTree,
    pending: Callable[[Any], Array],
    words: int,
    start: int,
    limit: int,
) -> PyTree:
    """Redo only the pending elements of `first`, with trial(elements, attempts).

    Each lane owns a run of `words` words of pending flags, and works through its own pending
    elements, one trial a round. A round's results are stored in the next round: a value that
    leaves the loop body is computed once, whereas XLA would repeat it for each use inside.
    """
    packed = _pack(pending(first), _WORD)
    occupied = _pack(packed != 0, words)
    lanes, nowhere = occupied.size, packed.size * _WORD

    def word_of(own: Array) -> Array:
        return lax.iota(np.uint32, lanes) * words + _top(own)

    def advance(place: _Place, latest: PyTree) -> _Place:
        again = (place.elements != 0) & pending(latest) & (place.attempt + 1 < limit)
        rest = jnp.where(again, place.elements, _without_top(place.elements))
        ahead = jnp.where(rest == 0, _without_top(place.words), place.words)
        fresh = jnp.where(ahead == 0, 0, take(packed, word_of(ahead), "clip"))
        return _Place(
            ahead, jnp.where(rest == 0, fresh, rest), jnp.where(again, place.attempt + 1, start)
        )

    def one_round(last: _Round) -> _Round:
        def store(x: Array, new: Array) -> Array:
            return x.at[last.chosen].set(new, mode="drop", wrap_negative_indices=False)

        place = unfused(lambda: advance(last.place, last.latest))
        index = jnp.where(
            place.elements == 0, nowhere, word_of(place.words) * _WORD + _top(place.elements)
        )
        results = jax.tree.map(store, last.results, last.latest)
        return _Round(results, trial(index, place.attempt), index, place)

    zeros = jnp.zeros(lanes, np.uint32)
    unused = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape[1:]), x.dtype), first)
    # A lane with work starts on an empty word before its first, and moves on from there.
    before_all = _Place(jnp.where(occupied == 0, 0, occupied | (1 << words)), zeros, zeros)
    state = varying_like(_Round(first, unused, zeros + nowhere, before_all))
    # Every round spends an attempt of each lane that has work left, which bounds the loop.
    return lax.while_loop(lambda last: anywhere(last.place.words != 0), one_round, state).results


def _pack(flags: Array, width: int) -> Array:
    flags = flags.reshape(-1, width)
    powers = np.uint32(1) << lax.broadcasted_iota(np.uint32, flags.shape, 1)
    return jnp.where(flags, powers, 0).sum(axis=1, dtype=np.uint32)


def _top(word: Array) -> Array:
    return _WORD - 1 - lax.clz(word)


def _without_top(word: Array) -> Array:
    """Shifted past the leading zeros, the mask has ones just below the top bit."""
    return word & (np.uint32(0x7FFFFFFF) >> lax.clz(word))
