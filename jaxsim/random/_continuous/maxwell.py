"""The Maxwell law, one-sided and two-sided."""

import jax.numpy as jnp

from ..._arguments.arrays import shape_of
from ..._arguments.domains import FINITE, NONNEGATIVE
from ..._arguments.dtypes import as_dtype
from ..._arguments.shapes import as_shape
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


def _speed(stream: Stream) -> Array:
    """The length of three normals, two of which have the squared length 2 E."""
    line, plane = stream.split()
    return jnp.sqrt(variate.normal(line) ** 2 + 2 * variate.exponential(plane))


_maxwell = kernel_sampler("maxwell", traits=Trait.PAIRED, inverse="maxwell")(_speed)


def maxwell(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the Maxwell distribution, with density in proportion to x^2 exp(-x^2 / 2).

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    >>> speeds = random.maxwell(key, (4,))
    >>> print(speeds)
    [1.67 1.55 1.78 1.02]
    """
    return _maxwell(key, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)


@kernel_sampler("double_sided_maxwell", traits=Trait.PAIRED, loc=FINITE, scale=NONNEGATIVE)
def _double_sided_maxwell(stream: Stream, loc: Array, scale: Array) -> Array:
    size, sign = stream.split()
    return loc + scale * variate.signed(sign, _speed(size))


def double_sided_maxwell(
    key: Array,
    loc: ArrayLike,
    scale: ArrayLike,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw loc + scale M, where M has the Maxwell distribution and a random sign.

    Args:
        key: a PRNG key.
        loc: finite.
        scale: non-negative.
        shape: as in `jax.random`, the parameters' shape is appended to it, and stands in for it if
            it is empty.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of type `dtype`, in `shape` followed by the parameters' shape.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> x = random.double_sided_maxwell(key, 0.0, 1.0, (3,))
    >>> print(x)
    [1.62 2.67 1.36]
    """
    own = as_shape(None, loc=shape_of("loc", loc), scale=shape_of("scale", scale))
    shape = (as_shape(shape) or own) + own
    return _double_sided_maxwell(
        key, loc, scale, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding
    )
