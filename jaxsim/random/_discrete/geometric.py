"""The geometric law."""

from ..._algorithms.geometric import first_success
from ..._arguments.domains import POSITIVE_PROBABILITY
from ..._arguments.dtypes import as_dtype
from ..._backend.workarounds import accurate_log1p
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler("geometric", traits=Trait.DISCRETE | Trait.COUNTS, p=POSITIVE_PROBABILITY)
def _geometric(stream: Stream, p: Array) -> ExactCount:
    return first_success(stream, -accurate_log1p(-p))


def geometric(
    key: Array,
    p: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The number of trials up to and including the first success: 1, 2, 3, ...

    Args:
        p: in (0, 1]. A count too large for `dtype` is -1.

    >>> random.geometric(key, 1.0, (3,)).tolist()
    [1, 1, 1]
    """
    return _geometric(
        key,
        p,
        shape=shape,
        dtype=as_dtype(dtype, int, "integer or float"),
        out_sharding=out_sharding,
    )
