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

from .fusion import blank, unfused
from .sharding import take, varying_like
from .stream import Stream
from .types import Array, ArrayLike, PyTree

#: Attempts before an element is given up. The named laws accept at least half their trials.
LIMIT = 128
#: The longest loop of a classical method whose cost grows with a parameter.
MOST_STEPS = 1 << 24
_WORD = 32
#: The most elements that share one lane of retries.
RUN = 16 * _WORD
#: The most values that a CPU computes at a time.
MOST_ON_CPU = 1 << 20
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

    def more(carry: Any) -> Array:
        return (carry[0] < np.uint32(limit)) & _anywhere(running(carry[1]))

    def advance(carry: Any) -> Any:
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
    squeezed: bool = False,
    pending: Callable[[Any], Array] = jnp.isnan,
    limit: int = LIMIT,
    counted: bool = False,
) -> PyTree:
    """Repeat trial(stream, *parameters), on fresh bits, for each element that is pending.

    An element still pending after `limit` attempts keeps its last result. No gradient flows.

    Args:
        squeezed: with squeeze=True the trial is cheaper. It then settles most elements exactly
            as it would otherwise, and leaves the others pending.
        counted: pass the number of the attempt, from 0, as the first parameter.
    """
    parameters = lax.stop_gradient(parameters)

    def attempt(t: Array, stream: Stream, args: Any, **options: bool) -> PyTree:
        return trial(stream.branch(t, limit), *((t,) if counted else ()), *args, **options)

    zero = jnp.zeros((), np.uint32)
    if not stream.local or math.prod(stream.shape) < _FEW:
        once = jax.jit(lambda t: attempt(t, stream, parameters))
        unsettled = varying_like(jnp.ones(stream.shape, bool), stream)
        step = lambda t, _: (result := once(t), pending(result))  # noqa: E731
        return iterate(step, (blank(once, zero), unsettled), lambda state: state[1], limit)[0]

    count = math.prod(stream.shape)
    # Long runs even out the lanes' luck, but too few lanes leave a round nothing to vectorise.
    # An accelerator has lanes to spare, and pays for each round.
    words = min(max(count // (_WORD * 1024), 1), RUN // _WORD) if count <= MOST_ON_CPU else 1
    padding = -count % (_WORD * words)

    def flat(x: Array) -> Array:
        return jnp.pad(jnp.broadcast_to(x, stream.shape).ravel(), (0, padding), "edge")

    everything, arrays = _map_arrays(flat, (stream, parameters))
    everything = dataclasses.replace(everything, shape=(count + padding,))

    def at(index: Array, t: Array) -> PyTree:
        some, args = _map_arrays(
            lambda x: unfused(lambda: take(x, index, "clip")), (everything, arrays)
        )
        element = some.element._replace(low=some.element.low + index * some.consecutive)
        return attempt(t, some.numbered(element, index.shape), args)

    options = {"squeeze": True} if squeezed else {}
    result = unfused(lambda: attempt(zero, everything, arrays, **options))
    if squeezed or limit > 1:
        result = _retry_pending(at, result, pending, words, 0 if squeezed else 1, limit)
    return jax.tree.map(lambda x: x[:count].reshape(stream.shape + x.shape[1:]), result)


def _map_arrays(function: Callable[[Array], Array], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: function(x) if np.ndim(x) else x, tree)


def _retry_pending(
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

    def one_round(state: Sequence[Any]) -> Sequence[Any]:
        # `later` has a bit for the lane's current word and each that follows it with work to do.
        result, latest, index, later, todo, attempt = state

        def store(x: Array, new: Array) -> Array:
            return x.at[index].set(new, mode="drop", wrap_negative_indices=False)

        def advance() -> tuple[Array, ...]:
            again = (todo != 0) & pending(latest) & (attempt + 1 < limit)
            rest = jnp.where(again, todo, _without_top(todo))
            ahead = jnp.where(rest == 0, _without_top(later), later)
            fresh = jnp.where(ahead == 0, 0, take(packed, word_of(ahead), "clip"))
            return ahead, jnp.where(rest == 0, fresh, rest), jnp.where(again, attempt + 1, start)

        moved = unfused(advance)
        chosen = jnp.where(moved[1] == 0, nowhere, word_of(moved[0]) * _WORD + _top(moved[1]))
        return jax.tree.map(store, result, latest), trial(chosen, moved[2]), chosen, *moved

    def word_of(later: Array) -> Array:
        return lax.iota(np.uint32, lanes) * words + _top(later)

    zeros = jnp.zeros(lanes, np.uint32)
    unused = jax.tree.map(lambda x: jnp.zeros((lanes, *x.shape[1:]), x.dtype), first)
    before_all = jnp.where(occupied == 0, 0, occupied | (1 << words))
    state = varying_like((first, unused, zeros + nowhere, before_all, zeros, zeros))
    # Every round spends an attempt of each lane that has work left, which bounds the loop.
    return lax.while_loop(lambda state: _anywhere(state[3] != 0), one_round, state)[0]


def _pack(flags: Array, width: int) -> Array:
    flags = flags.reshape(-1, width)
    powers = np.uint32(1) << lax.broadcasted_iota(np.uint32, flags.shape, 1)
    return jnp.where(flags, powers, 0).sum(axis=1, dtype=np.uint32)


def _top(word: Array) -> Array:
    return _WORD - 1 - lax.clz(word)


def _without_top(word: Array) -> Array:
    return word & (np.uint32(0x7FFFFFFF) >> lax.clz(word))
