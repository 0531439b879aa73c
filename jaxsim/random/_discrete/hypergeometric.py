"""The hypergeometric law."""

from ..._algorithms.hypergeometric import as_unsigned, draw_hypergeometric
from ..._arguments.domains import POPULATION, Relation
from ..._arguments.dtypes import as_dtype
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

_ENOUGH = Relation(
    ("nsample", "ngood", "nbad"),
    lambda nsample, ngood, nbad: as_unsigned(nsample) <= as_unsigned(ngood) + as_unsigned(nbad),
    "nsample must not exceed ngood + nbad, got {} from {} + {}. Draw fewer.",
)


@kernel_sampler(
    "hypergeometric",
    traits=Trait.LOOPS | Trait.DISCRETE | Trait.COUNTS,
    relations=[_ENOUGH],
    ngood=POPULATION,
    nbad=POPULATION,
    nsample=POPULATION,
)
def _hypergeometric(stream: Stream, *sizes: Array) -> ExactCount:
    return ExactCount.of(draw_hypergeometric(stream, *map(as_unsigned, sizes)), stream.dtype)


def hypergeometric(
    key: Array,
    ngood: ArrayLike,
    nbad: ArrayLike,
    nsample: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the hypergeometric distribution.

    It counts the good items among `nsample` that are drawn without replacement.

    Args:
        key: a PRNG key.
        ngood, nbad: whole numbers that fit the default integer.
        nsample: a whole number, at most ngood + nbad.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> hearts = random.hypergeometric(key, 13, 39, 5, (6,))
    >>> print(hearts)
    [1 1 2 0 0 1]
    """
    dtype = as_dtype(dtype, int, "integer or float")
    return _hypergeometric(
        key, ngood, nbad, nsample, shape=shape, dtype=dtype, out_sharding=out_sharding
    )
