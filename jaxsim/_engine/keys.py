"""`split` and `fold_in` as primitives of our own, which lower to a fast hash on a CPU.

They lower to JAX's own primitives on an accelerator, where its hash is written out already, and
wherever the keys may be spread over devices.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .._backend import internals
from .._backend.modes import per_element, size_bound, standard_promotion, varying_like
from .._backend.target import Target, targeting
from .._types import Array, PyTree, Shape
from . import devices, key_hash

#: The fast hash numbers its counters in one word, and the older layout needs two for each key.
_MOST_COUNTERS = 1 << 31


def split(key: Array, num: int | Sequence[int] = 2) -> Array:
    """Split a key into independent keys, exactly as `jax.random.split` does, but faster on a CPU.

    Args:
        key: one key, typed or raw. Keys that are not Threefry-2x32 are split by JAX.
        num: how many keys to make, or the shape of the array of keys.

    Returns:
        Keys of the same kind as `key`, in an array of shape `(num,)`, or `num` if it is a shape.

    >>> key, subkey = random.split(key)
    >>> random.split(subkey, (2, 3)).shape
    (2, 3)
    """
    shape = tuple(num) if isinstance(num, Sequence) else (num,)
    if _is_ours(key) and all(isinstance(n, int | np.integer) and n >= 0 for n in shape):
        return _split(key, tuple(map(int, shape)))
    return jax.random.split(key, shape)


def fold_in(key: Array, data: Any) -> Array:
    """Derive a key from a key and a number, exactly as `jax.random.fold_in` does, but faster.

    Args:
        key: one key, typed or raw. Keys that are not Threefry-2x32 are left to JAX.
        data: a scalar integer that fits 32 bits, such as the number of a step. It may be traced.

    Returns:
        One key of the same kind as `key`.

    >>> for epoch in range(3):
    ...     order = random.permutation(random.fold_in(key, epoch), 10)
    """
    if type(data) is int and 0 <= data < 1 << 32:
        data = np.uint32(data)
    if _is_ours(key) and isinstance(data, jax.Array | np.integer) and not data.ndim:
        return _fold_in(key, data)
    return jax.random.fold_in(key, data)


def _is_ours(key: Any) -> bool:
    """Whether this is one Threefry key, in a context that needs nothing from JAX's primitives."""
    if internals.setting("jax_debug_key_reuse") or internals.is_tracing_pallas():
        return False
    if not isinstance(key, jax.Array | np.ndarray):
        return False
    if key.dtype == np.uint32:
        is_default = internals.setting("jax_default_prng_impl") == "threefry2x32"
        return key.shape == (2,) and is_default and internals.legacy_key_policy() == "allow"
    return key.shape == () and is_threefry(key.dtype)


def is_threefry(dtype: Any) -> bool:
    """Whether this is the dtype of JAX's default typed keys."""
    return dtype == _threefry_dtype()


@functools.cache
def _threefry_dtype() -> Any:
    return jax.random.key_dtype("threefry2x32")


def _on_typed(function: Callable[[Array], Array], key: Array) -> Array:
    """Apply a function of a typed key to a key of either kind."""
    if key.dtype != np.uint32:
        return function(key)
    return jax.random.key_data(function(jax.random.wrap_key_data(key)))


@jax.jit(static_argnums=1, inline=True)
def _split(key: Array, shape: Shape) -> Array:
    return _on_typed(functools.partial(_split_each, shape=shape), key)


@jax.jit(inline=True)
def _fold_in(key: Array, data: Array) -> Array:
    return _on_typed(lambda key: _fold_in_each(key, data.astype(np.uint32)), key)


def _has_explicit_mesh(*arrays: Any) -> bool:
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]
    return any(mesh.explicit_axes for mesh in meshes)


def _jax_split_each(keys: Array, *, shape: Shape) -> Array:
    return per_element(lambda key: jax.random.split(key, shape), keys.ndim)(keys)


def _jax_fold_in_each(keys: Array, data: Array) -> Array:
    axes = (0 if keys.ndim else None, 0 if data.ndim else None)
    return per_element(jax.random.fold_in, max(keys.ndim, data.ndim), axes)(keys, data)


def _split_each(keys: Array, *, shape: Shape) -> Array:
    if _has_explicit_mesh(keys):
        return _jax_split_each(keys, shape=shape)
    return split_p.bind(keys, shape=shape)


def _fold_in_each(keys: Array, data: Array) -> Array:
    """The keys and the data have one shape, or one of them is a scalar."""
    if _has_explicit_mesh(keys, data):
        return _jax_fold_in_each(keys, data)
    return fold_in_p.bind(*varying_like((keys, data)))


def _with_shape(keys: Any, shape: Shape) -> Any:
    return keys.update(shape=shape, sharding=devices.with_spec(keys.sharding, ()))


def _batch_split(operands: Any, axes: Any, *, shape: Shape) -> tuple[Array, int]:
    return _split_each(operands[0], shape=shape), axes[0]


def _batch_fold_in(operands: Any, axes: Any) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    lifted = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    shape = (size, *max((x.shape[1:] for x in lifted), key=len))

    def widened(x: Array) -> Array:
        return lax.broadcast_in_dim(x, shape, range(x.ndim))

    scalars = (axis is None and not x.ndim for x, axis in pairs)
    each = zip(operands, lifted, scalars, strict=True)
    return _fold_in_each(*(x if is_scalar else widened(y) for x, y, is_scalar in each)), 0


def fast_split(keys: Array, *, shape: Shape) -> Array:
    words = key_hash.split_words(jax.random.key_data(keys), shape)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def fast_fold_in(keys: Array, data: Array) -> Array:
    words = key_hash.fold_in_words(jax.random.key_data(keys), data)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def suits_fast_hash(context: Any) -> bool:
    """Whether the equation being lowered for a CPU has a known size, and lies on one device."""
    result = context.avals_out[0]
    is_sized = 0 < size_bound(math.prod(result.shape)) < _MOST_COUNTERS
    has_mesh = any(x.sharding.mesh.explicit_axes for x in (*context.avals_in, result))
    return is_sized and not has_mesh and internals.lowers_for_one_device(context)


def lower_for_cpu(function: Callable[..., PyTree], context: Any, *args: Any) -> Any:
    """Lower a function of the fast hash in place of an equation."""

    def on_cpu(*args: Array) -> list[Array]:
        with standard_promotion(), jax.disable_jit(False), targeting(Target(cpu=True, local=True)):
            return jax.tree.leaves(function(*args))

    return mlir.lower_fun(on_cpu)(context, *args)


def _primitive(name: str, fast: Callable[..., Array], jax_own: Callable[..., Array]) -> Primitive:
    plain = mlir.lower_fun(jax_own, multiple_results=False)

    def on_cpu(context: Any, *args: Any, **parameters: Any) -> Any:
        if suits_fast_hash(context):
            return lower_for_cpu(functools.partial(fast, **parameters), context, *args)
        return plain(context, *args, **parameters)

    primitive = Primitive(name)
    primitive.def_impl(jax_own)
    mlir.register_lowering(primitive, plain)
    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    return primitive


split_p = _primitive("split_keys", fast_split, _jax_split_each)
split_p.def_abstract_eval(lambda keys, *, shape: _with_shape(keys, keys.shape + shape))
batching.primitive_batchers[split_p] = _batch_split

fold_in_p = _primitive("fold_in_keys", fast_fold_in, _jax_fold_in_each)
fold_in_p.def_abstract_eval(lambda keys, data: _with_shape(keys, keys.shape or data.shape))
batching.primitive_batchers[fold_in_p] = _batch_fold_in
