"""Calling the user's functions: compiled once, mapped over elements, and partitioned.

There are two ways to run a user's function, and what the function takes decides which.

- If it takes one element and our loop must call it, as a proposal or a chain's step does, call it
  from a kernel with `Trait.CLOSURE`. The engine then gives each element its own key.
- If it takes whole arrays, as a sampler or a quantile function does, call it under `compiled`. Its
  parameters are hidden in its closure, so the engine could not cut them into chunks or shards.
  `compiled` also serves our own functions of whole arrays that call other samplers.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding

from .._arguments.failures import flag_nans
from .._arguments.shardings import as_sharding
from .._backend.modes import per_element, standard_promotion
from .._backend.target import UNKNOWN_TARGET, targeting
from .._types import Array, Elementwise, PyTree, Sampler, Shape, Sharding
from .closures import afresh
from .devices import automatically, with_spec
from .keys import fold_in
from .tracking import tracked


def compiled(
    function: Callable[..., PyTree],
    out_sharding: Sharding,
    leading: Shape,
    *args: PyTree,
    **static: Any,
) -> Any:
    """Run function(*args, **static) under jit, and let the compiler partition it.

    The shape of the result starts with `leading`, against which `out_sharding` is checked.
    """
    sharding = as_sharding(out_sharding, leading) or _like_an_argument(leading, args)
    return afresh(_call, function, sharding, tuple(static.items()), args, static=3)


def _like_an_argument(shape: Shape, args: PyTree) -> NamedSharding | None:
    """On an explicit mesh, return the sharding of an argument that has a value for each element."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return None
    for x in jax.tree.leaves(args):
        if isinstance(x, jax.Array) and x.ndim and x.shape == shape[-x.ndim :]:
            own = jax.typeof(x).sharding
            if any(own.spec):
                return with_spec(own, (*[None] * (len(shape) - x.ndim), *own.spec))
    return None


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _call(function: Any, sharding: NamedSharding | None, static: Any, args: Sequence[Any]) -> Any:
    with standard_promotion(), targeting(UNKNOWN_TARGET):
        result = automatically(functools.partial(function, **dict(static)), sharding)(*args)
        return jax.tree.map(flag_nans, result)


def elementwise(name: str, function: Elementwise, x: Array) -> Array:
    """The user's function at each element of x, whether it is written for one or for arrays."""
    once = jax.jit(lambda point: function(point))
    try:
        point = jax.eval_shape(once, jax.ShapeDtypeStruct((), x.dtype))
    except Exception:  # It needs an array, or concrete values. Any other fault shows below.
        point = None
    if getattr(point, "shape", None) == ():
        return per_element(once, x.ndim)(x)
    y = jnp.asarray(function(x))
    pairs = zip(y.shape[::-1], x.shape[::-1], strict=False)
    covers = y.ndim >= x.ndim and all(own in (1, n) for n, own in pairs)
    if not (covers or y.shape[: x.ndim] == x.shape):
        raise ValueError(
            f"{name} must give a result for each point, but turned shape {x.shape} into "
            f"{y.shape}. Write it with elementwise operations, and pass a shape that ends in its "
            "parameters' shape."
        )
    return y


def batch_axes(sampler: Sampler, key: Array, shape: Shape) -> PyTree:
    """Where, in each array that the sampler draws, an axis put in front of `shape` lands."""

    def find(one: Any, other: Any) -> int:
        pairs = enumerate(zip(one.shape, other.shape, strict=False))
        return next((axis for axis, (m, n) in pairs if m != n), 0)

    draws = (jax.eval_shape(functools.partial(sampler, shape=(n, *shape)), key) for n in (2, 3))
    return jax.tree.map(find, *draws)


def draw_from(sampler: Sampler, key: Array, index: Any, shape: Shape) -> tuple[Array, Array]:
    """Return the index-th independent array of the user's draws, and which of them have failed."""
    draws, failed = tracked(lambda: jnp.asarray(sampler(fold_in(key, index), shape=shape)))
    # A path of as many times as there are elements has the right shape by chance.
    is_unclear = shape and draws.shape[len(shape) :] and draws.shape[1] == shape[0]
    if draws.shape[: len(shape)] != shape or (is_unclear and _is_time_first(sampler, key, shape)):
        raise ValueError(
            f"A sampler called with shape={shape} returned shape {draws.shape}, whose first axes "
            "are not those. Pass a callable that is used as sampler(key, shape=shape), and move "
            "any axis of time behind them."
        )
    return draws, failed


def _is_time_first(sampler: Sampler, key: Array, shape: Shape) -> bool:
    try:
        return any(jax.tree.leaves(batch_axes(sampler, key, shape)))
    except (TypeError, ValueError):  # It takes that one shape alone.
        return False


def summable(x: Array) -> Array:
    """Widen x, so that sums of it neither stall nor wrap at once."""
    if x.dtype.itemsize >= 4:
        return x
    is_float = jnp.issubdtype(x.dtype, jnp.inexact)
    return x.astype(np.float32 if is_float else jax.dtypes.canonicalize_dtype(int))
