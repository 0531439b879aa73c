"""The value of a failed draw: NaN in a float, and -1 in an integer (all ones if unsigned).

A failed bool is False, and a PRNG key cannot show a failure.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from .._backend.modes import standard_promotion
from .._math.gradients import with_derivative_of
from .._types import Array, Numbers, PyTree


def fail_unless(valid: Numbers, x: Array) -> Array:
    """Return x where it is valid, and the failure value elsewhere; likewise for its derivative.

    `valid` matches the leading axes of x.
    """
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


def fail_quietly(valid: Array, x: Array) -> Array:
    """Do as `fail_unless` does, but give a failed element the derivative 0."""
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return fail_unless(valid, x)
    masked = jnp.where(lax.expand_dims(valid, range(valid.ndim, x.ndim)), x, 0)
    return with_derivative_of(masked, fail_unless(valid, lax.stop_gradient(x)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def with_placeholder(good: Array, x: Array, placeholder: float) -> Array:
    """Return x, with the placeholder where it is not good.

    The derivative passes through everywhere, so that the NaN of a failed draw gets back to x.
    """
    return jnp.where(good, x, np.array(placeholder, x.dtype))


@with_placeholder.defjvp
def _pass_derivative(placeholder: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, tangent = with_placeholder(*primals, placeholder), tangents[1]
    if tangent.dtype == jax.dtypes.float0:
        return x, np.zeros(x.shape, tangent.dtype)  # type: ignore[return-value]
    with standard_promotion():
        return x, tangent + jnp.zeros_like(x)


_COUNTS = "jaxsim counts"
#: Equations that hand on the values of their first operand.
_HANDING_ON = frozenset(
    (
        *("broadcast_in_dim", "check", "convert_element_type", "copy", "device_put", "pvary"),
        *("reshape", "reshard", "sharding_constraint", "slice", "squeeze", "transpose"),
    )
)


def as_counts(x: Array) -> Array:
    """Note in the trace that these integers are never negative, so that -1 is a failure in them."""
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


def has_succeeded(x: Array, counts: bool) -> Array:
    """Where x is not a failure. In integers that may be negative, -1 is a value like any other."""
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return ~jnp.isnan(x)
    return ~x != 0 if counts else jnp.ones_like(x, bool)


def cast_or_fail(x: Array, dtype: np.dtype) -> Array:
    """Convert x to `dtype`, failing where it is NaN or an integer `dtype` cannot hold it."""
    if not jnp.issubdtype(dtype, jnp.integer) or x.dtype == np.bool_:
        return x.astype(dtype)
    if jnp.issubdtype(x.dtype, jnp.integer):
        new = x.astype(dtype)
        return fail_unless((new.astype(x.dtype) == x) & ((new < 0) == (x < 0)), new)
    fits = (x >= float(jnp.iinfo(dtype).min)) & (x < float(jnp.iinfo(dtype).max + 1))
    return fail_unless(fits, jnp.where(fits, x, 0).astype(dtype))
