"""The normal law restricted to an interval: by inversion if that is central, else by rejection."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
from jax import lax

from ..._algorithms.normal_inversion import (
    has_cancelling_tails,
    is_special,
    normal_mass,
    ordinary_quantile,
    oriented,
    special_quantile,
)
from ..._arguments.domains import NOT_NAN, Relation
from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_option
from ..._backend.workarounds import opaque
from ..._bits import transforms, variate
from ..._bits.stream import Stream
from ..._engine.job import Trait
from ..._engine.loops import branch_if_any, if_any
from ..._engine.retry import accept, retry
from ..._engine.sampler import kernel_sampler
from ..._math.elementary import clip_inside, raw_log
from ..._math.gradients import implicit
from ..._types import Array, ArrayLike, DType, Numbers, ShapeLike, Sharding
from .._modes import LowOrHigh


def _is_central(lower: Numbers, upper: Numbers) -> Numbers:
    """Whether the interval has so much mass that inversion loses no digits."""
    return (lower < -0.5) & (upper > 0.5) & (upper - lower > 2.2)


def _inverted(stream: Stream, *bounds: Array) -> Array:
    a, b = oriented(*bounds)
    upper, v = variate.tail(stream)
    before, after = (lax.erfc(x * 0.5**0.5) / 2 for x in (-a, b))
    below = before + jnp.where(upper, 1 - v, v) * (1 - before - after)
    above = after + jnp.where(upper, v, 1 - v) * (1 - before - after)
    return transforms.normal_quantile(above < below, jnp.minimum(jnp.minimum(below, above), 0.5))


def _trial(stream: Stream, *bounds: Array) -> Array:
    """Propose a + y, for y exponential and cut off at the width (after Robert, 1995).

    Its log density is a tangent to the normal's, at a + reach; everything is measured from a to
    keep its digits. At least 60% are accepted, on any interval that is not central.
    """
    a, b = oriented(*bounds)
    first, second = variate.two_bits(stream)
    width = b - a
    reach = jnp.minimum(1 / (a / 2 + jnp.hypot(a / 2, 1)), width / 2)
    rate = jnp.maximum(a + reach, 1e-9 / jnp.maximum(width, 1e-25))
    upper, v = transforms.tail(first, stream.dtype)
    mass = opaque(-jnp.expm1(-rate * width))
    spent = jnp.where(upper, 1 - v, v) * mass
    left = jnp.where(upper, v * mass + jnp.exp(-rate * width), 1 - spent)
    y = opaque(-raw_log(left, -spent) / rate)
    fits = transforms.exponential(second, stream.dtype) > (y - reach) ** 2 / 2
    return jnp.where(_is_central(a, b), 0, accept(fits, a + y))


def _derivatives(x: Array, a: Array, b: Array) -> tuple[Array, Array]:
    x = x + lax.stop_gradient(jnp.clip(x, a, b) - x)

    def both(is_narrow: Array | None) -> tuple[Array, Array]:
        def in_lower_bound(x: Array, a: Array, mass: Array) -> Array:
            p, q = jnp.minimum(x, 0), jnp.minimum(a, 0)
            return mass / whole * jnp.exp((p - q) * (p / 2 + q / 2))

        whole, before, after = (normal_mass(*ends, is_narrow) for ends in ((a, b), (a, x), (x, b)))
        return in_lower_bound(x, a, after), in_lower_bound(-x, -b, before)

    is_narrow = has_cancelling_tails(a, b)
    return branch_if_any(is_narrow, lambda: both(is_narrow), lambda: both(None))


_ORDERED = Relation(
    ("lower", "upper"), lambda a, b: a < b, "lower must be below upper, got {} and {}. Swap them."
)


def _truncated_normal(
    stream: Stream, lower: Array, upper: Array, *, out: DType, cases: str
) -> Array:
    flip, bounds = -lower > upper, lax.stop_gradient((lower, upper))
    central = _is_central(*bounds)
    inverting, rejecting = stream.split()
    inverted = functools.partial(_inverted, inverting, *bounds)
    if cases == "central":
        x = inverted()
    else:
        rejected = functools.partial(retry, _trial, rejecting, *bounds, min_acceptance=0.6)
        x = rejected() if cases == "tail" else if_any(~central, rejected, None, stream)
        if cases == "any":
            x = if_any(central, inverted, x, stream, cheap=True)
    x = implicit(_derivatives, jnp.where(flip, -x, x), lower, upper)
    return clip_inside(x, lower, upper, out, open_low=True)


def _by_inversion(stream: Stream, lower: Array, upper: Array, *, out: DType, cases: str) -> Array:
    bounds = lax.stop_gradient((lower, upper))

    def inverted(quantile: Callable[..., Array]) -> Array:
        flip = -bounds[0] > bounds[1]
        is_high, v = variate.tail(stream.replay())
        u, rest = (jnp.where((is_high != flip) == side, 1 - v, v) for side in (True, False))
        x = quantile(u, rest, *oriented(*bounds))
        return clip_inside(jnp.where(flip, -x, x), *bounds, out, open_low=True)

    def mended() -> Array:
        return jnp.where(is_special(*oriented(*bounds)), inverted(special_quantile), x)

    x = inverted(ordinary_quantile)
    if cases != "central":
        x = branch_if_any(is_special(*oriented(*bounds)), mended, lambda: x)
    return implicit(_derivatives, x, lower, upper)


_LOWER = dataclasses.replace(NOT_NAN, placeholder=-1)
_sampler_for = functools.partial(
    kernel_sampler,
    "truncated_normal",
    family="truncated_normal",
    relations=[_ORDERED],
    lower=_LOWER,
    upper=NOT_NAN,
)
#: The samplers by method, and by whether the bounds are known to be central.
_SAMPLERS = {
    (None, True): _sampler_for(traits=Trait.SCALAR | Trait.PAIRED)(_truncated_normal),
    (None, False): _sampler_for(traits=Trait.SCALAR | Trait.LOOPS)(_truncated_normal),
    ("inversion", True): _sampler_for(traits=Trait.SCALAR | Trait.PAIRED)(_by_inversion),
    ("inversion", False): _sampler_for(traits=Trait.SCALAR)(_by_inversion),
}


def _cases(lower: ArrayLike, upper: ArrayLike) -> str:
    """Which method plain numbers will need, if no rounding could change that."""
    if not (isinstance(lower, int | float) and isinstance(upper, int | float)):
        return "any"
    inner, outer = (_is_central(lower + margin, upper - margin) for margin in (1e-3, -1e-3))
    return "central" if inner else "any" if outer else "tail"


def truncated_normal(
    key: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    mode: LowOrHigh = "low",
    method: Literal["inversion"] | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the standard normal distribution, truncated to lower < x < upper.

    The interval may be of any width, and any distance into a tail. For a density, or for another
    distribution than the standard normal, use `stats.truncate`.

    Args:
        key: a PRNG key.
        lower, upper: with lower < upper; either may be infinite.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        mode: accepted for `jax.random`'s sake; every mode is exact.
        method: "inversion" has no loop, and is the faster if each element has its own bounds. It is
            as exact as the default, and gives other values.
        out_sharding: where the draws live, on several devices.

    Returns:
        Floats of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> extremes = random.truncated_normal(key, 5.5, jnp.inf, (4,))
    >>> print(extremes)
    [5.68 5.78 5.57 5.67]
    """
    as_option("mode", mode, LowOrHigh)
    dtype, cases = as_dtype(dtype), _cases(lower, upper)
    draw = _SAMPLERS[as_option("method", method, (None, "inversion")), cases == "central"]
    return draw(
        key,
        lower,
        upper,
        shape=shape,
        dtype=dtype,
        out_sharding=out_sharding,
        out=dtype,
        cases=cases,
    )
