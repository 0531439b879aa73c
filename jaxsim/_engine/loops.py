"""Masked loops and branches over the elements of a draw."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import size_bound, varying_like
from .._backend.target import target
from .._backend.workarounds import reduce_in_one_kernel
from .._bits.stream import Stream
from .._types import Array, Numbers, PyTree
from .plan import takes_branch

#: The longest loop of a classical method whose cost grows with a parameter.
MOST_STEPS = 1 << 24
#: XLA reduces more flags than this in several fusions.
_MOST_PLAIN_FLAGS = 32


def select(mask: Array, new: PyTree, old: PyTree) -> PyTree:
    """`where` over pytrees whose leaves may have axes after those of the mask."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(lax.expand_dims(mask, range(mask.ndim, a.ndim)), a, b)

    return jax.tree.map(choose, new, old)


def max_in_batch(x: Array) -> Array:
    """Take the maximum of flags or counts, over the vmapped axes too, so that it is not batched.

    Work here is masked, so doing it for a member of the batch that needs none changes nothing. A
    batched answer would make JAX copy a loop's whole state every round, and run both branches.
    """

    # JAX keeps the trace of this function, which depends on the target. So each call has its own.
    @jax.custom_batching.custom_vmap
    def reduce(x: Array) -> Array:
        if (
            x.dtype == bool
            and target().cpu
            and target().local
            and size_bound(x.size) > _MOST_PLAIN_FLAGS
        ):
            return reduce_in_one_kernel(x.astype(np.uint32), lax.bitwise_or, range(x.ndim)) != 0
        return jnp.any(x) if x.dtype == bool else jnp.max(x, initial=0)

    reduce.def_vmap(lambda size, mapped, x: (max_in_batch(x), False))
    return reduce(x)


def any_in_batch(flags: Array) -> Array:
    """Whether any flag is set, in any member of a vmap."""
    return max_in_batch(jnp.asarray(flags))


class _Turn(NamedTuple):
    t: Numbers
    state: PyTree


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

    def more(turn: _Turn) -> Array:
        return (turn.t < np.uint32(limit)) & any_in_batch(running(turn.state))

    def advance(turn: _Turn) -> _Turn:
        return _Turn(turn.t + 1, select(running(turn.state), step(*turn), turn.state))

    return lax.while_loop(more, advance, _Turn(np.uint32(start), varying_like(state, like))).state


def if_any(
    needed: Array,
    work: Callable[[], Array],
    otherwise: Array | None,
    stream: Stream,
    *,
    cheap: bool = False,
) -> Array:
    """Return work() where it is needed, and skip it if no element needs it and that pays.

    Args:
        needed: a flag for all elements, or one for each.
        work: computes a float for every element of the stream.
        otherwise: the result where the work is not needed. With None, that may be any float.
        stream: gives the shape and the type of the result. It is not consumed.
        cheap: whether the work is only about one hash.
    """

    def skipped() -> Array:
        rest = jnp.zeros((), stream.dtype) if otherwise is None else otherwise
        return varying_like(jnp.broadcast_to(rest, stream.shape), stream)

    def done() -> Array:
        return work() if otherwise is None else jnp.where(needed, work(), skipped())

    if not takes_branch(target(), math.prod(stream.shape), cheap, is_shared=not needed.ndim):
        return done()
    return lax.cond(any_in_batch(needed), done, skipped)


def branch_if_any(
    needed: Array, general: Callable[[], PyTree], shortcut: Callable[[], PyTree]
) -> PyTree:
    """Return general(), which a CPU replaces by the equal shortcut() if no element needs it."""
    return lax.cond(any_in_batch(needed), general, shortcut) if target().cpu else general()
