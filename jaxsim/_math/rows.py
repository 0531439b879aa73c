"""Sums and maxima along the last axis. Each returns a column."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from .._backend.modes import size_bound
from .._backend.target import target
from .._backend.workarounds import reduce_in_one_kernel
from .._types import Array, Numbers

#: XLA splits a longer reduction into several fusions.
_LONGEST_PLAIN_ROW = 32
#: With fewer values in all, the extra fusions cost too little to matter.
_LARGE_ARRAY = 1 << 12
#: A row this short is taken term by term, in the fusion that uses the result.
_SHORT_ROW = 8


def _needs_one_kernel(x: Numbers) -> bool:
    is_stored = size_bound(x.shape[-1]) > _LONGEST_PLAIN_ROW or x.dtype.kind == "f"
    is_large = size_bound(x.size) >= _LARGE_ARRAY
    return isinstance(x, jax.Array) and target().cpu and is_stored and is_large


def row_sum(x: Numbers) -> Numbers:
    """Sum non-negative terms, in NumPy or in JAX."""
    if _needs_one_kernel(x):
        return reduce_in_one_kernel(x, lax.add, [x.ndim - 1])[..., None]
    return x.sum(-1, x.dtype, keepdims=True)


def row_max(x: Numbers) -> Numbers:
    """Take the largest of non-negative terms, in NumPy or in JAX."""
    if _needs_one_kernel(x):
        return reduce_in_one_kernel(x, lax.max, [x.ndim - 1])[..., None]
    return x.max(-1, keepdims=True)


def is_short(x: Array) -> bool:
    """Whether the rows are best taken term by term, on any known platform."""
    return (target().cpu or target().accelerator) and size_bound(x.shape[-1]) <= _SHORT_ROW


def signed_row_sum(x: Array) -> Array:
    """Sum terms of either sign."""
    if target().cpu and is_short(x):
        return functools.reduce(jnp.add, jnp.unstack(x, axis=-1))[..., None]
    return jnp.sum(x, axis=-1, keepdims=True)


def signed_row_max(x: Array) -> Array:
    """Take the largest of terms of either sign."""
    if is_short(x):
        return functools.reduce(jnp.maximum, jnp.unstack(x, axis=-1))[..., None]
    return jnp.max(x, axis=-1, keepdims=True)
