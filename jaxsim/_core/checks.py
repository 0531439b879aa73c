"""Checking values: concrete ones raise, traced ones spoil their own elements or fail checkify."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify

from .arguments import as_array, as_dtype, as_float, as_shape, is_traced, lenient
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
    """Demand holds(*values) everywhere. The message may have a {} for up to three of them."""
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
        with lenient():
            values = tuple(lax.stop_gradient(jnp.asarray(x)) for x in values)
            good = holds(*values)
            if good.size:
                _check(jnp.all(good), message, [_culprit(good, x) for x in values[:shown]])


def _check(good: Array, message: str, culprits: list[Array]) -> None:
    """A check whose payload always has the same types: room for three numbers of each kind.

    Only then does checkify report the first check to fail. Otherwise it reports the one traced
    first, which may be a cached inner check that the same bad value fails later.
    """
    kinds = {k: jax.dtypes.canonicalize_dtype(f"{k}8") for k in "iuf"}
    payload: dict[str, Any] = {f"{k}{i}": np.zeros((), kinds[k]) for k in kinds for i in range(3)}
    fields = []
    for i, x in enumerate(culprits):
        kind = x.dtype.kind if x.dtype.kind in kinds else "f"
        payload[f"{kind}{i}"] = x.astype(kinds[kind])
        fields.append(f"{{{kind}{i}}}")
    checkify.debug_check(good, message.format(*fields), **payload)


def _culprit(good: Array, x: Array) -> Array:
    floor = -np.inf if jnp.issubdtype(x.dtype, jnp.floating) else np.iinfo(x.dtype).min
    return jnp.max(jnp.where(good, floor, x))


def require_ordered(owner: str, low: ArrayLike, high: ArrayLike) -> None:
    message = f"{owner}: low must be below high, got {{}} and {{}}. Pass an interval with a width."
    require(lambda low, high: low < high, message, low, high)


def read_box(owner: str, low: ArrayLike, high: ArrayLike, dtype: DType) -> tuple[Any, Any]:
    """The corners of a box, broadcast together. A bad traced side is NaN."""
    low, high = FINITE.read(owner, "low", low, dtype), FINITE.read(owner, "high", high, dtype)
    shape, xp = as_shape(None, low=low.shape, high=high.shape), namespace(low, high)
    low, high = xp.broadcast_to(low, shape), xp.broadcast_to(high, shape)
    require_ordered(owner, low, high)
    return xp.where((low < high) & xp.isfinite(low + high * 0), low, np.nan), high


def spoil(valid: ArrayLike, x: Array) -> Array:
    """x, marked as failed where it is not valid. `valid` matches the leading axes of x.

    The mark is NaN, or -1 (all ones if unsigned). A bool has only False.
    """
    # Arithmetic, because selecting on a scalar can stop LLVM from vectorising the loop.
    valid = jnp.asarray(valid)
    valid = lax.expand_dims(valid, range(valid.ndim, x.ndim)) if valid.ndim else valid
    if x.dtype == np.bool_:
        return x & valid
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return x + jnp.where(valid, np.array(-0.0, x.dtype), np.array(np.nan, x.dtype))
    return x | (valid.astype(x.dtype) - 1)


@dataclasses.dataclass(frozen=True)
class Domain:
    """The values that one parameter may take."""

    text: str
    holds: Callable[[ArrayLike], ArrayLike]
    #: A valid value that stands in for a bad traced one, so that its loops end at once.
    safe: float = 1
    #: The number of axes that the parameter has for one element: 1 for a vector.
    rank: int = 0
    #: What the kernel gets: "float"; "whole", which is an integer where a float would round;
    #: or "any", which is neither converted nor checked.
    kind: str = "float"

    def vector(self) -> "Domain":
        return dataclasses.replace(self, rank=1)

    def up_to(self, most: int, method: str | None = None) -> "Domain":
        """The part of this domain that a loop of bounded length can serve."""
        text = f"{self.text}, and at most {most}"
        text += f' for method="{method}" (the default has no limit)' if method else ""
        return dataclasses.replace(self, text=text, holds=lambda x: self.holds(x) & (x <= most))

    def read(self, owner: str, name: str, value: ArrayLike, dtype: DType) -> ArrayLike:
        """Convert and check the user's argument."""
        if type(value) in (int, float):
            return _read_number(self, owner, name, value, dtype, as_dtype(None))
        return self._read(owner, name, value, dtype)

    def _read(self, owner: str, name: str, value: ArrayLike, dtype: DType) -> ArrayLike:
        array = as_array(name, value)
        if array.ndim < self.rank or 0 in array.shape[array.ndim - self.rank :]:
            raise ValueError(
                f"{owner}: {name} must have at least {self.rank} non-empty last axes, got shape "
                f"{array.shape}. Pass an array."
            )
        message = f"{owner}: {name} must be {self.text}, got {{}}. Pass a value in that range."
        if self.kind == "any":
            return array
        if self.kind == "whole":
            require(self.holds, message, array.astype(int) if array.dtype == bool else array)
            return _narrowed(name, array, dtype)
        converted = as_float(name, array, dtype)
        if not is_traced(array) and array.dtype == np.float64 != dtype:
            require(self.holds, message, array)
            message = message.replace("got {}", f"got a value that is {{}} in {np.dtype(dtype)}")
        require(self.holds, message, converted)
        return converted


@functools.lru_cache(maxsize=256, typed=True)
def _read_number(
    domain: Domain, owner: str, name: str, value: float, dtype: DType, _: DType
) -> Any:
    """Checking a Python number takes longer than a small draw, and loops repeat their numbers."""
    return domain._read(owner, name, value, dtype)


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


ANY = Domain("any number", lambda x: True, kind="any")
FINITE = Domain("finite", lambda x: abs(x) < np.inf)
NOT_NAN = Domain("a number or an infinity", lambda x: x == x)
# XLA treats subnormal floats as zero, so they do not count as positive.
POSITIVE = Domain("positive and finite", lambda x: (x >= _tiny(x)) & (x < np.inf))
NONNEGATIVE = Domain("non-negative and finite", lambda x: (x >= 0) & (x < np.inf))
PROBABILITY = Domain("in [0, 1]", lambda x: (x >= 0) & (x <= 1), 0.5)
POSITIVE_PROBABILITY = Domain("in (0, 1]", lambda x: (x >= _tiny(x)) & (x <= 1), 0.5)
WHOLE = Domain("a whole number, at least 0", _is_whole, kind="whole")
POSITIVE_WHOLE = Domain(
    "a whole number, at least 1", lambda x: _is_whole(x) & (x > 0), kind="whole"
)
#: The shape of a gamma law, whose log draws are as large as 45 / shape.
SHAPE = Domain(
    "positive and finite (at least 1e-35 in float32, 1e-305 in float64)",
    lambda x: (x >= 1e-305 if x.dtype == np.float64 else x >= 1e-35) & (x < np.inf),
    2,
)
