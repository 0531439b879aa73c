"""The Weibull law."""

from ..._arguments.arrays import shape_of
from ..._arguments.domains import NONNEGATIVE, POSITIVE
from ..._arguments.dtypes import as_dtype
from ..._arguments.shapes import widened
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import raw_log
from ..._math.gradients import scaled_exp
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler(
    "weibull_min",
    traits=Trait.PAIRED,
    family="weibull_min",
    scale=NONNEGATIVE,
    concentration=POSITIVE,
)
def _weibull_min(stream: Stream, scale: Array, concentration: Array) -> Array:
    return scaled_exp(raw_log(variate.exponential(stream)), concentration, scale)


def weibull_min(
    key: Array,
    scale: ArrayLike,
    concentration: ArrayLike,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Weibull distribution, with CDF 1 - exp(-(x / scale)^concentration).

    Args:
        key: a PRNG key.
        scale: non-negative.
        concentration: positive; often called the shape.
        shape: the shape of the draws.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> lifetimes = random.weibull_min(key, 2.0, 1.5, (3,))
    >>> print(lifetimes)
    [1.33 1.89 0.78]
    """
    shape = widened(
        shape,
        scale=shape_of("scale", scale),
        concentration=shape_of("concentration", concentration),
    )
    return _weibull_min(
        key, scale, concentration, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding
    )
