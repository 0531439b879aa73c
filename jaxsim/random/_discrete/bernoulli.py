"""The Bernoulli law."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..._algorithms import by_normals, scores
from ..._arguments.complements import complement, rare_complement
from ..._arguments.domains import ANY, PROBABILITY
from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits import transforms, variate
from ..._bits.stream import Stream
from ..._bits.transforms import U64
from ..._engine.job import Trait
from ..._engine.marks import Score
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding
from .._modes import LowOrHigh


def _score(x: Array, p: Array, *_: Array) -> Score:
    return scores.of_coin(x, p)


_numbers = kernel_sampler(
    "bernoulli",
    traits=Trait.PAIRED | Trait.DISCRETE | Trait.COUNTS,
    score=_score,
    inverse=by_normals.coin,
    p=PROBABILITY,
)(variate.bernoulli)


@kernel_sampler(
    "bernoulli",
    traits=Trait.PAIRED | Trait.DISCRETE | Trait.COUNTS,
    score=_score,
    inverse=by_normals.coin,
    p=dataclasses.replace(PROBABILITY, engine_checks=False),
)
def _bools(stream: Stream, p: Array) -> Array:
    """A bool has no failure value, so it is U < p whatever p is."""
    return variate.bernoulli(stream, jnp.where(p > 0, jnp.minimum(p, 1), 0))


@kernel_sampler(
    "bernoulli",
    traits=Trait.PAIRED | Trait.DISCRETE | Trait.COUNTS,
    score=_score,
    inverse=lambda z, p, q: by_normals.coin(z, p, complement(p, q)),
    p=PROBABILITY,
    q=ANY,
)
def _nearly_sure(stream: Stream, p: Array, q: Array) -> Array:
    """U < 1 - q just if 1 - U, which has the other value in every bit, is not below q."""
    bits = variate.half_hash(stream)
    return jnp.where(
        q > 0, ~transforms.below(U64(~bits.high, ~bits.low), q), transforms.below(bits, p)
    )


def bernoulli(
    key: Array,
    p: ArrayLike = 0.5,
    shape: ShapeLike | None = None,
    mode: LowOrHigh = "low",
    *,
    dtype: DType = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Bernoulli distribution: True with probability p, to within 2^-64.

    Args:
        key: a PRNG key.
        p: in [0, 1]. A bool has no failure value, so a traced p above 1 gives True, and one below 0
            or NaN gives False; ask for an integer `dtype` to get -1.
        shape: the shape of the draws; by default, that of the parameters.
        mode: accepted for `jax.random`'s sake; every mode compares 64 bits.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Booleans of shape `shape`, or 0 and 1 in the given `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> is_kept = random.bernoulli(key, 0.7, (6,))
    >>> print(is_kept)
    [ True  True  True False False  True]
    """
    as_option("mode", mode, LowOrHigh)
    dtype = as_dtype(dtype, bool, "bool or integer or float")
    if (q := rare_complement(p, dtype)) is not None:
        return _nearly_sure(key, p, q, shape=shape, dtype=dtype, out_sharding=out_sharding)
    return (_bools if dtype == np.bool_ else _numbers)(
        key, p, shape=shape, dtype=dtype, out_sharding=out_sharding
    )
