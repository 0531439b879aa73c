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
from ..._engine.marks import Score
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding

_BELOW_ONE = dataclasses.replace(PROBABILITY, text="in [0, 1)", holds=lambda p: (p >= 0) & (p < 1))


def _score(x: Array, p: Array) -> Score:
    total = -jnp.log1p(-p)
    return Score(x * jnp.log(p) - jnp.log(total), x - p / (1 - p) / total)


@kernel_sampler("logseries", traits=Trait.DISCRETE | Trait.COUNTS, score=_score, p=_BELOW_ONE)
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
    """Draw from the logarithmic series distribution: P(k) in proportion to p^k / k, for k >= 1.

    Args:
        key: a PRNG key.
        p: in [0, 1).
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> abundances = random.logseries(key, 0.9, (6,))
    >>> print(abundances)
    [3 4 2 2 4 3]
    """
    return _logseries(
        key,
        p,
        shape=shape,
        dtype=as_dtype(dtype, int, "integer or float"),
        out_sharding=out_sharding,
    )
