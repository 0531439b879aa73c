"""The Laplace law."""

import jax.numpy as jnp

from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import raw_log
from ..._types import Array, DType, ShapeLike, Sharding


@kernel_sampler("laplace", traits=Trait.PAIRED, family="laplace")
def _laplace(stream: Stream) -> Array:
    upper, v = variate.tail(stream)
    size = -raw_log(2 * v)
    return jnp.where(upper, size, -size)


def laplace(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the Laplace distribution, with density exp(-|x|) / 2, out to 44 in size.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    >>> noise = random.laplace(key, (3,))
    >>> print(noise)
    [-0.18  0.22 -0.84]
    """
    return _laplace(key, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
