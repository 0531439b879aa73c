"""Reading the arguments that every sampler has: the key, the shape, the dtype and the method."""

import contextlib
import math
import operator
from collections.abc import Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .stream import ELEMENT_BITS
from .types import Array, ArrayLike, DType, PyTree, Shape, ShapeLike

_KINDS = {
    "float": jnp.floating,
    "complex": jnp.complexfloating,
    "integer": jnp.integer,
    "unsigned": jnp.unsignedinteger,
    "signed": jnp.signedinteger,
    "bool": jnp.bool_,
}


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """NumPy's rules of promotion for our own code, whatever the caller has set for theirs."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def is_traced(x: Any) -> bool:
    """Whether the value of x is out of the host's reach."""
    return isinstance(x, jax.core.Tracer) or (
        isinstance(x, jax.Array) and not (x.is_fully_addressable or x.is_fully_replicated)
    )


def as_key(key: Any) -> Array:
    """One typed key, from a typed or a legacy one."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim:
        try:
            key = jax.random.wrap_key_data(key)
        except TypeError:
            dtype = None
    elif dtype is not None and not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        dtype = None
    if dtype is None:
        raise TypeError(f"key must be a PRNG key, got {key!r}. Make one with jax.random.key(seed).")
    if key.ndim:
        raise ValueError(
            f"key must be a single key, got a batch of shape {key.shape}. Map the sampler over "
            "the batch with jax.vmap."
        )
    return key


def as_size(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    """A whole number that sets a shape or a loop's length, and so cannot be traced."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be concrete, got {value}. Make it a static argument of jit.")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}. Pass an int.") from None
    if value < least or (most is not None and value > most):
        limits = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be {limits}, got {value}. Pass a value in that range.")
    return value


def as_axis(axis: int, ndim: int) -> int:
    return as_size("axis", axis, -ndim, ndim - 1) % ndim


def as_shape(shape: ShapeLike | None, /, **operands: Shape) -> Shape:
    """The shape of the draws: `shape`, or else that of the operands broadcast together."""
    if shape is not None:
        lengths: Any = shape if isinstance(shape, tuple | list) or np.ndim(shape) else (shape,)
        shape = tuple(as_size("each length in shape", n) for n in lengths)
    try:
        joint = np.broadcast_shapes(shape or (), *operands.values())
    except ValueError:
        joint = None
    if joint is None or shape not in (None, joint):
        given = ", ".join(f"{name} of shape {s}" for name, s in operands.items())
        target = "together" if shape is None else f"to shape={shape}"
        raise ValueError(
            f"Cannot broadcast {given} {target}. Pass a shape that ends in the parameters' shape."
        )
    check_size(joint)
    return joint


def widened(shape: ShapeLike, **operands: Shape) -> Shape:
    """For samplers whose `shape` defaults to (): that shape broadcast with the operands'."""
    return as_shape(None, shape=as_shape(shape), **operands)


def check_size(shape: Shape) -> None:
    if math.prod(shape) > 1 << ELEMENT_BITS or any(length >= 1 << 32 for length in shape):
        raise ValueError(
            f"shape {shape} is too large: one call draws at most 2^{ELEMENT_BITS} values, and "
            "fewer than 2^32 along an axis. Split the key and make several calls."
        )


def as_dtype(dtype: DType, default: DType = float, kinds: str = "float") -> np.dtype:
    """The dtype of the draws, which must be of one of the `kinds` ("float or integer")."""
    dtype = jax.dtypes.canonicalize_dtype(default if dtype is None else dtype)
    if not any(jnp.issubdtype(dtype, _KINDS[kind]) for kind in kinds.split(" or ")):
        raise ValueError(f"dtype must be of {kinds} type, got {dtype}. Cast the draws afterwards.")
    return dtype


def working_dtype(dtype: DType) -> np.dtype:
    """The float type in which draws of `dtype` are computed."""
    dtype = np.dtype(dtype)
    if dtype == np.bool_:
        return as_dtype(None)
    width = dtype.itemsize // 2 if dtype.kind == "c" else dtype.itemsize
    return np.dtype(np.float64 if width >= 8 else np.float32)


def as_option(name: str, value: Any, options: Collection[Any]) -> Any:
    if not any(value == option for option in options):
        raise ValueError(
            f"{name} must be one of {list(options)}, got {value!r}. Pass one of those."
        )
    return value


def as_array(name: str, value: ArrayLike) -> ArrayLike:
    """A real array: on the host if it is concrete, and left where it is if it is JAX's."""
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        value = jnp.asarray(value)
    array: Any = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype == object and all(isinstance(x, int | float) for x in array.flat):
        array = array.astype(float)
    if not any(jnp.issubdtype(array.dtype, _KINDS[k]) for k in ("float", "integer", "bool")):
        raise TypeError(f"{name} must be real numbers, got {value!r}. Pass a number or an array.")
    return array


def as_float(name: str, value: ArrayLike, dtype: DType = None) -> ArrayLike:
    """A float array of `dtype`; by default that of the value, widened to at least float32."""
    array = as_array(name, value)
    if dtype is None:
        floating = jnp.issubdtype(array.dtype, jnp.floating)
        dtype = working_dtype(as_dtype(array.dtype if floating else None))
    with np.errstate(over="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


def as_function(name: str, value: Any) -> Partial:
    """The user's function as a pytree, so that a sampler compiles once for each function."""
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}. Pass a function.")
    if isinstance(value, Partial):
        return value
    try:
        hash(value)
    except TypeError:
        return Partial(lambda *args, **kwargs: value(*args, **kwargs))
    return Partial(value)


def on_device(tree: PyTree) -> PyTree:
    """Host arrays as JAX arrays that stay concrete inside jit."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, tree)
