"""The retry engine: the one bounded, masked loop behind every rejection sampler.

Attempt t of an element always reads the same bits, so the two schedules here give equal values.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .sharding import varying_like
from .stream import Stream
from .types import Array, ArrayLike, PyTree

#: Attempts before an element is given up. The named laws accept at least half their trials.
LIMIT = 128
#: The longest loop of a classical method whose cost grows with a parameter.
MOST_STEPS = 1 << 24
_WORD = 32
#: Below this many elements a round costs its overhead, whatever it computes.
_FEW = 256


def accept(test: Array, candidate: Array) -> Array:
    """The result of a trial: the candidate, or NaN where it is rejected."""
    return jnp.where(test, candidate, jnp.nan)


def select(mask: Array, new: PyTree, old: PyTree) -> PyTree:
    """`where` over pytrees whose leaves may have axes after those of the mask."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(lax.expand_dims(mask, range(mask.ndim, a.ndim)), a, b)

    return jax.tree.map(choose, new, old)


@jax.custom_batching.custom_vmap
def _anywhere(flags: Array) -> Array:
    """Whether any flag is set, in any member of a vmap.

    Work here is masked, so doing it for a member that needs none changes nothing. An answer for
    each member would make JAX copy a loop's whole state every round, and run both branches.
    """
    return jnp.any(flags)


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, mapped: Any, flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags), False


def iterate(
    step: Callable[[Array, Any], PyTree],
    state: PyTree,
    running: Callable[[Any], Array],
    limit: int,
    *,
    start: int = 0,
    like: PyTree = (),
) -> PyTree:
    """Apply step(t, state) for t = start, start + 1, ... below `limit`, to running elements.

    `like` holds whatever `step` reads besides the state, for the types under shard_map.
    """

    def more(carry: tuple[Array, PyTree]) -> Array:
        return (carry[0] < np.uint32(limit)) & _anywhere(running(carry[1]))

    def advance(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        t, state = carry
        return t + 1, select(running(state), step(t, state), state)

    return lax.while_loop(more, advance, (np.uint32(start), varying_like(state, like)))[1]


def if_any(needed: Array, work: Callable[[], Array], otherwise: Array, stream: Stream) -> Array:
    """work() where it is needed, else `otherwise`; skipped altogether if no element needs it."""

    def skipped() -> Array:
        return varying_like(jnp.broadcast_to(otherwise, stream.shape), stream)

    return lax.cond(_anywhere(needed), lambda: jnp.where(needed, work(), skipped()), skipped)


def retry(
    trial: Callable[..., PyTree],
    stream: Stream,
    *parameters: ArrayLike,
    squeeze: Callable[..., PyTree] | None = None,
    pending: Callable[[Any], Array] = jnp.isnan,
    limit: int = LIMIT,
    counted: bool = False,
) -> PyTree:
    """Repeat trial(stream, *parameters), on fresh bits, for each element that is pending.

    An element still pending after `limit` attempts keeps its last result. No gradient flows.

    Args:
        squeeze: a cheaper trial that settles most elements exactly as `trial` would from the
            same bits, and leaves the others pending.
        counted: pass the number of the attempt, from 0, as the first parameter.
    """
    parameters = lax.stop_gradient(parameters)

    def attempt(function: Callable[..., PyTree], t: Array, stream: Stream, args: Any) -> PyTree:
        return function(stream.branch(t, limit), *((t,) if counted else ()), *args)

    zero = jnp.zeros((), np.uint32)
    if not stream.local or math.prod(stream.shape) < _FEW:
        first = attempt(trial, zero, stream, parameters)
        again = lambda t, _: attempt(trial, t, stream, parameters)  # noqa: E731
        return iterate(again, first, pending, limit, start=1, like=stream)

    def flat(x: Array) -> Array:
        trailing = x.shape[len(stream.shape) :]
        return jnp.broadcast_to(x, stream.shape + trailing).reshape(-1, *trailing)

    inputs = jax.tree.map(lambda x: flat(x) if np.ndim(x) else x, (stream, parameters))

    def at(index: Array, t: Array) -> PyTree:
        some, args = jax.tree.map(lambda x: _take(x, index) if np.ndim(x) else x, inputs)
        return attempt(trial, t, dataclasses.replace(some, shape=index.shape), args)

    first = jax.tree.map(flat, attempt(squeeze or trial, zero, stream, parameters))
    result = _retry_pending(at, first, pending, 0 if squeeze else 1, limit)
    return jax.tree.map(lambda x: x.reshape(stream.shape + x.shape[1:]), result)


def _take(x: Array, index: Array) -> Array:
    return x.at[index].get(mode="clip", wrap_negative_indices=False)


def _pack(flags: Array, words: int, lanes: int) -> Array:
    """Pack flags into uint32 words, `words` for each lane in turn."""
    flags = jnp.pad(flags, (0, lanes * words * _WORD - flags.size)).reshape(-1, _WORD)
    powers = np.uint32(1) << lax.broadcasted_iota(np.uint32, flags.shape, 1)
    return jnp.where(flags, powers, 0).sum(axis=1, dtype=np.uint32)


def _retry_pending(
    trial: Callable[[Array, Array], PyTree],
    first: PyTree,
    pending: Callable[[Any], Array],
    start: int,
    limit: int,
) -> PyTree:
    """Redo only the pending elements of `first`, with trial(elements, attempts).

    Each lane owns a run of elements and works through its pending ones, one trial a round. A
    round's results are stored in the next round: a value that leaves the loop body is computed
    in one fusion, whereas XLA would repeat the hash for each of its uses inside the body.
    """
    flags = pending(first)
    count = flags.size
    if start >= limit:
        return first
    # Long runs even out the lanes' luck, but too few lanes leave a round nothing to vectorise.
    words = min(max(count // (_WORD * 1024), 1), 8)
    lanes = -(-count // (_WORD * words))
    packed = _pack(flags, words, lanes)
    base = lax.iota(np.uint32, lanes) * words

    def element(word: Array, todo: Array) -> Array:
        position = (base + word - 1) * _WORD + (_WORD - 1 - lax.clz(todo))
        return jnp.where(todo == 0, count, position)

    def store(x: Array, index: Array, new: Array) -> Array:
        return x.at[index].set(new, mode="drop", wrap_negative_indices=False)

    def one_round(state: Sequence[Any]) -> Sequence[Any]:
        result, latest, word, todo, attempt = state
        index = element(word, todo)
        result = jax.tree.map(lambda x, new: store(x, index, new), result, latest)
        again = (todo != 0) & pending(latest) & (attempt + 1 < limit)
        todo = jnp.where(again, todo, todo & (np.uint32(0x7FFFFFFF) >> lax.clz(todo)))
        load = todo == 0
        todo = jnp.where(load & (word < words), _take(packed, base + word), todo)
        word = word + load.astype(np.uint32)
        attempt = jnp.where(again, attempt + 1, start)
        return result, trial(element(word, todo), attempt), word, todo, attempt

    zeros = jnp.zeros(lanes, np.uint32)
    unused = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape[1:]), x.dtype), first)
    state = varying_like((first, unused, zeros, zeros, zeros))
    # Every round spends an attempt or loads a word, which bounds the loop.
    return lax.while_loop(lambda state: _anywhere(state[2] <= words), one_round, state)[0]
