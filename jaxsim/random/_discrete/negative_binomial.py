"""The negative binomial law."""

from ..._algorithms.poisson import draw_mixed_poisson
from ..._arguments.complements import complement, complement_arguments
from ..._arguments.domains import ANY, GAMMA_SHAPE, POSITIVE_PROBABILITY
from ..._arguments.dtypes import as_dtype
from ..._arguments.labels import co_aligned
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler(
    "negative_binomial",
    traits=Trait.LOOPS | Trait.DISCRETE | Trait.COUNTS,
    n=GAMMA_SHAPE,
    p=POSITIVE_PROBABILITY,
    q=ANY,
)
def _negative_binomial(stream: Stream, n: Array, p: Array, q: Array) -> ExactCount:
    return draw_mixed_poisson(stream, n, complement(p, q) / p)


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
    n, p = co_aligned("np", (n, p))
    return _negative_binomial(
        key, n, *complement_arguments(p, dtype), shape=shape, dtype=dtype, out_sharding=out_sharding
    )
