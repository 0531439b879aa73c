"""Raw bits, signs, indicators and uniform integers."""

import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_array, as_dtype, as_option, is_traced, lenient
from .._core.checks import ANY, PROBABILITY, require, spoil
from .._core.elementary import high_product
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding


def _word(stream: Stream, dtype: DType) -> Array:
    high, low = stream.words()
    if np.dtype(dtype).itemsize == 8:
        return (high.astype(np.uint64) << 32) | low.astype(np.uint64)
    return (high ^ low).astype(dtype)


@law("bits")
def _bits(stream: Stream, *, word: DType, count: int) -> tuple[Array, ...]:
    return tuple(_word(part, word) for part in stream.split(count))


def bits(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    num_streams: int | None = None,
    out_sharding: Sharding = None,
) -> Array | tuple[Array, ...]:
    """Uniform unsigned integers: for a default key, the very values of `jax.random.bits`.

    Args:
        num_streams: 1, 2 or 4, to get a tuple of that many independent arrays.

    >>> bool((random.bits(key, (5,)) == jax.random.bits(key, (5,))).all())
    True
    """
    dtype = as_dtype(dtype, np.uint64, "unsigned")
    count = as_option("num_streams", num_streams, (None, 1, 2, 4)) or 1
    streams = _bits(key, shape, dtype, out_sharding, word=dtype, count=count)
    return streams if num_streams else streams[0]


@law("rademacher", paired=True)
def _rademacher(stream: Stream) -> Array:
    return stream.signed(jnp.ones((), np.int32))


def rademacher(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """-1 or +1, each with probability 1/2, in any signed dtype.

    >>> abs(random.rademacher(key, (3,))).tolist()
    [1, 1, 1]
    """
    return _rademacher(key, shape, as_dtype(dtype, int, "signed or float or complex"), out_sharding)


@law("bernoulli", paired=True, discrete=True, p=PROBABILITY)
def _bernoulli(stream: Stream, p: Array) -> Array:
    return stream.bernoulli(p)


def bernoulli(
    key: Array,
    p: ArrayLike = 0.5,
    shape: ShapeLike | None = None,
    mode: str = "low",
    *,
    dtype: DType = None,
    out_sharding: Sharding = None,
) -> Array:
    """True with probability p, to within 2^-64.

    Args:
        p: in [0, 1]. A bool cannot mark a failure, so a bad traced p gives False; ask for an
            integer `dtype` to get -1.
        mode: accepted for `jax.random`'s sake; every mode compares 64 bits.

    >>> random.bernoulli(key, [0.0, 1.0]).tolist()
    [False, True]
    """
    as_option("mode", mode, ("low", "high"))
    return _bernoulli(
        key, shape, as_dtype(dtype, bool, "bool or integer or float"), out_sharding, p
    )


def integer_below(stream: Stream, span: Array) -> Array:
    """floor(U span) for an unsigned span, with U twice as wide. A span of 0 is the whole range."""
    span = jnp.broadcast_to(span, stream.shape)
    wide = span.dtype == np.uint64
    high, low = (_word(part, span.dtype) for part in stream.split()) if wide else stream.words()
    middle = high * span
    carry = middle + high_product(low, span) < middle
    return jnp.where(span == 0, high, high_product(high, span) + carry)


@law("randint", minval=ANY, maxval=ANY, valid=ANY)
def _randint(stream: Stream, first: Array, last: Array, valid: Array, *, out: DType) -> Array:
    word = np.dtype(f"u{max(np.dtype(out).itemsize, 4)}")
    first = first.astype(word)
    return spoil(valid, (first + integer_below(stream, last.astype(word) - first + 1)).astype(out))


def _bound(name: str, value: ArrayLike, less: int, dtype: DType) -> tuple[ArrayLike, ArrayLike]:
    """value - less in `dtype`, and whether it fits."""
    if (
        isinstance(value, int) and less and value == jnp.iinfo(dtype).max + 1
    ):  # Valid, though no array may hold it.
        value, less = value - 1, 0
    array, info = as_array(name, value), jnp.iinfo(dtype)
    array = array if is_traced(array) else np.asarray(array)
    least: float
    most: float
    if jnp.issubdtype(array.dtype, jnp.integer):
        own = jnp.iinfo(array.dtype)
        least, most = max(info.min, own.min) + less, min(info.max + less, own.max)
    else:
        least, most = float(info.min + less), float(info.max + less)
        array = array if is_traced(array) else array.astype(float)

    def fits(x: ArrayLike) -> ArrayLike:
        return (x >= x.dtype.type(least)) & (x <= x.dtype.type(most)) & (x % 1 == 0)

    message = f"randint: {name} must be whole and fit {dtype}, got {{}}. Pass a wider dtype."
    require(fits, message, array)
    with np.errstate(all="ignore"):
        return array.astype(dtype) - np.array(less, dtype), fits(array)


def randint(
    key: Array,
    shape: ShapeLike,
    minval: ArrayLike,
    maxval: ArrayLike,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Uniform integers from minval up to, and not including, maxval.

    The range is scaled from twice as many bits as the dtype has, and at least 64, so every
    probability is right to a relative 2^-32 or better.

    Args:
        minval, maxval: whole numbers with minval < maxval, whose range fits `dtype`.

    >>> sorted(set(random.randint(key, (100,), -1, 2).tolist()))
    [-1, 0, 1]
    """
    dtype = as_dtype(dtype, int, "integer")
    first, first_fits = _bound("minval", minval, 0, dtype)
    last, last_fits = _bound("maxval", maxval, 1, dtype)
    message = "randint: minval must be below maxval, got minval {} and maxval - 1 = {}. Swap them."
    require(lambda first, last: first <= last, message, first, last)
    with lenient():
        valid = first_fits & last_fits & (first <= last)
    return _randint(key, shape, dtype, out_sharding, first, last, valid, out=dtype)
