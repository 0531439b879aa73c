"""The Cauchy law."""

from ..._arguments.dtypes import as_dtype
from ..._bits import transforms, variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, DType, ShapeLike, Sharding


@kernel_sampler("cauchy", traits=Trait.PAIRED, family="cauchy")
def _cauchy(stream: Stream) -> Array:
    return transforms.cauchy_quantile(*variate.tail(stream))


def cauchy(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the Cauchy distribution, with density 1 / (pi (1 + x^2)), out to 1e19 in size.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    >>> errors = random.cauchy(key, (3,))
    >>> print(errors)
    [-0.26  0.33 -1.24]
    """
    return _cauchy(key, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
