"""The logistic law."""

import jax.numpy as jnp

from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.law import law
from ..._math.elementary import log
from ..._types import Array, DType, ShapeLike, Sharding


@law("logistic", Trait.PAIRED)
def _logistic(stream: Stream) -> Array:
    upper, v = variate.tail(stream)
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
