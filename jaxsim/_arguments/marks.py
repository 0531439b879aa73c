"""The mark of a failed draw: NaN, or -1 (all ones if unsigned). A bool has only False.

A PRNG key has no mark at all.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from .._math.modes import lenient
from .._types import Array, Numbers, PyTree


def spoil(valid: Numbers, x: Array) -> Array:
    """x, and its derivative, marked where it is not valid. `valid` matches its leading axes."""
    # Arithmetic, because selecting on a scalar can stop LLVM from vectorising the loop.
    valid = jnp.asarray(valid)
    valid = lax.expand_dims(valid, range(valid.ndim, x.ndim)) if valid.ndim else valid
    if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        return x
    if x.dtype == np.bool_:
        return x & valid
    if jnp.issubdtype(x.dtype, jnp.inexact):
        # XLA turns a product with a converted bool into a select, which would drop the NaN.
        with jax.debug_nans(False):
            zero = jnp.where(valid, np.array(0, x.dtype), np.array(np.nan, x.dtype))
        return x * (1 + zero) - zero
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


_COUNTS = "jaxsim counts"
#: Equations that hand on the values of their first operand.
_HANDING_ON = frozenset(
    (
        *("broadcast_in_dim", "check", "convert_element_type", "copy", "device_put", "pvary"),
        *("reshape", "reshard", "sharding_constraint", "slice", "squeeze", "transpose"),
    )
)


def as_counts(x: Array) -> Array:
    """Note in the trace that these integers are never negative, so that -1 is a mark in them."""
    is_needed = isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.integer)
    return checkpoint_name(x, _COUNTS) if is_needed else x


def _is_noted(jaxpr: Any, variable: Any) -> bool:
    for equation in reversed(jaxpr.eqns):
        place = next((i for i, out in enumerate(equation.outvars) if out is variable), None)
        if place is None:
            continue
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"].jaxpr
            return _is_noted(inner, inner.outvars[place])
        if equation.primitive.name not in _HANDING_ON:
            return equation.primitive.name == "name" and equation.params["name"] == _COUNTS
        variable = equation.invars[0]
    return False


def gives_counts(function: Callable[[], PyTree]) -> list[bool]:
    """For each array that function() returns, whether it was noted `as_counts`."""
    jaxpr = jax.make_jaxpr(function)().jaxpr
    return [_is_noted(jaxpr, variable) for variable in jaxpr.outvars]


def is_unmarked(x: Array, counts: bool) -> Array:
    """Where x is not a failure. In integers that may be negative, -1 is a value like any other."""
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return ~jnp.isnan(x)
    return ~x != 0 if counts else jnp.ones_like(x, bool)


def cast_or_mark(x: Array, dtype: np.dtype) -> Array:
    """x in `dtype`, marked where it is NaN or an integer `dtype` cannot hold it."""
    if not jnp.issubdtype(dtype, jnp.integer) or x.dtype == np.bool_:
        return x.astype(dtype)
    if jnp.issubdtype(x.dtype, jnp.integer):
        new = x.astype(dtype)
        return spoil((new.astype(x.dtype) == x) & ((new < 0) == (x < 0)), new)
    fits = (x >= float(jnp.iinfo(dtype).min)) & (x < float(jnp.iinfo(dtype).max + 1))
    return spoil(fits, jnp.where(fits, x, 0).astype(dtype))
