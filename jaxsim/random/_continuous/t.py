"""Student's law."""

import jax.numpy as jnp
from jax import lax

from ..._algorithms.chisquare import over_degrees
from ..._algorithms.gamma import draw_gamma
from ..._arguments.domains import GAMMA_SHAPE
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler("t", traits=Trait.LOOPS, family="t", df=GAMMA_SHAPE)
def _t(stream: Stream, df: Array) -> Array:
    above, below = stream.split()
    base, exponent = over_degrees(draw_gamma(below, df / 2), df)
    return variate.normal(above) * lax.rsqrt(base) * jnp.exp(-exponent / 2)


def t(
    key: Array,
    df: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from Student's t distribution.

    Its density is in proportion to (1 + x^2 / df)^(-(df + 1) / 2).

    Args:
        key: a PRNG key.
        df: positive and finite. A draw beyond the largest float is infinite.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> returns = random.t(key, 4.0, (4,))
    >>> print(returns)
    [-0.8  -0.51  0.3  -0.64]
    """
    return _t(key, df, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
