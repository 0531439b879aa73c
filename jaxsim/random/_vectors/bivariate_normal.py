"""Pairs of correlated normals."""

import dataclasses

import jax.numpy as jnp

from ..._arguments.domains import FINITE
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import safe_sqrt
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

_CORRELATION = dataclasses.replace(
    FINITE, text="in [-1, 1]", holds=lambda x: abs(x) <= 1, placeholder=0
)


def _correlated(first: Array, second: Array, rho: Array) -> Array:
    mixed = rho * first + safe_sqrt((1 - rho) * (1 + rho)) * second
    return jnp.stack([first, mixed], axis=-1)


@kernel_sampler(
    "bivariate_normal",
    inverse=lambda z, rho: _correlated(z[..., 0], z[..., 1], rho),
    rho=_CORRELATION,
)
def _bivariate_normal(stream: Stream, rho: Array) -> Array:
    first, second = (variate.normal(part) for part in stream.split())
    return _correlated(first, second, rho)


def bivariate_normal(
    key: Array,
    rho: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw pairs of standard normals with correlation rho.

    Args:
        key: a PRNG key.
        rho: in [-1, 1]. The gradient is unbiased inside that range, and finite at its ends.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(*shape, 2)` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> pair = random.bivariate_normal(key, 0.9)
    >>> print(pair)
    [-0.84 -1.17]
    """
    return _bivariate_normal(
        key, rho, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding, event=(2,)
    )
