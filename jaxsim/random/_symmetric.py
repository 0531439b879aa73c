"""Symmetric laws with a closed-form quantile, inverted from the nearer tail."""

import jax.numpy as jnp

from .._core.arguments import as_dtype
from .._core.elementary import log, quarter_sine
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, DType, ShapeLike, Sharding


def standard_cauchy(upper: Array, v: Array) -> Array:
    size = quarter_sine(1 - 2 * v) / quarter_sine(2 * v)
    return jnp.where(upper, size, -size)


@law("cauchy", paired=True)
def _cauchy(stream: Stream) -> Array:
    return standard_cauchy(*stream.tail())


def cauchy(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """The law with density 1 / (pi (1 + x^2)), out to 1e19 in size.

    >>> random.cauchy(key, (3,)).shape
    (3,)
    """
    return _cauchy(key, shape, as_dtype(dtype), out_sharding)


@law("laplace", paired=True)
def _laplace(stream: Stream) -> Array:
    upper, v = stream.tail()
    size = -log(2 * v)
    return jnp.where(upper, size, -size)


def laplace(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """The law with density exp(-|x|) / 2, out to 44 in size.

    >>> random.laplace(key, (3,)).shape
    (3,)
    """
    return _laplace(key, shape, as_dtype(dtype), out_sharding)


@law("logistic", paired=True)
def _logistic(stream: Stream) -> Array:
    upper, v = stream.tail()
    excess = (1 - 2 * v) / v
    size = log(1 + excess, excess)
    return jnp.where(upper, size, -size)


def logistic(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """The law with CDF 1 / (1 + exp(-x)), out to 45 in size.

    >>> random.logistic(key, (3,)).shape
    (3,)
    """
    return _logistic(key, shape, as_dtype(dtype), out_sharding)
