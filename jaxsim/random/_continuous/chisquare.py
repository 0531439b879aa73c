"""The chi-square law, central and noncentral."""

from ..._algorithms.chisquare import noncentral_half
from ..._algorithms.gamma import draw_gamma_value
from ..._arguments.domains import GAMMA_SHAPE, GAMMA_SHAPE_OR_ZERO, NONNEGATIVE
from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding
from .._modes import JaxMethod


@kernel_sampler("chisquare", traits=Trait.LOOPS, df=GAMMA_SHAPE_OR_ZERO)
def _chisquare(stream: Stream, df: Array) -> Array:
    return 2 * draw_gamma_value(stream, df / 2)


def chisquare(
    key: Array,
    df: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: JaxMethod = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """The chi-square law: twice a gamma variate of shape df / 2.

    Args:
        df: non-negative.
        method: accepted for `jax.random`'s sake; every method is exact.

    >>> round(float(random.chisquare(key, 3, (100_000,)).mean()))
    3
    """
    as_option("method", method, JaxMethod)
    return _chisquare(key, df, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)


@kernel_sampler("noncentral_chisquare", traits=Trait.LOOPS, df=GAMMA_SHAPE, nonc=NONNEGATIVE)
def _noncentral_chisquare(stream: Stream, df: Array, nonc: Array) -> Array:
    return 2 * noncentral_half(stream, df, nonc).value


def noncentral_chisquare(
    key: Array,
    df: ArrayLike,
    nonc: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The squared length of `df` unit normals whose means have the squared length `nonc`.

    Args:
        df: positive, and not necessarily whole.
        nonc: non-negative. Only its first derivative is unbiased.

    >>> round(float(random.noncentral_chisquare(key, 3, 4, (100_000,)).mean()))
    7
    """
    return _noncentral_chisquare(
        key, df, nonc, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding
    )
