"""JAX's modes, as our own code needs them."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, Numbers, PyTree


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """NumPy's rules of promotion for our own code, whatever the caller has set for theirs."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def varying_like(tree: PyTree, *others: PyTree) -> PyTree:
    """Mark every leaf as varying over each shard_map axis that any leaf given varies over.

    A loop's carry, and the branches of a conditional, must agree in this.
    """

    def axes(x: Array) -> frozenset[str]:
        return jax.typeof(x).manual_axis_type.varying

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    union = frozenset().union(*map(axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(union - axes(x)), to="varying"), tree)


def namespace(*arrays: Numbers) -> Any:
    """NumPy for arrays on the host, else jax.numpy."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def has_x64() -> bool:
    return jax.enable_x64.value


def is_symbolic(size: Any) -> bool:
    """Whether this is a length that `jax.export` has left open."""
    return jax.export.is_symbolic_dim(size)


def most(size: Any) -> int:
    """The size itself or, if it is symbolic, as much as any size can be."""
    return 1 << 40 if is_symbolic(size) else size
