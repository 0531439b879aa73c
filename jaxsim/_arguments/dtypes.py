"""Reading the dtype of the draws."""

import contextlib
import functools
import warnings
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import internals
from .._backend.modes import has_x64
from .._types import DType

_KINDS = {
    "float": jnp.floating,
    "complex": jnp.complexfloating,
    "integer": jnp.integer,
    "unsigned": jnp.unsignedinteger,
    "signed": jnp.signedinteger,
    "bool": jnp.bool_,
}


@functools.cache
def is_kind(dtype: np.dtype, kinds: str) -> bool:
    """Whether the dtype is of one of the kinds, as in "float or integer"."""
    return any(jnp.issubdtype(dtype, _KINDS[kind]) for kind in kinds.split(" or "))


def as_dtype(dtype: DType, default: DType = float, kinds: str = "float") -> np.dtype:
    """Read the dtype of the draws, which must be of one of the `kinds`.

    A 64-bit dtype that is asked for while x64 is off follows `jax_explicit_x64_dtypes`.
    """
    wanted: Any = default if dtype is None else dtype
    narrow = _canonical(wanted, kinds, has_x64())
    if dtype is None or any(dtype is kind for kind in (int, float, complex)):
        return narrow
    if (wide := np.dtype(dtype)).itemsize == narrow.itemsize:
        return narrow
    if (policy := internals.explicit_x64_policy()) == "allow":
        return wide
    message = f"dtype {wide} is not available. Enable jax_enable_x64, or ask for {narrow}"
    if policy == "error":
        raise ValueError(f"{message}.")
    warnings.warn(f"{message}, which the draws will be.", stacklevel=3)
    return narrow


def jax_float(dtype: DType) -> np.dtype:
    """Return the float type in which JAX computes on an array of this dtype."""
    is_float = is_kind(np.dtype(dtype), "float")
    return working_dtype(jax.dtypes.canonicalize_dtype(dtype if is_float else float))


def precision_of(dtype: DType) -> AbstractContextManager[Any]:
    """Turn x64 on for a block that prepares the parameters of such draws, if they need it."""
    return jax.enable_x64() if needs_x64(dtype) else contextlib.nullcontext()


def needs_x64(dtype: DType) -> bool:
    """Whether draws of this dtype can only be computed by turning x64 on."""
    return np.dtype(dtype).itemsize >= 8 and not has_x64() and working_dtype(dtype) == np.float64


@functools.lru_cache(maxsize=None, typed=True)
def _canonical(dtype: Any, kinds: str, _x64: bool) -> np.dtype:
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if not is_kind(dtype, kinds):
        raise ValueError(f"dtype must be of {kinds} type, got {dtype}. Cast the draws afterwards.")
    return dtype


def working_dtype(dtype: DType) -> np.dtype:
    """The float type in which draws of `dtype` are computed."""
    dtype = np.dtype(dtype)
    if dtype == np.bool_:
        return as_dtype(None)
    width = dtype.itemsize // 2 if dtype.kind == "c" else dtype.itemsize
    return np.dtype(np.float64 if width >= 8 else np.float32)
