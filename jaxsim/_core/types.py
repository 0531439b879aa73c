"""Type aliases shared by every layer."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jax.sharding import NamedSharding, PartitionSpec

Array: TypeAlias = jax.Array
#: Anything NumPy or JAX can read as an array: a number, a list, a pandas column, an array.
ArrayLike: TypeAlias = Any
DType: TypeAlias = Any
PyTree: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]
ShapeLike: TypeAlias = int | Sequence[int]
Sharding: TypeAlias = NamedSharding | PartitionSpec | None
#: Any callable used as ``sampler(key, shape=shape)``.
Sampler: TypeAlias = Callable[..., Any]
#: A function applied to every element of an array, such as a density, a CDF or a quantile.
Elementwise: TypeAlias = Callable[[Any], Any]
