"""Masked loops and branches over the elements of a draw."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._bits.stream import Stream
from .._math.modes import most, varying_like
from .._math.target import target
from .._types import Array, Numbers, PyTree
from .fusion import in_one_pass

#: The longest loop of a classical method whose cost grows with a parameter.
MOST_STEPS = 1 << 24


def select(mask: Array, new: PyTree, old: PyTree) -> PyTree:
    """`where` over pytrees whose leaves may have axes after those of the mask."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(lax.expand_dims(mask, range(mask.ndim, a.ndim)), a, b)

    return jax.tree.map(choose, new, old)


def largest(x: Array) -> Array:
    """The largest of some flags or counts, in any member of a vmap.

    Work here is masked, so doing it for a member that needs none changes nothing. An answer for
    each member would make JAX copy a loop's whole state every round, and run both branches.
    """

    # JAX keeps the trace of this function, which depends on the target. So each call has its own.
    @jax.custom_batching.custom_vmap
    def reduce(x: Array) -> Array:
        if x.dtype == bool and target().cpu and target().local and most(x.size) > 32:
            return in_one_pass(x.astype(np.uint32), lax.bitwise_or, range(x.ndim)) != 0
        return jnp.any(x) if x.dtype == bool else jnp.max(x, initial=0)

    reduce.def_vmap(lambda size, mapped, x: (largest(x), False))
    return reduce(x)


def anywhere(flags: Array) -> Array:
    return largest(jnp.asarray(flags))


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
        return (turn.t < np.uint32(limit)) & anywhere(running(turn.state))

    def advance(turn: _Turn) -> _Turn:
        return _Turn(turn.t + 1, select(running(turn.state), step(*turn), turn.state))

    return lax.while_loop(more, advance, _Turn(np.uint32(start), varying_like(state, like))).state


def if_any(
    needed: Array,
    work: Callable[[], Array],
    otherwise: Array | None,
    stream: Stream,
    cheap: bool = False,
) -> Array:
    """work() where it is needed, else `otherwise`; skipped altogether if no element needs it.

    With None for `otherwise`, the other elements may be any float. Work that is `cheap`, about
    one hash, is worth a branch only if one flag decides it for a large draw on a CPU.
    """

    def skipped() -> Array:
        rest = jnp.zeros((), stream.dtype) if otherwise is None else otherwise
        return varying_like(jnp.broadcast_to(rest, stream.shape), stream)

    def done() -> Array:
        return work() if otherwise is None else jnp.where(needed, work(), skipped())

    is_large = target().cpu and most(math.prod(stream.shape)) >= 1 << 12
    if target().straight or (cheap and (needed.ndim or not is_large)):
        return done()
    return lax.cond(anywhere(needed), done, skipped)
