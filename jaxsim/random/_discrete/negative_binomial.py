"""The negative binomial law."""

from ..._algorithms import scores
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
    score=lambda x, n, p, _: scores.of_waiting(x, n, p, 1 - p),
    inverse="negative_binomial",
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
    """Draw from the negative binomial distribution: the failures before the n-th success.

    Args:
        key: a PRNG key.
        n: positive, and not necessarily whole.
        p: the probability of success, in (0, 1]. A count too large for `dtype` is -1.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape` and type `dtype`. They start at 0.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> failures = random.negative_binomial(key, 3, 0.5, (6,))
    >>> print(failures)
    [2 1 5 4 3 2]
    """
    dtype = as_dtype(dtype, int, "integer or float")
    n, p = co_aligned("np", (n, p))
    return _negative_binomial(
        key, n, *complement_arguments(p, dtype), shape=shape, dtype=dtype, out_sharding=out_sharding
    )
