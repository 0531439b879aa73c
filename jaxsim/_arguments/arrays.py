"""Reading arrays, however people type them."""

import decimal
import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from .._backend import internals
from .._backend.modes import is_symbolic, namespace, standard_promotion
from .._types import ArrayLike, DType, Numbers, PyTree, Shape
from .dtypes import is_kind, jax_float

#: Copying so many numbers from an accelerator should take longer than checking them there.
LEAST_KEPT_ON_DEVICE = 1 << 16


def is_traced(x: Any) -> bool:
    """Whether the value of x is out of the host's reach."""
    if type(x) is np.ndarray:  # This is asked often, and a test for `jax.Array` is slow.
        return False
    return isinstance(x, jax.core.Tracer) or (
        isinstance(x, jax.Array) and not (x.is_fully_addressable or x.is_fully_replicated)
    )


def stays_on_device(x: Any) -> bool:
    """Whether x is a concrete array that an eager call checks where it is, on an accelerator.

    While a program is traced, a constant is copied after all, since that happens only once.
    """
    if type(x) is np.ndarray or not isinstance(x, jax.Array) or is_traced(x):
        return False
    is_far = x.size >= LEAST_KEPT_ON_DEVICE and not _is_in_host_memory(x)
    return is_far and not isinstance(lax.stop_gradient(x), jax.core.Tracer)


def _is_in_host_memory(x: jax.Array) -> bool:
    return next(iter(x.devices())).platform == "cpu"


def is_off_host(x: Any) -> bool:
    """Whether JAX is to compute with x, because the host cannot read it or should not."""
    return is_traced(x) or stays_on_device(x)


def within_reach(x: Numbers) -> Numbers:
    """Return x on the host, unless it `is_off_host`."""
    return x if is_off_host(x) else on_host(x)


def as_array(name: str, value: ArrayLike) -> Numbers:
    """A real array: on the host if it is concrete, and left where it is if it is JAX's."""
    array = value if isinstance(value, jax.Array) else _converted(name, value)
    if not is_kind(array.dtype, "float or integer or bool"):
        raise TypeError(f"{name} must be real numbers, got {value!r}. Pass a number or an array.")
    return array


