"""The logistic law."""

import jax.numpy as jnp

from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import raw_log
from ..._types import Array, DType, ShapeLike, Sharding


@kernel_sampler("logistic", traits=Trait.PAIRED, family="logistic")
def _logistic(stream: Stream) -> Array:
    upper, v = variate.tail(stream)
    excess = (1 - 2 * v) / v
    size = raw_log(1 + excess, excess)
    return jnp.where(upper, size, -size)


def logistic(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the logistic distribution, with CDF 1 / (1 + exp(-x)), out to 45 in size.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    >>> noise = random.logistic(key, (3,))
    >>> print(noise)
    [-0.33  0.41 -1.29]
    """
    return _logistic(key, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
