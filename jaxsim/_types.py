"""Type aliases shared by every layer."""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec


class SupportsArray(Protocol):
    """Whatever NumPy can convert, such as a pandas column or frame."""

    def __array__(self) -> Any: ...


class SparseMatrix(Protocol):
    """A sparse matrix of SciPy's or of `jax.experimental.sparse`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def todense(self) -> Any: ...


class HasCdf(Protocol):
    """A distribution with a CDF, such as one of SciPy's."""

    def cdf(self, x: Any, /) -> Any: ...


class HasPdf(Protocol):
    """A continuous distribution with a density and a support, such as one of SciPy's."""

    def pdf(self, x: Any, /) -> Any: ...

    def support(self) -> tuple[Any, Any]: ...


class HasPmf(Protocol):
    """A discrete distribution with a mass function, such as one of SciPy's."""

    def pmf(self, k: Any, /) -> Any: ...


Array: TypeAlias = jax.Array
#: An array as the user passes it.
ArrayLike: TypeAlias = jax.typing.ArrayLike | Fraction | SupportsArray | Sequence["ArrayLike"]
DType: TypeAlias = jax.typing.DTypeLike | None
ShapeLike: TypeAlias = int | Sequence[int]
Sharding: TypeAlias = NamedSharding | PartitionSpec | None
#: Any callable used as ``sampler(key, shape=shape)``.
Sampler: TypeAlias = Callable[..., Any]
#: A function applied to every element of an array, such as a density, a CDF or a quantile.
Elementwise: TypeAlias = Callable[[Any], Any]
#: Arrays in any containers that JAX knows.
PyTree: TypeAlias = Any

#: A NumPy or a JAX array, in private code that is written once for both.
Numbers: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]
#: A NumPy array, on the host.
Floats: TypeAlias = np.ndarray[Any, Any]
