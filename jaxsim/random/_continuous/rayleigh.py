"""The Rayleigh law."""

import jax.numpy as jnp

from ..._arguments.domains import NONNEGATIVE
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler("rayleigh", traits=Trait.PAIRED, family="rayleigh", scale=NONNEGATIVE)
def _rayleigh(stream: Stream, scale: Array) -> Array:
    return scale * jnp.sqrt(2 * variate.exponential(stream))


def rayleigh(
    key: Array,
    scale: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Rayleigh distribution, with CDF 1 - exp(-x^2 / (2 scale^2)).

    Args:
        key: a PRNG key.
        scale: non-negative.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> wave_heights = random.rayleigh(key, 2.0, (4,))
    >>> print(wave_heights)
    [2.08 2.71 1.4  3.61]
    """
    return _rayleigh(key, scale, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
