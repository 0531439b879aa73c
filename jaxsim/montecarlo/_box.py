"""The region of an integral, and the map onto it from the unit cube."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import as_array, is_traced, on_host
from .._arguments.domains import NOT_NAN
from .._arguments.dtypes import as_dtype
from .._arguments.shapes import as_shape
from .._backend.modes import namespace, standard_promotion
from .._math.elementary import clip_inside
from .._math.wide import scaled
from .._types import Array, ArrayLike, Numbers


class Box(NamedTuple):
    #: The limits in rising order.
    low: Array
    high: Array
    #: The signed volume is factor 2^exponent. An infinite side counts as 1.
    factor: Array
    exponent: Array

    def point(self, u: Array, bounded: bool) -> tuple[Array, Numbers]:
        """The image of u, strictly inside so that a pole on an edge is harmless, and its weight.

        A side that is infinite is covered by the odds u / (1 - u), or their reciprocal, or both.
        """
        falls, rises = jnp.isinf(self.low), jnp.isinf(self.high)
        low, high = self.low, self.high
        if not bounded:
            low, high = (
                jnp.where(falls, jnp.where(rises, 0, high), low),
                jnp.where(rises, jnp.where(falls, 0, low), high),
            )
        x = 2 * (low / 2 + (high / 2 - low / 2) * u)
        weight: Numbers = 1
        if not bounded:
            u, rest = (jnp.maximum(x, np.finfo(u.dtype).epsneg / 2) for x in (u, 1 - u))
            x += jnp.where(rises, u / rest, 0) - jnp.where(falls, rest / u, 0)
            derivative = jnp.where(rises, rest**-2, 0) + jnp.where(falls, u**-2, 0)
            weight = jnp.minimum(
                jnp.where(falls | rises, derivative, 1).prod(), np.finfo(u.dtype).max
            )
        return self._inside(x), weight

    def beside(self, x: Array) -> Array:
        """A point a few roundings from x, by another amount in each coordinate."""
        width = self.high - self.low
        unit = np.finfo(x.dtype).eps * jnp.maximum(abs(x), jnp.where(width < np.inf, width, 1))
        step = unit * (1 + np.arange(x.size).reshape(x.shape) % 5).astype(x.dtype)
        return self._inside(x + lax.stop_gradient(jnp.where(x + step < self.high, step, -step)))

    def _inside(self, x: Array) -> Array:
        return clip_inside(x, self.low, self.high, x.dtype, open_low=True)


def _volume(halves: Numbers) -> tuple[Numbers, Numbers]:
    """The product of twice these, as a factor near 1 and a power of two."""
    xp = namespace(halves)
    sizes = abs(halves if xp is np else lax.stop_gradient(halves))
    total = xp.round(xp.cumsum(xp.log2(xp.where(sizes > 0, sizes, 1))))
    twos = xp.diff(total, prepend=xp.zeros(1, total.dtype))
    near_one = np.ldexp(halves, -twos.astype(int)) if xp is np else scaled(halves, -twos)
    return near_one.prod(), twos.sum() + halves.size


def _needs_float64(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether rounding to float32 would move a side's ends, or leave it only a few points."""
    ends, width = np.stack([low, high]), high - low
    moved = abs(ends - ends.astype(np.float32))
    spacing = abs(ends) * np.finfo(np.float32).eps
    return bool(((width > 0) & (np.maximum(moved * 2**16, spacing * 2**7) > width)).any())


@standard_promotion()
def read_limits(low: ArrayLike, high: ArrayLike) -> tuple[Box, bool]:
    """The box, in float64 if it needs that, and whether it is known to be bounded."""
    dtype = as_dtype(None)
    limits = {"low": as_array("low", low), "high": as_array("high", high)}
    shape = as_shape(None, **{name: x.shape for name, x in limits.items()})
    traced = any(map(is_traced, limits.values()))
    xp, wide = (jnp, dtype) if traced else (np, np.dtype(float))
    low, high = (
        xp.broadcast_to(NOT_NAN.read("integrate", name, x if traced else on_host(x), wide), shape)
        for name, x in limits.items()
    )
    with np.errstate(all="ignore"):
        is_reversed, is_bounded = low > high, ~(xp.isinf(low) | xp.isinf(high))
        half = xp.where(is_bounded, high, 0) / 2 - xp.where(is_bounded, low, 0) / 2
        endless = xp.where(low == high, 0, xp.where(low < high, 0.5, -0.5))
        half = xp.where(is_bounded, half, xp.where(xp.isnan(low) | xp.isnan(high), np.nan, endless))
        low, high = xp.where(is_reversed, high, low), xp.where(is_reversed, low, high)
        dtype = wide if not traced and _needs_float64(low, high) else dtype
    parts = (xp.asarray(x, dtype) for x in (low, high, *_volume(half.ravel())))
    return Box(*parts), not traced and bool(is_bounded.all())
