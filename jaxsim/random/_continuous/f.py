"""The F law, central and noncentral."""

from ..._algorithms.chisquare import draw_f_parts, noncentral_half, over_degrees, ratio
from ..._algorithms.gamma import draw_gamma
from ..._arguments.domains import GAMMA_SHAPE, NONNEGATIVE
from ..._arguments.dtypes import as_dtype
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.sampler import kernel_sampler
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding


@kernel_sampler("f", traits=Trait.LOOPS, family="f", dfnum=GAMMA_SHAPE, dfden=GAMMA_SHAPE)
def _f(stream: Stream, dfnum: Array, dfden: Array) -> Array:
    return ratio(*draw_f_parts(stream, dfnum, dfden))


def f(
    key: Array,
    dfnum: ArrayLike,
    dfden: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the F distribution: the ratio of two chi-squares, each over its df.

    Args:
        key: a PRNG key.
        dfnum, dfden: positive.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> ratios = random.f(key, 3, 10, (4,))
    >>> print(ratios)
    [0.58 0.25 3.82 0.85]
    """
    return _f(key, dfnum, dfden, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding)


@kernel_sampler(
    "noncentral_f", traits=Trait.LOOPS, dfnum=GAMMA_SHAPE, dfden=GAMMA_SHAPE, nonc=NONNEGATIVE
)
def _noncentral_f(stream: Stream, dfnum: Array, dfden: Array, nonc: Array) -> Array:
    above, below = stream.split()
    return ratio(
        over_degrees(noncentral_half(above, dfnum, nonc), dfnum),
        over_degrees(draw_gamma(below, dfden / 2), dfden),
    )


def noncentral_f(
    key: Array,
    dfnum: ArrayLike,
    dfden: ArrayLike,
    nonc: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the noncentral F distribution, whose numerator is a noncentral chi-square.

    Args:
        key: a PRNG key.
        dfnum, dfden: positive.
        nonc: non-negative. Only its first derivative is unbiased.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> ratios = random.noncentral_f(key, 3, 10, 2.0, (4,))
    >>> print(ratios)
    [1.59 1.27 0.8  1.27]
    """
    return _noncentral_f(
        key, dfnum, dfden, nonc, shape=shape, dtype=as_dtype(dtype), out_sharding=out_sharding
    )
