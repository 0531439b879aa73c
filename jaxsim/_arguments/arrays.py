"""Reading arrays, however people type them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._math.modes import is_symbolic
from .._types import ArrayLike, DType, Numbers, PyTree, Shape
from .dtypes import as_dtype, is_kind, working_dtype


def is_traced(x: Any) -> bool:
    """Whether the value of x is out of the host's reach."""
    return isinstance(x, jax.core.Tracer) or (
        isinstance(x, jax.Array) and not (x.is_fully_addressable or x.is_fully_replicated)
    )


def as_array(name: str, value: ArrayLike) -> Numbers:
    """A real array: on the host if it is concrete, and left where it is if it is JAX's."""
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        value = jnp.asarray(value)
    if is_symbolic(value):
        value = jnp.asarray(value)
    array: Any = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype == object and all(isinstance(x, int | float) for x in array.flat):
        array = array.astype(float)
    if not is_kind(array.dtype, "float or integer or bool"):
        raise TypeError(f"{name} must be real numbers, got {value!r}. Pass a number or an array.")
    return array


def as_float(name: str, value: ArrayLike, dtype: DType = None) -> Numbers:
    """A float array of `dtype`; by default that of the value, widened to at least float32."""
    array = as_array(name, value)
    if dtype is None:
        floating = jnp.issubdtype(array.dtype, jnp.floating)
        dtype = working_dtype(as_dtype(array.dtype if floating else None))
    with np.errstate(over="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


def on_device(tree: PyTree) -> PyTree:
    """Host arrays as JAX arrays that stay concrete inside jit."""
    with jax.ensure_compile_time_eval(), jax.transfer_guard_host_to_device("allow"):
        return jax.tree.map(jnp.asarray, tree)


def on_host(x: Numbers) -> np.ndarray:
    """A concrete array as NumPy's, by a transfer that `jax.transfer_guard` counts as meant."""
    if not isinstance(x, jax.Array):
        return np.asarray(x)
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(x)


def shape_of(name: str, value: ArrayLike) -> Shape:
    return as_array(name, value).shape
