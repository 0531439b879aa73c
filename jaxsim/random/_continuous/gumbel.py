"""The Gumbel law."""

from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, DType, ShapeLike, Sharding
from .._modes import JaxMode


@kernel_sampler("gumbel", traits=Trait.PAIRED, family="gumbel")
def _gumbel(stream: Stream) -> Array:
    return variate.gumbel(stream)


def gumbel(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    mode: JaxMode = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Gumbel distribution, with CDF exp(-exp(-x)), from -3.8 out to 45.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        mode: accepted for `jax.random`'s sake; every mode has the full range.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    >>> noise = random.gumbel(key, (4,))
    >>> print(noise)
    [ 0.61  0.09  1.41 -0.49]
    """
    as_option("mode", mode, JaxMode)
    return _gumbel(key, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
