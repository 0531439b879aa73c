"""Elementary functions, cut down to the arguments that samplers give them.

`raw_log` and `raw_log1pmx` take positive normal floats only and are not differentiable;
`special.py` gives them derivatives. In return they are branch-free arithmetic, which XLA vectorises
in float64 too, and at which it never ends a fusion.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import opaque, rounded_to
from .._types import Array, DType, Numbers
from . import coefficients


def by_precision(dtype: DType, single: Any, double: Any) -> Any:
    """Choose between a constant for float32 and one for float64."""
    return double if np.dtype(dtype).itemsize == 8 else single


def polynomial(terms: Sequence[float], x: Array) -> Array:
    """A polynomial, lowest degree first, by Estrin's scheme: samplers wait on latency."""
    first, *parts = (np.array(term, x.dtype) for term in terms)
    level: list[Any] = parts
    power = x
    while len(level) > 1:
        pairs = zip(level[::2], level[1::2], strict=False)
        odd = level[-1:] if len(level) % 2 else []
        level = [lax.add(low, lax.mul(high, power)) for low, high in pairs] + odd
        power = lax.mul(power, power)
    return lax.add(first, lax.mul(level[0], x))  # The largest term comes last, for accuracy.


def rational(terms: tuple[Sequence[float], Sequence[float]], x: Array) -> Array:
    return polynomial(terms[0], x) / polynomial(terms[1], x)


def _reduce(y: Array, y_minus_1: Numbers) -> tuple[Array, Array, Array]:
    """Return (e, f, log1p(f) - f) with y = 2^e (1 + f); f is the given y - 1 where e = 0.

    Positive floats are ordered as their bits. So subtracting the bits of sqrt(1/2) leaves e in
    the exponent field, and adding them back to the digits gives 1 + f in [sqrt(1/2), sqrt(2)).
    """
    integer, digits = by_precision(y.dtype, (np.int32, 23), (np.int64, 52))
    low = np.array(math.sqrt(0.5), y.dtype).view(integer)
    shifted = lax.bitcast_convert_type(y, integer) - low
    exponent = shifted >> digits
    f = lax.bitcast_convert_type((shifted & ((1 << digits) - 1)) + low, y.dtype) - 1
    if y_minus_1 is not None:
        f = jnp.where(exponent == 0, y_minus_1, f)
    terms = by_precision(y.dtype, coefficients.LOG_REMAINDER_32, coefficients.LOG_REMAINDER_64)
    return exponent.astype(y.dtype), f, f * f * polynomial(terms, f)


def raw_log(y: Array, y_minus_1: Numbers = None) -> Array:
    """log(y). Pass y - 1 too if it is known to more digits than y holds."""
    exponent, f, remainder = _reduce(y, y_minus_1)
    return exponent * math.log(2) + (f + remainder)


def raw_log1pmx(t: Array, y: Array) -> Array:
    """log(y) - t for y = 1 + t > 0, without cancellation near t = 0."""
    exponent, f, remainder = _reduce(y, t)
    return (exponent * math.log(2) + (f - t)) + remainder


def expm1mx(x: Array) -> Array:
    """exp(x) - 1 - x, without cancellation near 0."""
    series = [1 / math.factorial(k) for k in range(2, by_precision(x.dtype, 9, 16))]
    return jnp.where(jnp.abs(x) < 0.5, x * x * polynomial(series, x), jnp.exp(x) - 1 - x)


def quarter_sine(x: Array) -> Array:
    """sin(x pi / 2) for x in [-1, 1]."""
    return x * polynomial(by_precision(x.dtype, coefficients.SINE_32, coefficients.SINE_64), x * x)


def stirling_error(reciprocal: Array) -> Array:
    """log Gamma(x) less (x - 1/2) log x - x + log(2 pi) / 2, from 1 / x, for x >= 1."""
    if reciprocal.dtype == np.float64:
        return reciprocal * rational(coefficients.STIRLING_64, reciprocal)
    return reciprocal * polynomial(coefficients.STIRLING_32, reciprocal)


def safe_sqrt(x: Array) -> Array:
    """sqrt(x), with derivative 0 in place of infinity at 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def clip_inside(x: Array, low: Array, high: Array, dtype: DType, *, open_low: bool) -> Array:
    """Clip x so that, rounded to `dtype`, it is below `high` and not below (or at) `low`.

    This only undoes rounding, so the derivative of x passes through.
    """

    def inside(bound: Array, direction: float, strictly: bool) -> Array:
        near = rounded_to(lax.stop_gradient(bound), dtype)
        far = jnp.full_like(near, direction * float(jnp.finfo(dtype).max), dtype)
        step = lax.nextafter(near.astype(dtype), far).astype(x.dtype)
        gap = (near - bound) * direction
        return jnp.where(gap <= 0 if strictly else gap < 0, step, near)

    fixed = lax.stop_gradient(x)
    clipped = jnp.maximum(jnp.minimum(fixed, inside(high, -1, True)), inside(low, 1, open_low))
    return clipped + (x - fixed)


def normal_mills_ratio(t: Array) -> Array:
    """The normal mass beyond t over the density there, for t >= 0. It is differentiable."""
    reciprocal = opaque(1 / (t + 3))
    terms = by_precision(t.dtype, coefficients.MILLS_32, coefficients.MILLS_64)
    return reciprocal * polynomial(terms, 1 - 6 * reciprocal)


def frexp(x: Array) -> tuple[Array, Array]:
    """Return `jnp.frexp` of a positive normal float, without its cases for other numbers."""
    info = np.finfo(x.dtype)
    raw = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
    exponent = (raw >> info.nmant) - (info.maxexp - 2)
    digits = lax.bitcast_convert_type(raw - (exponent << info.nmant), x.dtype)
    return digits, exponent.astype(np.int32)
