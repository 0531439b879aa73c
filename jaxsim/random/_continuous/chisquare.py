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


@kernel_sampler("chisquare", traits=Trait.LOOPS, family="chisquare", df=GAMMA_SHAPE_OR_ZERO)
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
    """Draw from the chi-square distribution: twice a gamma variate of shape df / 2.

    Args:
        key: a PRNG key.
        df: non-negative.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        method: accepted for `jax.random`'s sake; every method is exact.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> statistics = random.chisquare(key, 3, (4,))
    >>> print(statistics)
    [1.92 1.02 8.87 2.76]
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
    """Draw from the noncentral chi-square distribution.

    It is the squared length of `df` unit normals whose means have the squared length `nonc`.

    Args:
        key: a PRNG key.
        df: positive, and not necessarily whole.
        nonc: non-negative. Only its first derivative is unbiased.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> statistics = random.noncentral_chisquare(key, 3, 4.0, (4,))
    >>> print(statistics)
    [7.78 7.18 6.82 5.34]
    """
    return _noncentral_chisquare(
        key, df, nonc, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding
    )
