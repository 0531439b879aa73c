"""The incomplete gamma function, and a first guess at its inverse."""

import math

import jax.numpy as jnp
import numpy as np

from .._backend.workarounds import opaque, stored
from .._distribution.level import Level
from .._math.elementary import by_precision, expm1mx, stirling_error
from .._math.special import log, log1p, log1pmx, log_rising
from .._math.wide import Wide
from .._types import Array, Numbers
from .records import Density, Power
from .solve import solve
from .tail import (
    SERIES_REACH,
    SERIES_SHAPE,
    Tail,
    by_series,
    integration_depth,
    mills_ratio,
    reach,
)

#: The terms of a log density do not cancel below this shape, or this near to 0.
PLAIN_SHAPE, FAR_BELOW = 5, 1e-20


def _log_density(a: Array, x: Array, lost: Numbers) -> Array:
    """log(x^a exp(-x) / Gamma(a)), in the saddle-point form at the shape a + 1 (Loader, 2000)."""
    reciprocal = opaque(1 / (a + 1))
    deviance = (a + 1) * log1pmx(((x - a) - lost - 1) * reciprocal, x * reciprocal)
    factor = a / x * jnp.sqrt((a + 1) / (2 * math.pi))
    return deviance - stirling_error(reciprocal) + log(factor)


def gamma_tail(point: Wide, a: Array, lost: Numbers = 0) -> Tail:
    """Return a tail for the shape a + lost, where `lost` is what rounding took from a count."""
    info = np.finfo(a.dtype)
    x = point.value
    is_near = (x < SERIES_REACH) & (a < SERIES_SHAPE)

    small, near = jnp.minimum(a, SERIES_SHAPE), jnp.minimum(x, SERIES_REACH)
    twos, rest, bracket = by_series(
        small, point, lambda r: near * -r, by_precision(a.dtype, 11, 19)
    )
    rest -= log_rising(jnp.ones_like(a), small)

    # Beyond these bounds the tail is 0 in any float.
    far = jnp.clip(jnp.where(is_near, 2, x), a * float(info.tiny) ** 0.5, (a + 1) * 1e6)
    is_upper = far - a >= lost
    sign = jnp.where(is_upper, 1, -1).astype(a.dtype)
    tilt = sign * (far - a - lost)
    length = reach(tilt, far, jnp.where(is_upper, 0, 1).astype(a.dtype))
    length = jnp.where(
        is_upper, jnp.minimum(length, log1p((integration_depth(a) + a * length) / far)), length
    )
    mills = mills_ratio(lambda s: tilt * s + far * expm1mx(sign * s), length)
    # Past the bounds only the logarithm is of use. Mills' ratio is 1 / x above, and constant below.
    beyond = jnp.where(is_upper, a - 1, a) * (point.log - log(far)) - (
        jnp.minimum(x, info.max) - far
    )
    beyond = jnp.where(far == x, 0, beyond)
    return Tail(
        is_upper & ~is_near,
        jnp.where(is_near, twos, 0),
        stored(jnp.where(is_near, rest, _log_density(a, far, lost) + log(mills) + beyond)),
        jnp.where(is_near, bracket * jnp.exp(near) / small, mills),
        a - x,
        x,
    )


def log_factorial(a: Array) -> Array:
    return (a + 0.5) * log1p(a) - (a + 1) + math.log(2 * math.pi) / 2 + stirling_error(1 / (a + 1))


def log_gamma(a: Array) -> Array:
    return log_factorial(a) - log(a)


def gamma_density(x: Array, a: Array, lost: Numbers = 0) -> Density:
    """Return x^(a - 1) exp(-x) / Gamma(a), for the shape a + lost.

    At a large shape its terms cancel, so there it is written about the mode m = a - 1.
    """
    is_plain = (a < PLAIN_SHAPE) | (x < FAR_BELOW)
    mode = jnp.where(a < PLAIN_SHAPE, PLAIN_SHAPE, a) - 1
    reciprocal = opaque(1 / mode)
    peak = -log(2 * math.pi * mode) / 2 - stirling_error(reciprocal)
    about_mode = mode * log1pmx(((x - a) + (1 - lost)) * reciprocal, x * reciprocal) + peak
    power = Power(x, jnp.where(is_plain, a - 1, 0))
    return Density(jnp.where(is_plain, -x - log_gamma(a), about_mode), (power,))


def gamma_guess(level: Level, a: Array) -> Array:
    """log x for the quantile x. Since P(X < x) <= x^a / a!, it has a bound from below."""
    factorial = log_factorial(a)
    least = opaque((level.log_below + factorial) / a)
    root = 1 - 1 / (9 * a) + level.normal / (3 * jnp.sqrt(a))  # Wilson and Hilferty (1931).
    cubed = log(a) + 3 * log(jnp.maximum(root, 1e-10))
    # For a small shape, P(X > x) is near x^(a - 1) exp(-x) / Gamma(a) once x is above 1.
    decay = log(a) - factorial - level.log_above
    beyond = decay - (1 - a) * log1p(jnp.maximum(decay, 0) * 0.75)
    guess = jnp.where(a < 1, jnp.where(beyond > 0.3, log(jnp.maximum(beyond, 0.3)), least), cubed)
    return jnp.maximum(guess, least)


def gamma_root(level: Level, a: Array) -> Wide:
    """Return the quantile of the gamma law."""
    return solve(gamma_tail, gamma_guess, level, a)
