"""The power law on [0, 1]."""

from ..._arguments.domains import POSITIVE
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.gradients import scaled_exp
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler("power", traits=Trait.PAIRED, family="power", a=POSITIVE)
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
    """Draw from the power function distribution, with density a x^(a - 1) on [0, 1].

    Args:
        key: a PRNG key.
        a: positive.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> x = random.power(key, 5.0, (4,))
    >>> print(x)
    [0.9  0.83 0.95 0.72]
    """
    return _power(key, a, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
