"""The Gumbel law."""

from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, DType, ShapeLike, Sharding
from .._modes import JaxMode


@kernel_sampler("gumbel", traits=Trait.PAIRED)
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
    """The Gumbel law, with CDF exp(-exp(-x)), from -3.8 out to 45.

    Args:
        mode: accepted for `jax.random`'s sake; every mode has the full range.

    >>> round(float(random.gumbel(key, (100_000,)).mean()), 1)
    0.6
    """
    as_option("mode", mode, JaxMode)
    return _gumbel(key, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
