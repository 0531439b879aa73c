"""The Pareto law."""

from ..._arguments.domains import POSITIVE
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.gradients import scaled_exp
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler("pareto", traits=Trait.PAIRED, family="pareto", b=POSITIVE)
def _pareto(stream: Stream, b: Array) -> Array:
    return scaled_exp(variate.exponential(stream), b)


def pareto(
    key: Array,
    b: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Pareto distribution, with density b / x^(b + 1) on x >= 1.

    Args:
        key: a PRNG key.
        b: positive. A draw beyond the largest float is infinite.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> claims = random.pareto(key, 3.0, (4,))
    >>> print(claims)
    [1.2  1.36 1.08 1.72]
    """
    return _pareto(key, b, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
