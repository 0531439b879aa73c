"""Calling the user's functions: compiled once, mapped over elements, and partitioned."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from .._arguments.shardings import as_sharding
from .._math.modes import lenient
from .._math.target import ANYWHERE, targeting
from .._types import Array, PyTree, Sampler, Shape, Sharding
from .devices import automatically


def compiled(
    function: Callable[..., PyTree],
    out_sharding: Sharding,
    leading: Shape,
    *args: PyTree,
    **static: Any,
) -> Any:
    """function(*args, **static) under jit, for a result whose shape starts with `leading`.

    For functions that call a sampler, or a function of whole arrays, that the user gave.
    """
    return _call(function, as_sharding(out_sharding, leading), tuple(static.items()), args)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _call(function: Any, sharding: NamedSharding | None, static: Any, args: Sequence[Any]) -> Any:
    with lenient(), targeting(ANYWHERE):
        return automatically(functools.partial(function, **dict(static)), sharding)(*args)


def per_element(function: Callable[..., PyTree], ndim: int, axes: Any = 0) -> Callable[..., PyTree]:
    """Map a function of one element over `ndim` leading axes."""
    for _ in range(ndim):
        function = jax.vmap(function, axes)
    return function


def draw_from(sampler: Sampler, key: Array, index: Any, shape: Shape) -> Array:
    """The index-th independent array of draws from the user's sampler."""
    draws = jnp.asarray(sampler(jax.random.fold_in(key, index), shape=shape))
    if draws.shape[: len(shape)] != shape:
        raise ValueError(
            f"A sampler called with shape={shape} returned shape {draws.shape}. Pass a callable "
            "that is used as sampler(key, shape=shape)."
        )
    return draws


def summable(x: Array) -> Array:
    """x, widened so that sums of it neither stall nor wrap at once."""
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return x.astype(np.float32) if x.dtype.itemsize < 4 else x
    return x.astype(jax.dtypes.canonicalize_dtype(int)) if x.dtype.itemsize < 4 else x
