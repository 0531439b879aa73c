"""The power law on [0, 1]."""

from ..._arguments.domains import POSITIVE
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.gradients import scaled_exp
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler("power", traits=Trait.PAIRED, a=POSITIVE)
def _power(stream: Stream, a: Array) -> Array:
    return scaled_exp(-variate.exponential(stream), a)


def power(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The law with density a x^(a - 1) on [0, 1].

    Args:
        a: positive.

    >>> random.power(key, [0.5, 5.0]).shape
    (2,)
    """
    return _power(key, a, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
