"""The geometric law."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._algorithms import by_normals, scores
from ..._algorithms.geometric import trials_to_success
from ..._arguments.domains import POSITIVE_PROBABILITY
from ..._arguments.dtypes import as_dtype
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.marks import Inverted
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


def _inverse(z: Array, p: Array, **_: np.dtype) -> Inverted:
    size, chance = lax.stop_gradient((by_normals.exponential(z), p))
    failures = jnp.floor(size / -jnp.log1p(-chance))
    count = ExactCount(failures, jnp.ones_like(failures))
    return by_normals.with_moments(count, z, 1 / p, (1 - p) / p**2)


@kernel_sampler(
    "geometric",
    traits=Trait.DISCRETE | Trait.COUNTS,
    score=lambda x, p, **_: scores.of_waiting(x - 1, 1, p, 1 - p),
    inverse=_inverse,
    p=POSITIVE_PROBABILITY,
)
def _geometric(stream: Stream, p: Array, *, out: np.dtype) -> Array:
    return trials_to_success(stream, p, out)


def geometric(
    key: Array,
    p: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the geometric distribution: the trials up to and including the first success.

    Args:
        key: a PRNG key.
        p: in (0, 1]. A count too large for `dtype` is -1.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape` and type `dtype`. They start at 1.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> throws_to_a_six = random.geometric(key, 1 / 6, (5,))
    >>> print(throws_to_a_six)
    [ 3  6  2  9 19]
    """
    dtype = as_dtype(dtype, int, "integer or float")
    return _geometric(key, p, shape=shape, dtype=dtype, out_sharding=out_sharding, out=dtype)
