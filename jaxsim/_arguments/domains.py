"""The values that parameters may take."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.modes import namespace
from .._types import ArrayLike, DType, Numbers
from .arrays import (
    as_array,
    as_float,
    clamp_rounding_negatives,
    is_off_host,
    is_traced,
    on_host,
    placed_like,
)
from .checks import checked, require
from .dtypes import is_kind
from .shapes import as_shape


class Conversion(enum.Enum):
    """How an argument is converted before a kernel gets it."""

    #: To the float type of the arithmetic.
    FLOAT = enum.auto()
    #: As FLOAT, but a 16-bit float stays as it is, to save a copy of a large array.
    NARROW_FLOAT = enum.auto()
    #: As FLOAT, and a weight that rounding left just below 0 becomes 0.
    WEIGHTS = enum.auto()
    #: To an integer type, wherever a float would round the number.
    WHOLE = enum.auto()
    #: Not at all. The argument is not checked either.
    NONE = enum.auto()


@dataclasses.dataclass(frozen=True)
class Domain:
    """The values that one parameter may take."""

    #: Completes the error message "x must be ...".
    text: str
    holds: Callable[[Numbers], Numbers]
    #: A valid value that replaces a bad traced one, so that its loops end at once.
    placeholder: float = 1
    #: The number of axes that the parameter has for one element: 1 for a vector.
    rank: int = 0
    conversion: Conversion = Conversion.FLOAT
    #: Whether the engine fails the elements of a bad traced value. If not, the kernel must.
    engine_checks: bool = True

    def vector(self) -> "Domain":
        return dataclasses.replace(self, rank=1)

    def up_to(self, most: int, method: str | None = None) -> "Domain":
        """The part of this domain that a loop of bounded length can serve."""
        text = f"{self.text}, and at most {most}"
        text += f' for method="{method}" (the default has no limit)' if method else ""
        return dataclasses.replace(self, text=text, holds=lambda x: self.holds(x) & (x <= most))

    def read(self, owner: str, name: str, value: ArrayLike, dtype: DType) -> Numbers:
        """Convert and check the user's argument."""
        array = self.shaped(owner, name, value)
        if self.conversion is Conversion.NONE:
            return array
        if isinstance(array, jax.Array) and not is_off_host(array):
            host = on_host(array)
            converted = self.read(owner, name, host, dtype)
            return array if converted is host else placed_like(converted, array)
        array = clamp_rounding_negatives(array) if self.conversion is Conversion.WEIGHTS else array
        message = f"{owner}: {name} must be {self.text}, got {{}}. Pass a value in that range."
        if self.conversion is Conversion.WHOLE:
            whole = array.astype(np.int32) if array.dtype == bool else array
            return checked(self.holds, message, whole, result=_narrowed(name, array, dtype))
        is_kept = (
            self.conversion is Conversion.NARROW_FLOAT
            and is_kind(array.dtype, "float")
            and array.dtype.itemsize == 2
        )
        converted = array if is_kept else as_float(name, array, dtype)
        if not is_traced(array) and array.dtype == np.float64 != dtype:
            require(self.holds, message, array)
            message = message.replace("got {}", f"got a value that is {{}} in {np.dtype(dtype)}")
        return checked(self.holds, message, converted, result=converted)

    def shaped(self, owner: str, name: str, value: ArrayLike) -> Numbers:
        """The argument as an array with enough axes."""
        array = as_array(name, value)
        if self.rank and (array.ndim < self.rank or 0 in array.shape[-self.rank :]):
            raise ValueError(
                f"{owner}: {name} must have at least {self.rank} non-empty last axes, got shape "
                f"{array.shape}. Pass an array."
            )
        return array


