"""Random signs."""

import jax.numpy as jnp
import numpy as np

from ..._arguments.dtypes import as_dtype
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.marks import Inverted
from ..._engine.sampler import kernel_sampler
from ..._types import Array, DType, ShapeLike, Sharding


def _inverse(z: Array) -> Inverted:
    return Inverted(jnp.where(z > 0, 1, -1), z)


@kernel_sampler("rademacher", traits=Trait.PAIRED, inverse=_inverse)
def _rademacher(stream: Stream) -> Array:
    return variate.signed(stream, jnp.ones((), np.int32))


def rademacher(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """Draw from the Rademacher distribution: -1 or +1, each with probability 1/2.

    Args:
        key: a PRNG key.
        shape: the shape of the draws.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Signs of shape `shape`, in any signed `dtype`.

    >>> signs = random.rademacher(key, (6,))
    >>> print(signs)
    [-1  1 -1  1  1  1]
    """
    return _rademacher(
        key,
        shape=shape,
        dtype=as_dtype(dtype, int, "signed or float or complex"),
        out_sharding=out_sharding,
    )
