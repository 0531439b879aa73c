"""Counts with long tails: the geometric, negative binomial, logarithmic and Zipf laws."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._core import variates
from .._core.arguments import as_dtype
from .._core.checks import POSITIVE_PROBABILITY, PROBABILITY, SHAPE
from .._core.count import Count
from .._core.elementary import by_precision, frexp, log1p
from .._core.law import law
from .._core.retry import accept, retry
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._gamma import draw_gamma_value
from ._poisson import draw_poisson


def _floor(stream: Stream, x: Array, decay: Array, scale: Array) -> Count:
    """floor(x), where a float x is too coarse to tell neighbouring integers apart.

    x only chooses a block of integers, a small fraction of `scale` long. The place in the block
    is drawn afresh, from a density that falls at the rate `decay`, as that of x does there.
    """
    digits = np.finfo(stream.dtype).nmant
    _, exponent = frexp(jnp.clip(scale * 2.0 ** -(digits // 2 + 1), 1, 2.0**digits))
    block = (1 << (exponent - 1).astype(by_precision(stream.dtype, np.int32, np.int64))).astype(
        x.dtype
    )
    high, low = stream.words()
    if stream.dtype == np.float64:
        u = (high.astype(x.dtype) + (low >> 12).astype(x.dtype) * 2.0**-20) * 2.0**-32
        finer = (low & 0xFFF).astype(x.dtype) * 2.0**-64
    else:
        u, finer = (high >> 9).astype(x.dtype) * 2.0**-23, low.astype(x.dtype) * 2.0**-55
    whole = jnp.floor(block * u)
    bend = decay * block * u * (1 - u) / 2
    place = whole + jnp.floor((block * u - whole) + block * (finer - bend))
    return Count(jnp.floor(x / block) * block, jnp.clip(place, 0, block - 1))


def _first_success(stream: Stream, rate: Array) -> Count:
    """floor(E / rate) + 1: geometric, with the probability of failure exp(-rate)."""
    coarse, fine = stream.split()
    failures = _floor(fine, coarse.exponential() / rate, jnp.minimum(rate, 1), 1 / rate)
    return Count(failures.centre, failures.offset + 1)


@law("geometric", discrete=True, p=POSITIVE_PROBABILITY)
def _geometric(stream: Stream, p: Array) -> Count:
    return _first_success(stream, -log1p(-p))


def geometric(
    key: Array,
    p: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The number of trials up to and including the first success: 1, 2, 3, ...

    Args:
        p: in (0, 1]. A count too large for `dtype` is -1.

    >>> random.geometric(key, 1.0, (3,)).tolist()
    [1, 1, 1]
    """
    return _geometric(key, shape, as_dtype(dtype, int, "integer or float"), out_sharding, p)


@law("negative_binomial", loops=True, discrete=True, n=SHAPE, p=POSITIVE_PROBABILITY)
def _negative_binomial(stream: Stream, n: Array, p: Array) -> Count:
    return draw_mixed_poisson(stream, n, (1 - p) / p)


def draw_mixed_poisson(stream: Stream, shape: Array, scale: Array) -> Count:
    rate, count = stream.split()
    return draw_poisson(count, draw_gamma_value(rate, shape) * scale)


def negative_binomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The number of failures before the n-th success: 0, 1, 2, ...

    Args:
        n: positive, and not necessarily whole.
        p: the probability of success, in (0, 1]. A count too large for `dtype` is -1.

    >>> round(float(random.negative_binomial(key, 3, 0.5, (100_000,)).mean()))
    3
    """
    dtype = as_dtype(dtype, int, "integer or float")
    return _negative_binomial(key, shape, dtype, out_sharding, n, p)


_BELOW_ONE = dataclasses.replace(PROBABILITY, text="in [0, 1)", holds=lambda p: (p >= 0) & (p < 1))


@law("logseries", discrete=True, p=_BELOW_ONE)
def _logseries(stream: Stream, p: Array) -> Count:
    """A geometric count whose probability of success is (1 - p)^U (Kemp, 1981)."""
    mixing, count = stream.split()
    power = mixing.uniform() * log1p(-p)
    rate = jnp.where(power < -1, -log1p(-jnp.exp(power)), -jnp.log(-jnp.expm1(power)))
    return _first_success(count, rate)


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
    return _logseries(key, shape, as_dtype(dtype, int, "integer or float"), out_sharding, p)


def _zipf_trial(stream: Stream, a: Array) -> Array:
    """Devroye's (1986) trial: a Pareto variate, kept according to its whole part."""
    first, second = stream.two_bits()
    x = jnp.exp(variates.exponential(first, stream.dtype) / (a - 1))
    k = jnp.minimum(jnp.floor(x), 1e20)

    def hat(k: ArrayLike) -> Array:
        return -k * jnp.expm1((1 - a) * jnp.log1p(1 / k))

    return accept(variates.uniform(second, stream.dtype) * hat(k) <= hat(1.0), x)


_ABOVE_ONE = dataclasses.replace(
    SHAPE, text="above 1 and finite", holds=lambda a: (a > 1) & (a < np.inf)
)


@law("zipf", loops=True, discrete=True, a=_ABOVE_ONE)
def _zipf(stream: Stream, a: Array) -> Count:
    coarse, fine = stream.split()
    x = retry(_zipf_trial, coarse, a)
    # Blocks are sized by the octave of x, so that every x in a block chooses the same size.
    return _floor(fine, x, jnp.minimum(a / x, 1), x)


def zipf(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Counts with P(k) in proportion to k^-a on 1, 2, 3, ...

    Args:
        a: above 1. Near 1 many counts are too large for `dtype`; they are -1, not redrawn.

    >>> bool((random.zipf(key, 3.0, (100,)) >= 1).all())
    True
    """
    return _zipf(key, shape, as_dtype(dtype, int, "integer or float"), out_sharding, a)
