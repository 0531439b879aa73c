"""Laws on a bounded interval, by inversion."""

import dataclasses

import jax.numpy as jnp

from .._core.arguments import as_dtype
from .._core.checks import FINITE, POSITIVE, Relation
from .._core.elementary import clip_inside, safe_sqrt
from .._core.gradients import scaled_exp
from .._core.law import law, unit_uniform
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding

_LOWER_END = dataclasses.replace(FINITE, safe=0)
_ORDERED = Relation(
    ("minval", "maxval"),
    lambda low, high: low <= high,
    "minval must not exceed maxval, got {} and {}. Swap them.",
)


@law("uniform", _ORDERED, paired=True, minval=_LOWER_END, maxval=FINITE)
def _uniform(stream: Stream, low: Array, high: Array, *, out: DType) -> Array:
    shrink = jnp.where(jnp.isinf(high - low), 0.5, 1).astype(low.dtype)
    x = (low * shrink + (high * shrink - low * shrink) * stream.uniform()) * (1 / shrink)
    return clip_inside(x, low, high, out, open_low=False)


def uniform(
    key: Array,
    shape: ShapeLike = (),
    dtype: DType = None,
    minval: ArrayLike = 0.0,
    maxval: ArrayLike = 1.0,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The uniform law on [minval, maxval). Rounding never returns maxval.

    With the default bounds a float32 or float64 draw is never 0, and keeps its full relative
    precision far below 2^-24.

    Args:
        minval, maxval: finite, with minval <= maxval.

    >>> bool((random.uniform(key, (100,), minval=2, maxval=3) < 3).all())
    True
    """
    dtype = as_dtype(dtype)
    plain = isinstance(minval, int | float) and isinstance(maxval, int | float)
    if plain and (minval, maxval) == (0, 1) and dtype.itemsize >= 4:
        return unit_uniform(key, shape, dtype, out_sharding)  # The same values, with no scaling.
    return _uniform(key, shape, dtype, out_sharding, minval, maxval, out=dtype)


_PEAKED = Relation(
    ("left", "mode", "right"),
    lambda left, mode, right: (left <= mode) & (mode <= right) & (left < right),
    "need left <= mode <= right and left < right, got {}, {} and {}. Reorder them.",
)


@law("triangular", _PEAKED, paired=True, left=_LOWER_END, mode=FINITE, right=FINITE)
def _triangular(stream: Stream, left: Array, mode: Array, right: Array) -> Array:
    upper, v = stream.tail()
    u, rest = jnp.where(upper, 1 - v, v), jnp.where(upper, v, 1 - v)
    half = right / 2 - left / 2
    rising, falling = (mode / 2 - left / 2) / half, (right / 2 - mode / 2) / half
    before = jnp.where(upper, rest > falling, u < rising)
    step = half * safe_sqrt(jnp.where(before, u * rising, rest * falling))
    return 2 * jnp.where(before, left / 2 + step, right / 2 - step)


def triangular(
    key: Array,
    left: ArrayLike,
    mode: ArrayLike,
    right: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The law whose density rises linearly from `left` to `mode` and falls linearly to `right`.

    Args:
        left, mode, right: finite, with left <= mode <= right and left < right.

    >>> random.triangular(key, 0, 1, 3, (4,)).shape
    (4,)
    """
    return _triangular(key, shape, as_dtype(dtype), out_sharding, left, mode, right)


@law("power", paired=True, a=POSITIVE)
def _power(stream: Stream, a: Array) -> Array:
    return scaled_exp(-stream.exponential(), a)


def power(
    key: Array,
    a: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """The law with density a x^(a - 1) on [0, 1].

    Args:
        a: positive.

    >>> random.power(key, [0.5, 5.0]).shape
    (2,)
    """
    return _power(key, shape, as_dtype(dtype), out_sharding, a)
