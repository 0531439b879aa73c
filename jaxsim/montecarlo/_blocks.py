"""Averaging over numbered blocks of points, in bounded memory and on any mesh."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from .._backend.modes import is_symbolic, varying_like
from .._engine.loops import select
from .._engine.pieces import Piece, in_pieces, mapped
from .._types import Array, PyTree
from ._diagnosis import Peaks
from ._mesh import share_out
from ._moments import pooled

#: Numbers in one block of points. This decides the values, so it is the same on every target.
_BLOCK = 1 << 17
#: Blocks are summed into at most this many partial results, which are then pooled. The cut does
#: not depend on the mesh, so neither does the rounding.
SLOTS = 512


def _known(length: Any) -> int:
    """A symbolic length counts as 1, so that an exported estimate has blocks of a fixed length."""
    return 1 if is_symbolic(length) else length


def block_length(point: PyTree, value: PyTree) -> int:
    """How many points a block holds, given the shapes of one point and of the value there."""
    sizes = (
        sum(math.prod(map(_known, x.shape)) for x in jax.tree.leaves(tree))
        for tree in (point, value)
    )
    return max(_BLOCK // max(*sizes, 1), 16)


def rows_in_use(number: Array, length: int, n: int) -> Array:
    """Which rows of a block are among the first n points."""
    whole, rest = divmod(n, length)
    return jnp.arange(length) < jnp.where(number < whole, length, rest * (number == whole))


def in_slots(
    block: Callable[[Array, Any], list[Any]],
    count: int,
    shared: PyTree,
    mesh: Mesh | None,
    slots: int = SLOTS,
) -> list[Any]:
    """block(number, shared) for `count` numbers, with runs of them pooled into at most `slots`.

    The last run may go past `count`, where a block must be empty.
    """
    block, rounds = jax.checkpoint(block), -(-count // slots)

    def several(indices: Array, shared: Any) -> Any:
        def piece(number: Array) -> list[Any]:
            return block(number, shared)

        loop = functools.partial(_pooled_in_rounds, rounds)
        return in_pieces(loop, piece, len(indices) * rounds, indices)

    return share_out(several, -(-count // rounds), shared, mesh, gather=True)


def _pooled_in_rounds(rounds: int, block: Piece, together: int, indices: Array) -> list[Any]:
    """For each of these slots, pool its `rounds` blocks. About `together` are computed at once."""
    turns = -(-rounds // max(together // len(indices), 1))
    length = -(-rounds // turns)

    def slot(index: Array) -> list[Any]:
        like = jax.eval_shape(block, index)
        empty = jax.tree.map(lambda x: jnp.zeros((1, *x.shape), x.dtype), like)
        empty = [Peaks(x.logs - np.inf) if isinstance(x, Peaks) else x for x in empty]

        def blocks(turn: Array) -> list[Any]:
            if length == 1:
                return jax.tree.map(lambda x: x[None], block(index * rounds + turn))
            r = turn * length + lax.iota(np.uint32, length)
            found = jax.vmap(block)(index * rounds + jnp.minimum(r, rounds - 1))
            return select(r < rounds, found, empty)

        def add(total: Any, turn: Array) -> tuple[Any, None]:
            both = jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), total, blocks(turn))
            return varying_like(list(map(pooled, both)), index), None

        start = varying_like(jax.tree.map(lambda x: x[0], empty), index)
        return lax.scan(add, start, lax.iota(np.uint32, turns))[0]

    return mapped(slot, min(together, len(indices)), indices)
