"""The mark of a failed draw: NaN, or -1 (all ones if unsigned). A bool has only False."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._math.modes import lenient
from .._types import Array, Numbers


def spoil(valid: Numbers, x: Array) -> Array:
    """x, and its derivative, marked where it is not valid. `valid` matches its leading axes."""
    # Arithmetic, because selecting on a scalar can stop LLVM from vectorising the loop.
    valid = jnp.asarray(valid)
    valid = lax.expand_dims(valid, range(valid.ndim, x.ndim)) if valid.ndim else valid
    if x.dtype == np.bool_:
        return x & valid
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return x * jnp.where(valid, np.array(1, x.dtype), np.array(np.nan, x.dtype))
    return x | (valid.astype(x.dtype) - 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def stand_in(good: Array, x: Array, safe: float) -> Array:
    """x, with `safe` where it is not good. The derivative passes, so a mark gets back to x."""
    return jnp.where(good, x, np.array(safe, x.dtype))


@stand_in.defjvp
def _pass_derivative(safe: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, step = stand_in(*primals, safe), tangents[1]
    if step.dtype == jax.dtypes.float0:
        return x, np.zeros(x.shape, step.dtype)  # type: ignore[return-value]
    with lenient():
        return x, step + jnp.zeros_like(x)
