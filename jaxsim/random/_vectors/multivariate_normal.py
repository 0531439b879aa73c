"""The multivariate normal law."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._algorithms.covariance import Factorization, square_root
from ..._arguments.arrays import as_array
from ..._arguments.domains import ANY, FINITE
from ..._arguments.dtypes import as_dtype, is_kind, precision_of
from ..._arguments.labels import aligned, labels_of, squared_up
from ..._arguments.options import as_option
from ..._arguments.shapes import as_shape
from ..._backend.modes import size_bound
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.pairs import by_component, in_pairs
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

#: XLA's gradient of a product with so few terms is slow, so they are written out.
_SHORT = 4


def _of_normals(z: Array, mean: Array, factor: Array) -> Array:
    return mean + jnp.einsum("...ij,...j->...i", factor, z, precision="highest")


@kernel_sampler(
    "multivariate_normal",
    inverse=_of_normals,
    mean=FINITE.vector(),
    cov=dataclasses.replace(ANY, rank=2),
)
def _multivariate_normal(stream: Stream, mean: Array, factor: Array) -> Array:
    size, components = mean.shape[-1], stream.expand(mean.shape[-1])
    if size_bound(size) <= _SHORT:
        z = by_component(components, variate.normal)
        return mean + sum(factor[..., j] * z[j][..., None] for j in range(size))
    return _of_normals(in_pairs(components, variate.normal), mean, factor)


@kernel_sampler("multivariate_normal")
def _no_components(stream: Stream) -> Array:
    return variate.normal(stream.expand(0))


def multivariate_normal(
    key: Array,
    mean: ArrayLike,
    cov: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    method: Factorization = "cholesky",
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the multivariate normal distribution with this mean and covariance.

    A covariance that is indefinite only by rounding, as a computed posterior often is, is mended.
    Any other that is not positive semidefinite is a bad parameter.

    Args:
        key: a PRNG key.
        mean: of shape (..., n); the last axis is appended to `shape`.
        cov: symmetric, of shape (..., n, n).
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        method: how to factor `cov`. If rounding has left it singular or just indefinite, "cholesky"
            raises the variances by the least that mends it, which is at most 4 n units in their
            last place. The others add nothing, and have only a first derivative. "eigh" and "svd"
            scale the eigenvectors, whose signs differ between a CPU and an accelerator, and so do
            their draws. "sqrtm" takes the symmetric root, which is the same on every device.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(*shape, n)` and type `dtype`. The default type is that of the parameters.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> x = random.multivariate_normal(key, [0, 5], [[2, 1], [1, 2]])
    >>> print(x)
    [-1.19  3.65]
    """
    as_option("method", method, Factorization)
    types: list[Any] = [getattr(x, "dtype", None) for x in (mean, cov)]
    given = [kind for kind in types if isinstance(kind, np.dtype) and is_kind(kind, "float")]
    dtype = as_dtype(dtype, max(given, key=lambda kind: kind.itemsize, default=float))
    cov = aligned("cov", cov, labels_of(mean)) if getattr(mean, "ndim", 0) == 1 else cov
    centre = as_array("mean", mean)
    spread = as_array("cov", squared_up("cov", cov))
    event = centre.shape[-1:]
    if not event or spread.shape[-2:] != event * 2:
        raise ValueError(
            f"multivariate_normal: mean and cov must have shapes (..., n) and (..., n, n), got "
            f"{centre.shape} and {spread.shape}. Pass a vector and a square matrix."
        )
    if event == (0,):
        shape = as_shape(shape, mean=centre.shape[:-1], cov=spread.shape[:-2])
        return _no_components(key, shape=shape, dtype=dtype, out_sharding=out_sharding, event=event)
    with precision_of(dtype):
        factor = square_root("multivariate_normal", "cov", spread, dtype, method)
    return _multivariate_normal(
        key, centre, factor, shape=shape, dtype=dtype, out_sharding=out_sharding, event=event
    )
