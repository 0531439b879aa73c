"""Zipf's law."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import zeta

from ..._algorithms.geometric import fine_floor
from ..._arguments.domains import GAMMA_SHAPE
from ..._arguments.dtypes import as_dtype
from ..._bits import transforms, variate
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.marks import Score
from ..._engine.retry import accept, retry
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, Numbers, ShapeLike, Sharding


def _zipf_trial(stream: Stream, a: Array) -> Array:
    """Devroye's (1986) trial: a Pareto variate, kept according to its whole part."""
    first, second = variate.two_bits(stream)
    x = jnp.exp(transforms.exponential(first, stream.dtype) / (a - 1))
    k = jnp.minimum(jnp.floor(x), 1e20)

    def hat(k: Numbers) -> Array:
        return -k * jnp.expm1((1 - a) * jnp.log1p(1 / k))

    return accept(transforms.uniform(second, stream.dtype) * hat(k) <= hat(1.0), x)


_ABOVE_ONE = dataclasses.replace(
    GAMMA_SHAPE, text="above 1 and finite", holds=lambda a: (a > 1) & (a < np.inf)
)


def _score(x: Array, a: Array) -> Score:
    return Score(-a * jnp.log(x.astype(a.dtype)) - jnp.log(zeta(a, jnp.ones_like(a))))


@kernel_sampler(
    "zipf", traits=Trait.LOOPS | Trait.DISCRETE | Trait.COUNTS, score=_score, a=_ABOVE_ONE
)
def _zipf(stream: Stream, a: Array) -> ExactCount:
    coarse, fine = stream.split()
    x = retry(_zipf_trial, coarse, a, min_acceptance=0.5)
    # Blocks are sized by the octave of x, so that every x in a block chooses the same size.
    return fine_floor(fine, x, jnp.minimum(a / x, 1), x)


def zipf(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from Zipf's, or the zeta, distribution: P(k) in proportion to k^-a, for k >= 1.

    Args:
        key: a PRNG key.
        a: above 1. Near 1 many counts are too large for `dtype`; they are -1, not redrawn.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> ranks = random.zipf(key, 2.0, (8,))
    >>> print(ranks)
    [ 1  1  1  1  2  1 13  2]
    """
    return _zipf(
        key,
        a,
        shape=shape,
        dtype=as_dtype(dtype, int, "integer or float"),
        out_sharding=out_sharding,
    )
