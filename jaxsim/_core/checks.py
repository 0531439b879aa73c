"""Checking values: concrete ones raise, traced ones spoil their own elements or fail checkify."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify

from .arguments import as_array, as_float, is_traced
from .types import Array, ArrayLike, DType

_checkified = contextvars.ContextVar("checkified", default=True)


@contextlib.contextmanager
def without_checkify() -> Iterator[None]:
    """Trace samplers without the checks that `jax.experimental.checkify` reports.

    Those checks compile to nothing, but JAX records them as an effect, and a program with an
    effect is dispatched from Python (about 0.1 ms a call) and cannot be serialised by
    `jax.export`. Only traced parameters have them. Bad traced values still give NaN or -1, and
    bad concrete values still raise.

    >>> with jaxsim.without_checkify():
    ...     exported = jax.export.export(jax.jit(random.gamma))(key, 2.0)
    >>> len(exported.serialize()) > 0
    True
    """
    token = _checkified.set(False)
    try:
        yield
    finally:
        _checkified.reset(token)


def namespace(*arrays: ArrayLike) -> Any:
    """NumPy for arrays on the host, else jax.numpy."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def require(holds: Callable[..., ArrayLike], message: str, *values: ArrayLike) -> None:
    """Demand holds(*values) everywhere. The message has a {} for each value, or none."""
    shown = message.count("{}")
    if not any(map(is_traced, values)):
        values = tuple(map(np.asarray, values))
        with np.errstate(all="ignore"):
            good = holds(*values)
        if not good.all():
            first = np.argmin(good)
            culprits = (np.broadcast_to(x, good.shape).flat[first] for x in values[:shown])
            raise ValueError(message.format(*map(str, culprits)))
    elif _checkified.get() and any(isinstance(x, jax.core.Tracer) for x in values):
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            values = tuple(lax.stop_gradient(jnp.asarray(x)) for x in values)
            good = holds(*values)
            if good.size:
                culprits = (_culprit(good, x) for x in values[:shown])
                checkify.debug_check(jnp.all(good), message, *culprits)


def _culprit(good: Array, x: Array) -> Array:
    floor = -np.inf if jnp.issubdtype(x.dtype, jnp.floating) else np.iinfo(x.dtype).min
    return jnp.max(jnp.where(good, floor, x))


def failure(dtype: DType) -> ArrayLike:
    """What marks a failed draw: NaN, or -1 (all ones if unsigned). A bool has only False."""
    if jnp.issubdtype(dtype, jnp.inexact):
        return np.array(np.nan, dtype)
    return np.array(0 if dtype == np.bool_ else -1).astype(dtype)


def spoil(valid: ArrayLike, x: Array) -> Array:
    """x, marked as failed where it is not valid. `valid` matches the leading axes of x."""
    valid = jnp.asarray(valid)
    return jnp.where(lax.expand_dims(valid, range(valid.ndim, x.ndim)), x, failure(x.dtype))


@dataclasses.dataclass(frozen=True)
class Domain:
    """The values that one parameter may take."""

    text: str
    holds: Callable[[ArrayLike], ArrayLike]
    #: A valid value that stands in for a bad traced one, so that its loops end at once.
    safe: float = 1
    #: The number of axes that the parameter has for one element: 1 for a vector.
    rank: int = 0
    #: Whether whole numbers are kept as integers, where floats would round them.
    whole: bool = False

    def vector(self) -> "Domain":
        return dataclasses.replace(self, rank=1)

    def up_to(self, most: int, method: str) -> "Domain":
        """The part of this domain that a method with a limit can serve."""
        text = f'{self.text}, and at most {most} for method="{method}" (the default has no limit)'
        return dataclasses.replace(self, text=text, holds=lambda x: self.holds(x) & (x <= most))

    def read(self, owner: str, name: str, value: ArrayLike, dtype: DType) -> ArrayLike:
        """Convert and check the user's argument."""
        array = as_array(name, value)
        if array.ndim < self.rank or 0 in array.shape[array.ndim - self.rank :]:
            raise ValueError(
                f"{owner}: {name} must have at least {self.rank} non-empty last axes, got shape "
                f"{array.shape}. Pass an array."
            )
        message = f"{owner}: {name} must be {self.text}, got {{}}. Pass a value in that range."
        if self.whole:
            require(self.holds, message, array.astype(int) if array.dtype == bool else array)
            return _narrowed(name, array, dtype)
        converted = as_float(name, array, dtype)
        if not is_traced(array) and array.dtype == np.float64 != dtype:
            require(self.holds, message, array)
            message = message.replace("got {}", f"got a value that is {{}} in {np.dtype(dtype)}")
        require(self.holds, message, converted)
        return converted


def _narrowed(name: str, array: ArrayLike, dtype: DType) -> ArrayLike:
    integer = jax.dtypes.canonicalize_dtype(int)
    if isinstance(array, jax.Array):
        if jnp.issubdtype(array.dtype, jnp.floating):
            return as_float(name, array)
        return array if array.dtype.itemsize >= 4 else array.astype(np.int32)
    if array.dtype in (np.int32, integer):
        return array
    fits = not array.size or float(np.abs(array).max()) < np.iinfo(integer).max + 1
    return array.astype(integer) if fits else as_float(name, array, dtype)


@dataclasses.dataclass(frozen=True)
class Relation:
    """A condition on some parameters together, which their safe values meet."""

    names: tuple[str, ...]
    holds: Callable[..., ArrayLike]
    message: str


def _tiny(x: ArrayLike) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def _is_whole(x: ArrayLike) -> ArrayLike:
    if jnp.issubdtype(x.dtype, jnp.floating):
        return (x >= 0) & (x < np.inf) & (namespace(x).floor(x) == x)
    return x >= 0


FINITE = Domain("finite", lambda x: abs(x) < np.inf)
NOT_NAN = Domain("a number or an infinity", lambda x: x == x)
# XLA treats subnormal floats as zero, so they do not count as positive.
POSITIVE = Domain("positive and finite", lambda x: (x >= _tiny(x)) & (x < np.inf))
NONNEGATIVE = Domain("non-negative and finite", lambda x: (x >= 0) & (x < np.inf))
PROBABILITY = Domain("in [0, 1]", lambda x: (x >= 0) & (x <= 1), 0.5)
POSITIVE_PROBABILITY = Domain("in (0, 1]", lambda x: (x >= _tiny(x)) & (x <= 1), 0.5)
WHOLE = Domain("a whole number, at least 0", _is_whole, whole=True)
POSITIVE_WHOLE = Domain("a whole number, at least 1", lambda x: _is_whole(x) & (x > 0), whole=True)
#: The shape of a gamma law, whose log draws are as large as 45 / shape.
SHAPE = Domain(
    "positive and finite (at least 1e-35 in float32, 1e-305 in float64)",
    lambda x: (x >= 1e-305 if x.dtype == np.float64 else x >= 1e-35) & (x < np.inf),
    2,
)
