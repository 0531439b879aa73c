"""Uniform points of an L^p ball."""

import jax.numpy as jnp
from jax.scipy.special import logsumexp

from ..._algorithms.gamma import draw_gamma
from ..._arguments.dtypes import as_dtype
from ..._arguments.shapes import as_length
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import raw_log
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding
from .._continuous.generalized_normal import EXPONENT


@kernel_sampler("ball", traits=Trait.LOOPS, p=EXPONENT)
def _ball(stream: Stream, p: Array, *, d: int) -> Array:
    """Barthe, Guédon, Mendelson and Naor (2005), in logarithms."""
    size, sign, slack = stream.split(3)
    p = p[..., None] if p.ndim else p
    powers = draw_gamma(size.expand(d), 1 / p).log
    total = jnp.logaddexp(logsumexp(powers, axis=-1), raw_log(variate.exponential(slack)))
    return variate.signed(sign.expand(d), jnp.exp((powers - total[..., None]) / p))


def ball(
    key: Array,
    d: int,
    p: ArrayLike = 2,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw uniform points of the unit ball of the L^p norm.

    Args:
        key: a PRNG key.
        d: the dimension, which is appended to `shape`.
        p: from 1e-18 to 1e18.
        shape: the shape of the draws.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `(*shape, d)` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> point = random.ball(key, 3)
    >>> print(point)
    [0.26 0.1  0.66]
    """
    d = as_length("d", d)
    return _ball(
        key, p, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding, event=(d,), d=d
    )
