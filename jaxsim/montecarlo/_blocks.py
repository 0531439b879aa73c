"""Averaging over numbered blocks of points, in bounded memory and on any mesh."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from .._backend.modes import is_symbolic, varying_like
from .._types import Array, PyTree
from ._diagnosis import Peaks
from ._mesh import share_out
from ._moments import pooled

#: Numbers in one block of points.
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

    def slot(index: Array, shared: Any) -> list[Any]:
        def add(total: Any, r: Array) -> tuple[Any, None]:
            both = jax.tree.map(lambda *x: jnp.stack(x), total, block(index * rounds + r, shared))
            return varying_like(list(map(pooled, both)), index), None

        like = jax.eval_shape(block, index, shared)
        empty = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        empty = [Peaks(x.logs - np.inf) if isinstance(x, Peaks) else x for x in empty]
        return lax.scan(add, varying_like(empty, index, shared), lax.iota(np.uint32, rounds))[0]

    def several(indices: Array, shared: Any) -> Any:
        return lax.map(lambda index: slot(index, shared), indices)

    return share_out(several, -(-count // rounds), shared, mesh, gather=True)
