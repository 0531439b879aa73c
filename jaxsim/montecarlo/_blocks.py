"""Averaging over numbered blocks of points, in bounded memory and on any mesh."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from .._backend.modes import is_symbolic
from .._engine.devices import as_type
from .._engine.loops import select
from .._engine.pieces import in_pieces, mapped
from .._types import Array, Numbers, PyTree
from ._diagnosis import Peaks
from ._mesh import share_out
from ._moments import pooled

#: Numbers in one block of points. This decides the values, so it is the same on every target.
_BLOCK = 1 << 17
#: Blocks are summed into at most this many partial results, which are then pooled. The cut does
#: not depend on the mesh, so neither does the rounding.
SLOTS = 512
#: Large results get fewer slots, which hold so many numbers in all, but never fewer than so many.
_MOST_KEPT, _LEAST_SLOTS = 1 << 22, 8

Block: TypeAlias = Callable[[Array], list[Any]]


def power_of_two(x: int) -> int:
    """Return the largest one up to x, or 1."""
    return 1 << max(x, 1).bit_length() - 1


def known_size(length: Any) -> int:
    """A symbolic length counts as 1, so that an exported estimate has blocks of a fixed length."""
    return 1 if is_symbolic(length) else length


def block_length(point: PyTree, value: PyTree) -> int:
    """How many points a block holds, given the shapes of one point and of the value there."""
    sizes = (
        sum(math.prod(map(known_size, x.shape)) for x in jax.tree.leaves(tree))
        for tree in (point, value)
    )
    return max(_BLOCK // max(*sizes, 1), 16)


def rows_in_use(number: Array, length: int, n: Numbers) -> Array:
    """Which rows of a block are among the first n points."""
    whole, rest = divmod(n, length)
    return lax.iota(np.uint32, length) < jnp.where(number < whole, length, rest * (number == whole))


def most_slots(block: Block) -> int:
    """Return how many partial results of these blocks may be held. It is a power of two."""
    like = jax.eval_shape(jax.checkpoint(block), np.uint32(0))
    numbers = sum(math.prod(map(known_size, x.shape)) for x in jax.tree.leaves(like))
    return power_of_two(min(max(_MOST_KEPT // max(numbers, 1), _LEAST_SLOTS), SLOTS))


def in_slots(block: Block, count: Any, mesh: Mesh | None, slots: int | None = None) -> list[Any]:
    """Compute block(number) for `count` numbers, and pool runs of them into at most `slots`.

    The last run may go past `count`, where a block must be empty. A traced count is at most 2^22,
    and its blocks have no derivative in reverse mode.
    """
    slots = slots or max(most_slots(block), mesh.size if mesh else 1)
    block = jax.checkpoint(block)
    closed, like = jax.make_jaxpr(block, return_shape=True)(np.uint32(0))
    empty = functools.partial(
        _empty, jax.tree.unflatten(jax.tree.structure(like), closed.out_avals)
    )
    rounds = None if isinstance(count, jax.Array) else -(-count // slots)

    def several(indices: Array) -> Any:
        if rounds is None:
            ends = [(indices + i) * count // slots for i in (0, 1)]
            return in_pieces(functools.partial(_pooled_between, empty), block, len(indices), *ends)
        loop = functools.partial(_pooled_in_rounds, empty, rounds)
        return in_pieces(loop, block, len(indices) * rounds, indices)

    return share_out(several, slots if rounds is None else -(-count // rounds), mesh, gather=True)


def _empty(types: list[Any]) -> list[Any]:
    """Return what a block with results of these types gives if it has no points."""
    parts = jax.tree.map(lambda x: as_type(jnp.zeros(x.shape, x.dtype), x), types)
    return [Peaks(x.logs - np.inf) if isinstance(x, Peaks) else x for x in parts]


def _as_row(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[None], tree)


def plus(total: list[Any], other: list[Any]) -> list[Any]:
    """Pool a total with one more like it."""
    return _added(total, _as_row(other))


def _added(total: list[Any], rows: list[Any]) -> list[Any]:
    """Pool a total with more like it, which lie along a first axis."""
    return [*map(pooled, jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), total, rows))]


def _pooled_in_rounds(
    empty: Callable[[], list[Any]], rounds: int, block: Block, together: int, indices: Array
) -> list[Any]:
    """For each of these slots, pool its `rounds` blocks. About `together` are computed at once."""
    turns = -(-rounds // max(together // len(indices), 1))
    length = -(-rounds // turns)

    def slot(index: Array) -> list[Any]:
        def blocks(turn: Array) -> list[Any]:
            if length == 1:
                return _as_row(block(index * rounds + turn))
            r = turn * length + lax.iota(np.uint32, length)
            found = jax.vmap(block)(index * rounds + jnp.minimum(r, rounds - 1))
            return select(r < rounds, found, _as_row(empty()))

        def add(turn: Array, total: list[Any]) -> list[Any]:
            return _added(total, blocks(turn.astype(np.uint32)))

        return block(index) if rounds == 1 else lax.fori_loop(0, turns, add, empty())

    # For plain sums, reverse mode keeps only the blocks' numbers, which cost nothing to find again.
    are_sums = rounds > 1 and all(isinstance(x, jax.Array) for x in empty())
    return mapped(jax.checkpoint(slot) if are_sums else slot, min(together, len(indices)), indices)


def _pooled_between(
    empty: Callable[[], list[Any]], block: Block, together: int, starts: Array, stops: Array
) -> list[Any]:
    """For each slot, pool the blocks from its start to its stop, which may be none."""

    def slot(i: Array) -> list[Any]:
        def add(number: Array, total: list[Any]) -> list[Any]:
            return plus(total, block(number))

        return lax.fori_loop(starts[i], stops[i], add, empty())

    return mapped(slot, together, lax.iota(np.uint32, len(starts)))
