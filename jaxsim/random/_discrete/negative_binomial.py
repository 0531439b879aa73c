"""The negative binomial law."""

from ..._algorithms.poisson import draw_mixed_poisson
from ..._arguments.domains import POSITIVE_PROBABILITY, SHAPE
from ..._arguments.dtypes import as_dtype
from ..._bits.stream import Stream
from ..._engine.count import Count
from ..._engine.job import Trait
from ..._engine.law import law
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@law("negative_binomial", Trait.LOOPS | Trait.DISCRETE, n=SHAPE, p=POSITIVE_PROBABILITY)
def _negative_binomial(stream: Stream, n: Array, p: Array) -> Count:
    return draw_mixed_poisson(stream, n, (1 - p) / p)


def negative_binomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The number of failures before the n-th success: 0, 1, 2, ...

    Args:
        n: positive, and not necessarily whole.
        p: the probability of success, in (0, 1]. A count too large for `dtype` is -1.

    >>> round(float(random.negative_binomial(key, 3, 0.5, (100_000,)).mean()))
    3
    """
    dtype = as_dtype(dtype, int, "integer or float")
    return _negative_binomial(key, shape, dtype, out_sharding, n, p)
