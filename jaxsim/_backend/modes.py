"""Code that works in each of JAX's modes: strict promotion, shard_map, x64 and export."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._types import Array, Numbers, PyTree
from . import internals


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Use NumPy's rules for promoting ranks and dtypes, whatever the caller has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def varying_axes(x: Array) -> frozenset[str]:
    """The shard_map axes that an array is typed as varying over."""
    return internals.varying_axes(jax.typeof(x))


def varying_like(tree: PyTree, *others: PyTree) -> PyTree:
    """Type every leaf as varying over each shard_map axis that any leaf given varies over.

    A loop's carry, and the branches of a conditional, must agree in this.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    union = frozenset().union(*map(varying_axes, jax.tree.leaves((tree, others))))
    return jax.tree.map(lambda x: lax.pcast(x, tuple(union - varying_axes(x)), to="varying"), tree)


def namespace(*arrays: Numbers) -> Any:
    """NumPy for arrays on the host, else jax.numpy."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def has_x64() -> bool:
    """Whether 64-bit types are the default."""
    return internals.setting("jax_enable_x64", False)


def is_symbolic(size: Any) -> bool:
    """Whether this is a length that `jax.export` has left open."""
    return jax.export.is_symbolic_dim(size)


def size_bound(size: Any) -> int:
    """Return the size itself or, if it is symbolic, 2^40, which no size exceeds."""
    return 1 << 40 if is_symbolic(size) else size


def zeros_like_output(
    function: Any, *args: Any, axis: int = 0, length: int | None = None
) -> PyTree:
    """Return zeros of the type that a jitted function returns, with `length` on `axis` if given."""

    def zeros(like: Any) -> Array:
        shape = (
            like.shape if length is None else (*like.shape[:axis], length, *like.shape[axis + 1 :])
        )
        axes = tuple(internals.varying_axes(like))
        return lax.pcast(jnp.zeros(shape, like.dtype), axes, to="varying")

    traced = function.trace(*args)
    return jax.tree.unflatten(
        jax.tree.structure(traced.out_info), map(zeros, traced.jaxpr.out_avals)
    )


def per_element(function: Callable[..., PyTree], ndim: int, axes: Any = 0) -> Callable[..., PyTree]:
    """Map a function of one element over `ndim` leading axes."""
    for _ in range(ndim):
        function = jax.vmap(function, axes)
    return function


def bit_length(size: int) -> Numbers:
    """Return `size.bit_length()`; for a symbolic size as a uint64, which needs x64."""
    if not is_symbolic(size):
        return size.bit_length()
    return 64 - lax.clz(jnp.asarray(size).astype(np.uint64))
