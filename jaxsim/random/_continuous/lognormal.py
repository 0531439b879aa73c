"""The log-normal law."""

import jax.numpy as jnp
import numpy as np

from ..._arguments.domains import NONNEGATIVE
from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._math.gradients import implicit
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler("lognormal", traits=Trait.PAIRED, family="lognormal", sigma=NONNEGATIVE)
def _lognormal(stream: Stream, sigma: Array) -> Array:
    z = variate.normal(stream)
    return implicit(lambda x, _, z: [x * z], jnp.exp(sigma * z), sigma, z)


def lognormal(
    key: Array,
    sigma: ArrayLike = np.float32(1),  # noqa: B008
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the log-normal distribution: exp(sigma Z) for a standard normal Z.

    Args:
        key: a PRNG key.
        sigma: non-negative.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> growth = random.lognormal(key, 0.2, (3,))
    >>> print(growth)
    [0.85 0.88 1.05]
    """
    return _lognormal(key, sigma, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
