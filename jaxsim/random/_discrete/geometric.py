"""The geometric law."""

import numpy as np

from ..._algorithms import scores
from ..._algorithms.geometric import trials_to_success
from ..._arguments.domains import POSITIVE_PROBABILITY
from ..._arguments.dtypes import as_dtype
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler(
    "geometric",
    traits=Trait.DISCRETE | Trait.COUNTS,
    score=lambda x, p, **_: scores.of_waiting(x - 1, 1, p, 1 - p),
    p=POSITIVE_PROBABILITY,
)
def _geometric(stream: Stream, p: Array, *, out: np.dtype) -> Array:
    return trials_to_success(stream, p, out)


def geometric(
    key: Array,
    p: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the geometric distribution: the trials up to and including the first success.

    Args:
        key: a PRNG key.
        p: in (0, 1]. A count too large for `dtype` is -1.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape` and type `dtype`. They start at 1.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> throws_to_a_six = random.geometric(key, 1 / 6, (5,))
    >>> print(throws_to_a_six)
    [ 3  6  2  9 19]
    """
    dtype = as_dtype(dtype, int, "integer or float")
    return _geometric(key, p, shape=shape, dtype=dtype, out_sharding=out_sharding, out=dtype)
