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


@kernel_sampler("t", traits=Trait.LOOPS, df=GAMMA_SHAPE)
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
    """Student's law, with density in proportion to (1 + x^2 / df)^(-(df + 1) / 2).

    Args:
        df: positive and finite. A draw beyond the largest float is infinite.

    >>> random.t(key, [1.0, 30.0], (4, 2)).shape
    (4, 2)
    """
    return _t(key, df, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