def _narrowed(name: str, array: Numbers, dtype: DType) -> Numbers:
    """Whole numbers in a type that JAX holds: an integer, unless they are too large for any."""
    if isinstance(array, jax.Array):
        if jnp.issubdtype(array.dtype, jnp.floating):
            return as_float(name, array)
        return array if array.dtype.itemsize >= 4 else array.astype(np.int32)
    integers = [jax.dtypes.canonicalize_dtype(kind) for kind in (np.int64, np.uint64)]
    if array.dtype in (np.int32, np.uint32, *integers):
        return array
    largest = np.abs(array).max(initial=0).item()
    fitting = [kind for kind in integers if largest <= np.iinfo(kind).max]
    with np.errstate(invalid="ignore"):
        return array.astype(fitting[0]) if fitting else as_float(name, array, dtype)


class Relation(NamedTuple):
    """A condition on some parameters together, which their placeholders meet."""

    names: tuple[str, ...]
    holds: Callable[..., Numbers]
    message: str


def _tiny(x: Numbers) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def _is_whole(x: Numbers) -> Numbers:
    if jnp.issubdtype(x.dtype, jnp.floating):
        return (x >= 0) & (x < np.inf) & (namespace(x).floor(x) == x)
    return x >= 0


ANY = Domain("any number", lambda x: True, conversion=Conversion.NONE, engine_checks=False)
FINITE = Domain("finite", lambda x: abs(x) < np.inf)
NOT_NAN = Domain("a number or an infinity", lambda x: x == x)
# XLA treats subnormal floats as zero, so they do not count as positive.
POSITIVE = Domain("positive and finite", lambda x: (x >= _tiny(x)) & (x < np.inf))
NONNEGATIVE = Domain("non-negative and finite", lambda x: (x >= 0) & (x < np.inf))
PROBABILITY = Domain("in [0, 1]", lambda x: (x >= 0) & (x <= 1), 0.5)
POSITIVE_PROBABILITY = Domain("in (0, 1]", lambda x: (x >= _tiny(x)) & (x <= 1), 0.5)
WHOLE = Domain("a whole number, at least 0", _is_whole, conversion=Conversion.WHOLE)
POSITIVE_WHOLE = Domain(
    "a whole number, at least 1", lambda x: _is_whole(x) & (x > 0), conversion=Conversion.WHOLE
)
#: The shape of a gamma law, whose log draws are as large as 45 / shape.
GAMMA_SHAPE = Domain(
    "positive and finite (at least 1e-35 in float32, 1e-305 in float64)",
    lambda x: (x >= 1e-305 if x.dtype == np.float64 else x >= 1e-35) & (x < np.inf),
    2,
)


def _fits(x: Numbers) -> Numbers:
    most = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x < float(most + 1)
    return x <= x.dtype.type(min(most, np.iinfo(x.dtype).max))


POPULATION = dataclasses.replace(
    WHOLE,
    text="a whole number, at least 0, that fits the default integer",
    holds=lambda x: WHOLE.holds(x) & _fits(x),
)


def require_ordered(owner: str, low: Numbers, high: Numbers) -> Numbers:
    message = f"{owner}: low must be below high, got {{}} and {{}}. Pass an interval with a width."
    return require(lambda low, high: low < high, message, low, high)


def read_box(owner: str, low: ArrayLike, high: ArrayLike, dtype: DType) -> tuple[Any, Any]:
    """The corners of a box, broadcast together. A bad traced side is NaN."""
    low = FINITE.read(owner, "low", low, dtype)
    high = FINITE.read(owner, "high", high, dtype)
    shape = as_shape(None, low=low.shape, high=high.shape)
    xp = namespace(low, high)
    low, high = xp.broadcast_to(low, shape), xp.broadcast_to(high, shape)
    valid = require_ordered(owner, low, high) & xp.isfinite(low) & xp.isfinite(high)
    return xp.where(valid, low, np.nan), high


LOWER_END = dataclasses.replace(FINITE, placeholder=0)


#: A gamma law takes these too. Below a `GAMMA_SHAPE`, all its mass is at 0.
GAMMA_SHAPE_OR_ZERO = dataclasses.replace(NONNEGATIVE, placeholder=2)


#: Weights of outcomes, along the last axis.
WEIGHT_VECTOR = dataclasses.replace(NONNEGATIVE, rank=1, conversion=Conversion.WEIGHTS)
