"""The elementary variates of a stream. Each function uses its stream up."""

import jax.numpy as jnp
import numpy as np

from .._math.elementary import raw_log
from .._types import Array
from . import transforms
from .stream import Stream
from .transforms import U64


def half_hash(stream: Stream) -> U64:
    """64 bits for half the price of a hash: two neighbouring elements share one."""
    pair, side = stream.paired()
    x0, x1 = pair.words()
    return transforms.shared_hash_bits(jnp.where(side == 0, x0, x1), jnp.where(side == 0, x1, x0))


def bits(stream: Stream) -> U64:
    """The bits for one variate: half a hash in float32, a whole one in float64."""
    return stream.words() if stream.dtype == np.float64 else half_hash(stream)


def two_bits(stream: Stream) -> tuple[U64, U64]:
    """The bits for two variates: one hash between them in float32, else two."""
    if stream.dtype == np.float64:
        first, second = stream.split()
        return first.words(), second.words()
    x0, x1 = stream.words()
    return transforms.shared_hash_bits(x0, x1), transforms.shared_hash_bits(x1, x0)


def uniform(stream: Stream) -> Array:
    return transforms.uniform(bits(stream), stream.dtype)


def uniforms(stream: Stream) -> tuple[Array, Array]:
    first, second = two_bits(stream)
    return transforms.uniform(first, stream.dtype), transforms.uniform(second, stream.dtype)


def tail(stream: Stream) -> tuple[Array, Array]:
    """A uniform U as (U > 1/2, min(U, 1 - U))."""
    return transforms.tail(bits(stream), stream.dtype)


def exponential(stream: Stream) -> Array:
    return transforms.exponential(bits(stream), stream.dtype)


def gumbel(stream: Stream) -> Array:
    return -raw_log(exponential(stream))


def normal(stream: Stream) -> Array:
    """Each pair of elements shares out the two normals of one hash."""
    pair, side = stream.paired()
    return transforms.box_muller(*two_bits(pair), [side], stream.dtype)[0]


def normal_and_uniform(stream: Stream) -> tuple[Array, Array]:
    """A candidate and the uniform to test it against."""
    first, second = two_bits(stream)
    return transforms.normal(first, stream.dtype), transforms.uniform(second, stream.dtype)


def normals_and_uniform(stream: Stream) -> tuple[list[Array], Array, Array]:
    """Two normals, a uniform, and a bound on it from above that costs no further hash.

    The last byte of the angle's bits is below what its float can hold. So the angle takes that
    byte's midpoint, 0x80, and the byte itself leads the uniform, which is below (byte + 1) / 256.
    """
    first, second = stream.split()
    dtype = stream.dtype
    radius, (high, low) = two_bits(first)
    rest = second.words()
    spare = high if dtype == np.float32 else low
    middle = (spare >> 8 << 8) | 0x80
    angle = U64(middle, 0 * low) if dtype == np.float32 else U64(high, middle)
    u = transforms.uniform(U64((spare << 24) | (rest.high >> 8), rest.low), dtype)
    bound = ((spare & 0xFF) + 1).astype(dtype) / 256
    return transforms.box_muller(radius, angle, [0, 1], dtype), u, bound


def bernoulli(stream: Stream, p: Array) -> Array:
    return transforms.below(half_hash(stream), p)


def signed(stream: Stream, x: Array) -> Array:
    """x with a random sign."""
    return jnp.where(half_hash(stream).high >> 31 == 1, x, -x)
