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


@kernel_sampler("lognormal", traits=Trait.PAIRED, sigma=NONNEGATIVE)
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
    """The law of exp(sigma Z) for a standard normal Z.

    Args:
        sigma: non-negative.

    >>> random.lognormal(key, 0.5, (3,)).shape
    (3,)
    """
    return _lognormal(key, sigma, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)
