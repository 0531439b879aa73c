"""The chi-square law and the ratios made of it, central and noncentral."""

import jax.numpy as jnp
from jax import lax

from .._core.arguments import as_dtype, as_option
from .._core.checks import NONNEGATIVE, SHAPE
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._gamma import JAX_METHODS, Gamma, draw_gamma, draw_gamma_value
from ._poisson import draw_poisson


def _noncentral_half(stream: Stream, df: Array, nonc: Array) -> Gamma:
    """Half a noncentral chi-square: Gamma(df / 2 + N) with N ~ Poisson(nonc / 2).

    Its implicit derivative in `nonc` is the mean, given the draw x, of x / (df + 2 N). So that
    ratio is an unbiased slope, and it is finite at nonc = 0.
    """
    mixing, main = stream.split()
    fixed = lax.stop_gradient(nonc)
    a = df / 2 + draw_poisson(mixing, fixed / 2).value
    base, exponent = draw_gamma(main, a)
    return Gamma(base, exponent + (nonc - fixed) / lax.stop_gradient(2 * a))


def _over_degrees(half: Gamma, df: Array) -> Gamma:
    """A chi-square over its degrees of freedom, with the derivative still in the exponent."""
    fixed = lax.stop_gradient(df)
    return Gamma(half.base / (fixed / 2), half.exponent - jnp.log1p((df - fixed) / fixed))


def _ratio(above: Gamma, below: Gamma) -> Array:
    # In two halves, because the exponential alone can leave the range where the product is in it.
    root = jnp.exp((above.exponent - below.exponent) / 2)
    return above.base * root * (root / below.base)


@law("chisquare", loops=True, df=SHAPE)
def _chisquare(stream: Stream, df: Array) -> Array:
    return 2 * draw_gamma_value(stream, df / 2)


def chisquare(
    key: Array,
    df: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: str | None = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """The chi-square law: twice a gamma variate of shape df / 2.

    Args:
        df: positive.
        method: accepted for `jax.random`'s sake; every method is exact.

    >>> round(float(random.chisquare(key, 3, (100_000,)).mean()))
    3
    """
    as_option("method", method, JAX_METHODS)
    return _chisquare(key, shape, as_dtype(dtype), out_sharding, df)


@law("t", loops=True, df=SHAPE)
def _t(stream: Stream, df: Array) -> Array:
    above, below = stream.split()
    base, exponent = _over_degrees(draw_gamma(below, df / 2), df)
    return above.normal() * lax.rsqrt(base) * jnp.exp(-exponent / 2)


def t(
    key: Array,
    df: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Student's law, with density in proportion to (1 + x^2 / df)^(-(df + 1) / 2).

    Args:
        df: positive and finite. A draw beyond the largest float is infinite.

    >>> random.t(key, [1.0, 30.0], (4, 2)).shape
    (4, 2)
    """
    return _t(key, shape, as_dtype(dtype), out_sharding, df)


@law("f", loops=True, dfnum=SHAPE, dfden=SHAPE)
def _f(stream: Stream, dfnum: Array, dfden: Array) -> Array:
    parts = zip(stream.split(), (dfnum, dfden), strict=True)
    return _ratio(*(_over_degrees(draw_gamma(part, df / 2), df) for part, df in parts))


def f(
    key: Array,
    dfnum: ArrayLike,
    dfden: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The F law: the ratio of two chi-squares, each over its degrees of freedom.

    Args:
        dfnum, dfden: positive.

    >>> random.f(key, 3, 10, (4,)).shape
    (4,)
    """
    return _f(key, shape, as_dtype(dtype), out_sharding, dfnum, dfden)


@law("noncentral_chisquare", loops=True, df=SHAPE, nonc=NONNEGATIVE)
def _noncentral_chisquare(stream: Stream, df: Array, nonc: Array) -> Array:
    return 2 * _noncentral_half(stream, df, nonc).value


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
    return _noncentral_chisquare(key, shape, as_dtype(dtype), out_sharding, df, nonc)


@law("noncentral_f", loops=True, dfnum=SHAPE, dfden=SHAPE, nonc=NONNEGATIVE)
def _noncentral_f(stream: Stream, dfnum: Array, dfden: Array, nonc: Array) -> Array:
    above, below = stream.split()
    return _ratio(
        _over_degrees(_noncentral_half(above, dfnum, nonc), dfnum),
        _over_degrees(draw_gamma(below, dfden / 2), dfden),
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
    """The F law with a noncentral chi-square above the line.

    Args:
        dfnum, dfden: positive.
        nonc: non-negative. Only its first derivative is unbiased.

    >>> random.noncentral_f(key, 3, 10, 2.0, (4,)).shape
    (4,)
    """
    return _noncentral_f(key, shape, as_dtype(dtype), out_sharding, dfnum, dfden, nonc)
