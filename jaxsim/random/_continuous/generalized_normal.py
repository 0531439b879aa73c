"""The generalised normal law."""

import dataclasses

import jax.numpy as jnp

from ..._algorithms.gamma import draw_gamma
from ..._arguments.domains import POSITIVE
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

EXPONENT = dataclasses.replace(
    POSITIVE, text="from 1e-18 to 1e18", holds=lambda p: (p >= 1e-18) & (p <= 1e18)
)


@kernel_sampler("generalized_normal", traits=Trait.LOOPS, p=EXPONENT)
def _generalized_normal(stream: Stream, p: Array) -> Array:
    size, sign = stream.split()
    return variate.signed(sign, jnp.exp(draw_gamma(size, 1 / p).log / p))


def generalized_normal(
    key: Array,
    p: ArrayLike,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The law with density in proportion to exp(-|x|^p).

    Args:
        p: from 1e-18 to 1e18.

    >>> random.generalized_normal(key, 1.5, (3,)).shape
    (3,)
    """
    return _generalized_normal(
        key, p, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding
    )
