"""The normal law by four methods, and its simplest transformations."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core import variates
from .._core.arguments import as_dtype, as_option, as_shape
from .._core.checks import FINITE, NONNEGATIVE
from .._core.elementary import log
from .._core.gradients import implicit
from .._core.law import law
from .._core.retry import accept, retry
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding


def _by_inversion(stream: Stream) -> Array:
    return variates.normal(stream.bits(), stream.dtype)


def _polar_trial(stream: Stream, side: Array) -> Array:
    """Marsaglia's method. The coordinates are never 0, so neither is s."""
    (right, x), (up, y) = (variates.tail(bits, stream.dtype) for bits in stream.two_bits())
    x, y = jnp.where(right, 2 * x, -2 * x), jnp.where(up, 2 * y, -2 * y)
    s = x * x + y * y
    inside = (s < 1) & (s >= np.finfo(stream.dtype).tiny)
    return accept(inside, jnp.where(side == 0, x, y) * lax.rsqrt(s) * jnp.sqrt(-2 * log(s)))


def _by_polar(stream: Stream) -> Array:
    return retry(_polar_trial, *stream.paired())


def _exponential_trial(stream: Stream) -> Array:
    """An exponential Y, kept with probability exp(-(Y - 1)^2 / 2)."""
    y, threshold = (variates.exponential(bits, stream.dtype) for bits in stream.two_bits())
    return accept(threshold > (y - 1) ** 2 / 2, y)


def _by_rejection(stream: Stream) -> Array:
    size, sign = stream.split()
    return sign.signed(retry(_exponential_trial, size))


_ALGORITHMS = {
    None: Stream.normal,
    "box_muller": Stream.normal,
    "inversion": _by_inversion,
    "polar": _by_polar,
    "rejection": _by_rejection,
}


def draw_normal(stream: Stream, *, method: str | None = None, form: str = "real") -> Array:
    draw = _ALGORITHMS[method]
    if form == "complex":
        return lax.complex(*(draw(part) * math.sqrt(0.5) for part in stream.split()))
    return jnp.abs(draw(stream)) if form == "half" else draw(stream)


_direct, _looping = law("normal", paired=True)(draw_normal), law("normal", loops=True)(draw_normal)


def _sample(method: str | None, form: str, *arguments: ArrayLike) -> Array:
    as_option("method", method, _ALGORITHMS)
    sampler = _looping if method in ("polar", "rejection") else _direct
    return sampler(*arguments, method=method, form=form)


def normal(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    mode: str | None = None,
    method: str | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """The standard normal law, out to 9 in size. A complex dtype gives E|Z|^2 = 1.

    Args:
        mode: accepted for `jax.random`'s sake; every mode has the full range.
        method: "box_muller", the default; "inversion", which is non-decreasing in its uniform;
            "polar"; or "rejection" from an exponential, at 1.3155 trials a draw.

    >>> round(float(random.normal(key, (100_000,)).std()), 1)
    1.0
    """
    as_option("mode", mode, (None, "low", "high", "highest"))
    dtype = as_dtype(dtype, float, "float or complex")
    return _sample(
        method, "complex" if dtype.kind == "c" else "real", key, shape, dtype, out_sharding
    )


def half_normal(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    method: str | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """The law of |Z| for a standard normal Z.

    Args:
        method: as for `normal`.

    >>> round(float(random.half_normal(key, (100_000,), method="rejection").mean()), 1)
    0.8
    """
    return _sample(method, "half", key, shape, as_dtype(dtype), out_sharding)


@law("lognormal", paired=True, sigma=NONNEGATIVE)
def _lognormal(stream: Stream, sigma: Array) -> Array:
    z = stream.normal()
    return implicit(lambda x, _, z: [x * z], jnp.exp(sigma * z), sigma, z)


def lognormal(
    key: Array,
    sigma: ArrayLike = np.float32(1),  # noqa: B008
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The law of exp(sigma Z) for a standard normal Z.

    Args:
        sigma: non-negative.

    >>> random.lognormal(key, 0.5, (3,)).shape
    (3,)
    """
    return _lognormal(key, shape, as_dtype(dtype), out_sharding, sigma)


def _speed(stream: Stream) -> Array:
    """The length of three normals, two of which have the squared length 2 E."""
    line, plane = stream.split()
    return jnp.sqrt(line.normal() ** 2 + 2 * plane.exponential())


_maxwell = law("maxwell", paired=True)(_speed)


def maxwell(
    key: Array, shape: ShapeLike = (), dtype: DType = None, *, out_sharding: Sharding = None
) -> Array:
    """The law with density in proportion to x^2 exp(-x^2 / 2) on x > 0.

    >>> round(float(random.maxwell(key, (100_000,)).mean()), 1)
    1.6
    """
    return _maxwell(key, shape, as_dtype(dtype), out_sharding)


@law("double_sided_maxwell", paired=True, loc=FINITE, scale=NONNEGATIVE)
def _double_sided_maxwell(stream: Stream, loc: Array, scale: Array) -> Array:
    size, sign = stream.split()
    return loc + scale * sign.signed(_speed(size))


def double_sided_maxwell(
    key: Array,
    loc: ArrayLike,
    scale: ArrayLike,
    shape: ShapeLike = (),
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """loc + scale M, for a Maxwell variate M with a random sign.

    Args:
        loc: finite.
        scale: non-negative.
        shape: as in `jax.random`, the parameters' shape is appended to it, and stands in for it
            if it is empty.

    >>> random.double_sided_maxwell(key, [0.0, 5.0], 1.0, (3,)).shape
    (3, 2)
    """
    own = as_shape(None, loc=np.shape(loc), scale=np.shape(scale))
    shape = (as_shape(shape) or own) + own
    return _double_sided_maxwell(key, shape, as_dtype(dtype), out_sharding, loc, scale)
