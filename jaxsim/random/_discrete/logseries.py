"""The logarithmic series law."""

import dataclasses

import jax.numpy as jnp

from ..._algorithms.geometric import first_success
from ..._arguments.domains import PROBABILITY
from ..._arguments.dtypes import as_dtype
from ..._backend.workarounds import accurate_log1p
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

_BELOW_ONE = dataclasses.replace(PROBABILITY, text="in [0, 1)", holds=lambda p: (p >= 0) & (p < 1))


@kernel_sampler("logseries", traits=Trait.DISCRETE | Trait.COUNTS, p=_BELOW_ONE)
def _logseries(stream: Stream, p: Array) -> ExactCount:
    """A geometric count whose probability of success is (1 - p)^U (Kemp, 1981)."""
    mixing, count = stream.split()
    power = variate.uniform(mixing) * accurate_log1p(-p)
    rate = jnp.where(power < -1, -accurate_log1p(-jnp.exp(power)), -jnp.log(-jnp.expm1(power)))
    return first_success(count, rate)


def logseries(
    key: Array,
    p: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Counts with P(k) in proportion to p^k / k on 1, 2, 3, ...

    Args:
        p: in [0, 1).

    >>> bool((random.logseries(key, 0.6, (100,)) >= 1).all())
    True
    """
    return _logseries(
        key,
        p,
        shape=shape,
        dtype=as_dtype(dtype, int, "integer or float"),
        out_sharding=out_sharding,
    )
