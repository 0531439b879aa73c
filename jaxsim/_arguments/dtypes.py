"""Reading the dtype of the draws."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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
    """The dtype of the draws, which must be of one of the `kinds`."""
    return _canonical(default if dtype is None else dtype, kinds, has_x64())  # type: ignore[arg-type]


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
