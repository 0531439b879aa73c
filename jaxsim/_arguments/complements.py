"""Keeping the digits of 1 - p for a float64 probability that float32 would round towards 1."""

import jax
import jax.numpy as jnp
import numpy as np

from .._types import Array, ArrayLike, DType, Numbers
from .arrays import as_array, is_traced
from .dtypes import working_dtype

#: Closer to 1 than this, a float32 holds fewer than ten bits of the complement.
_NEAR_ONE = 2.0**-14


def rare_complement(p: ArrayLike, dtype: DType) -> Numbers | None:
    """Return 1 - p where rounding a concrete p for draws of `dtype` would lose it, and else 0.

    The result is None if no element needs it.
    """
    is_plainly_fine = isinstance(p, float) and p < 1 - _NEAR_ONE
    if isinstance(p, jax.Array) or working_dtype(dtype) != np.float32 or is_plainly_fine:
        return None
    p = as_array("p", p)
    if is_traced(p) or p.dtype != np.float64:
        return None
    with np.errstate(over="ignore"):
        is_lost = (p > 1 - _NEAR_ONE) & (p < 1) & (p.astype(np.float32) != p)
    return np.where(is_lost, 1 - p, 0).astype(np.float32) if is_lost.any() else None


def complement_arguments(p: ArrayLike, dtype: DType) -> tuple[ArrayLike, ArrayLike]:
    """Return p and its `rare_complement` as two parameters, of which `complement` makes 1 - p."""
    rare = rare_complement(p, dtype)
    return p, 0 if rare is None else rare


def complement(p: Array, rare: Array) -> Array:
    """Return 1 - p in a kernel. A `rare` that is not a float says that no element has one."""
    return jnp.where(rare > 0, rare, 1 - p) if rare.dtype.kind == "f" else 1 - p
