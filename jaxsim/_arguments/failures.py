"""The value of a failed draw: NaN in a float, and -1 in an integer (all ones if unsigned).

A failed bool is False, and a PRNG key cannot show a failure.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._backend.modes import standard_promotion, varying_like
from .._math.gradients import with_derivative_of
from .._types import Array, Numbers
from .checks import Strictness, strictness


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


def has_failure_value(x: Array) -> Array:
    """Where x is NaN or -1. That means a failure only in draws that are never negative."""
    return jnp.isnan(x) if jnp.issubdtype(x.dtype, jnp.inexact) else ~x == 0


def flagged(x: Array, failed: Array) -> Array:
    """Return x, and record in the trace which of its elements have failed.

    Arithmetic hides a -1, and a comparison hides a NaN. `_engine/tracking.py` reads this record to
    follow a failure through both. The record compiles to nothing.
    """
    if not isinstance(x, jax.core.Tracer) or strictness() is Strictness.TOLERANT:
        return x
    return flag_p.bind(*varying_like((x, jnp.broadcast_to(failed, x.shape))))


def flag_nans(x: Array) -> Array:
    """Flag each NaN as a failure. Any other type passes as it is."""
    return flagged(x, jnp.isnan(x)) if jnp.issubdtype(x.dtype, jnp.inexact) else x


def as_counts(x: Array) -> Array:
    """Flag each -1 as a failure, in integers that are otherwise never negative."""
    is_needed = isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.integer)
    return flagged(x, has_failure_value(x)) if is_needed else x


def _batch_flag(operands: Any, axes: Any) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    x, failed = (
        lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    return flagged(x, failed), 0


flag_p = Primitive("flag_failures")
flag_p.def_impl(lambda x, _: x)
flag_p.def_abstract_eval(lambda x, _: x)
mlir.register_lowering(flag_p, lambda _, x, __: [x])
ad.primitive_jvps[flag_p] = lambda primals, tangents: (flag_p.bind(*primals), tangents[0])
batching.primitive_batchers[flag_p] = _batch_flag


def cast_or_fail(x: Array, dtype: np.dtype) -> Array:
    """Convert x to `dtype`, failing where it is NaN or an integer `dtype` cannot hold it."""
    if not jnp.issubdtype(dtype, jnp.integer) or x.dtype == np.bool_:
        return x.astype(dtype)
    if jnp.issubdtype(x.dtype, jnp.integer):
        new = x.astype(dtype)
        fits = (new.astype(x.dtype) == x) & ((new < 0) == (x < 0))
    else:
        fits = (x >= float(jnp.iinfo(dtype).min)) & (x < float(jnp.iinfo(dtype).max + 1))
        new = jnp.where(fits, x, 0).astype(dtype)
    return flagged(fail_unless(fits, new), ~fits)
