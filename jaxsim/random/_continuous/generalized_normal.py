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


@kernel_sampler("generalized_normal", traits=Trait.LOOPS, inverse="generalized_normal", p=EXPONENT)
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
    """Draw from the generalised normal distribution, with density in proportion to exp(-|x|^p).

    Args:
        key: a PRNG key.
        p: from 1e-18 to 1e18.
        shape: the shape of the draws.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> noise = random.generalized_normal(key, 1.5, (3,))
    >>> print(noise)
    [0.41 0.02 1.15]
    """
    return _generalized_normal(
        key, p, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding
    )