def _converted(name: str, value: Any) -> Numbers:
    """Any array that is not JAX's own."""
    if type(value) is np.ndarray or isinstance(value, float | np.generic):
        array = np.asarray(value)
    elif is_symbolic(value) or hasattr(value, "__jax_array__"):
        return jnp.asarray(value)
    elif hasattr(value, "todense"):
        return (
            _converted(name, dense) if isinstance(dense := value.todense(), np.ndarray) else dense
        )
    else:
        leaves = jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
        kinds = set(map(type, leaves))
        if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds) and any(
            map(np.ma.is_masked, leaves)
        ):
            raise ValueError(
                f"{name} has masked entries, got {value!r}. Fill them, or leave them out."
            )
        if any(issubclass(kind, jax.Array | jax.core.Tracer) for kind in kinds) and any(
            map(is_traced, leaves)
        ):
            with standard_promotion():
                return jnp.asarray(jax.tree.map(functools.partial(as_array, name), value))
        try:
            array = np.asarray(value)
        except ValueError:
            raise ValueError(
                f"{name} must be rectangular, got {value!r}. Pass rows of one length."
            ) from None
        if array.dtype.kind == "f" and all(issubclass(kind, numbers.Integral) for kind in kinds):
            array = np.array(value, object) if leaves else array  # NumPy would round these.
    if array.dtype.kind in "mM":
        raise TypeError(
            f"{name} must be plain numbers, got {array.dtype}. Divide durations by a unit, such "
            "as np.timedelta64(1, 's')."
        )
    return _from_objects(array) if array.dtype == object else array


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Fractions and decimals become floats, and integers stay exact if 64 bits hold them."""
    if not all(isinstance(x, numbers.Real | decimal.Decimal | np.bool_) for x in array.flat):
        return array
    if all(isinstance(x, bool | np.bool_) for x in array.flat):
        return array.astype(bool)
    if all(isinstance(x, numbers.Integral) for x in array.flat):
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(array.flat) and max(array.flat) <= np.iinfo(dtype).max:
                return array.astype(dtype)
    return array.astype(float)


def as_items(name: str, value: ArrayLike) -> Numbers:
    """An array to be handed back as it is, of any type that JAX holds. Nothing may wrap."""
    array = value if isinstance(value, jax.Array) else _converted(name, value)
    if isinstance(array, jax.Array):
        return array
    if not is_kind(array.dtype, "float or integer or bool or complex"):
        raise TypeError(f"{name} must be numbers, got {value!r}. Draw indices, and look them up.")
    narrow = jax.dtypes.canonicalize_dtype(array.dtype)
    with np.errstate(over="ignore"):
        kept = array.astype(narrow, copy=False)
    lost = kept != array if narrow.kind in "iu" else np.isfinite(array) & ~np.isfinite(kept)
    if lost.any():
        raise ValueError(
            f"{name} must fit {narrow}, got {array[lost][0]}. Enable jax_enable_x64, or draw "
            "indices and look them up."
        )
    return array


def rounding_of(x: Numbers) -> float:
    """The relative precision in which x was given."""
    return float(jnp.finfo(x.dtype if is_kind(x.dtype, "float") else np.float64).eps)


def clamp_rounding_negatives(x: Numbers) -> Numbers:
    """Set to 0 each weight that rounding has left just below it, as in 1 - 0.9 - 0.1."""
    if not (is_kind(x.dtype, "float") and x.ndim and math.prod(x.shape) != 0):
        return x
    if not is_off_host(x) and not (on_host(x) < 0).any():
        return x
    x = within_reach(x)
    with standard_promotion(), np.errstate(all="ignore"):
        total = abs(x).sum(axis=-1, keepdims=True)
        return namespace(x).where(is_rounding(x, total, rounding_of(x)), 0, x)


def is_rounding(x: Numbers, total: Numbers, eps: float) -> Numbers:
    """Whether x is negative by no more than the rounding of a sum of terms of this total size."""
    return (x < 0) & (-x <= 2 * min(eps, 2.0**-23) * total) & (x > -np.inf)


def as_float(name: str, value: ArrayLike, dtype: DType = None) -> Numbers:
    """A float array of `dtype`; by default that of the value, widened to at least float32."""
    array = as_array(name, value)
    if dtype is None:
        dtype = jax_float(array.dtype)
    with np.errstate(over="ignore"):
        return array if array.dtype == dtype else array.astype(dtype)


def on_device(tree: PyTree, *originals: Any) -> PyTree:
    """Make host arrays into JAX arrays that stay concrete inside jit, beside the `originals`."""
    with jax.ensure_compile_time_eval(), jax.transfer_guard_host_to_device("allow"):
        return jax.tree.map(lambda x: placed_like(jnp.asarray(x), *originals), tree)


def on_host(x: Numbers) -> np.ndarray:
    """A concrete array as NumPy's, by a transfer that `jax.transfer_guard` counts as meant."""
    if type(x) is np.ndarray or not internals.setting("jax_transfer_guard_device_to_host"):
        return np.asarray(x)
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(x)


def shape_of(name: str, value: ArrayLike) -> Shape:
    return as_array(name, value).shape


def placed_like(x: Numbers, *originals: Any) -> Numbers:
    """Put an array that was computed on the host back where the user's arrays were committed."""
    homes = [y for y in originals if isinstance(y, jax.Array) and not is_traced(y) and y.committed]
    if not homes or is_traced(x):
        return x
    home = max(homes, key=lambda y: y.shape == x.shape)
    sharding = home.sharding
    if home.shape != x.shape and isinstance(sharding, NamedSharding):
        sharding = NamedSharding(sharding.mesh, P())
    with jax.ensure_compile_time_eval(), jax.transfer_guard_host_to_device("allow"):
        return jax.device_put(x, sharding)
