"""The incomplete beta function, and a first guess at its inverse."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import opaque, rounded, stored
from .._distribution.level import Level
from .._math.elementary import by_precision, expm1mx, stirling_error
from .._math.exact import halves, two_sum
from .._math.special import log, log1p, log1pmx, log_rising
from .._math.wide import Wide
from .._types import Array, Numbers
from .gamma import FAR_BELOW, PLAIN_SHAPE, gamma_guess
from .records import Density, Point, Power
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


class Share(NamedTuple):
    """A point of (0, 1), by its distance from the nearer end."""

    is_high: Array
    distance: Wide

    @staticmethod
    def of(x: Array, rest: Array) -> "Share":
        """From x and 1 - x."""
        return Share(x > rest, Wide.of(jnp.where(x > rest, rest, x)))

    @staticmethod
    def of_odds(odds: Wide) -> "Share":
        is_high = odds.value > 1
        small = odds.inverse().where(is_high, odds)
        return Share(is_high, Wide(small.digits / (1 + small.value), small.twos))

    @property
    def value(self) -> Array:
        return jnp.where(self.is_high, 1 - self.distance.value, self.distance.value)


def _excess(x: Array, a: Array, b: Array) -> Array:
    """(a + b) x - a. At large shapes the product has to be exact, since most of it cancels."""
    rough = (a + b) * x - a
    x, a, b = lax.stop_gradient((x, a, b))
    n, lost = two_sum(a, b)
    n_high, n_low = halves(n)
    x_high, x_low = halves(x)
    exact = rounded(rounded(n_high * x_high - a) + n_high * x_low) + (n_low + lost) * x
    return exact + (rough - lax.stop_gradient(rough))


def _log_density(a: Array, b: Array, x: Array, y: Array, excess: Array) -> Array:
    """log(x^a y^b / B(a, b)), in the saddle-point form at the shapes a + 1 and b + 1."""
    n, excess = a + b, excess + (x - y)
    exponent = stirling_error(1 / (n + 2))
    for shape, share, gap in ((a + 1, x, excess), (b + 1, y, -excess)):
        reciprocal = opaque(1 / shape)
        exponent += shape * log1pmx(gap * reciprocal, (n + 2) * reciprocal * share)
        exponent -= stirling_error(reciprocal)
    root = jnp.sqrt((a + 1) / (n + 2) * (b + 1) / (2 * math.pi))
    return exponent + log(opaque(a / (n * x)) * opaque(b / ((n + 1) * y)) * root)


def _mills(a: Array, n: Array, x: Array, excess: Array) -> Array:
    is_upper = excess >= 0
    sign, y = jnp.where(is_upper, 1, -1).astype(a.dtype), 1 - x
    tilt = sign * excess

    def fall(s: Array) -> Array:
        """tilt s + n (log(y + x exp(u)) - x u), for u = s or -s."""
        u = sign * s
        bent = expm1mx(u)
        t = x * (bent + u)
        remainder = log1pmx(t, 1 + t)
        return tilt * s + n * jnp.where(t > 1, log1p(t) - x * u, x * bent + remainder)

    length = reach(tilt, n * x * y, jnp.where(is_upper, x, y))
    growth = jnp.expm1(jnp.minimum((integration_depth(a) + a * length) / n, 40))
    length = jnp.where(is_upper, jnp.minimum(length, log1p(growth / x)), length)
    return mills_ratio(fall, length)


def _lost_excess(is_high: Array, x: Array, lost: tuple[Numbers, Numbers]) -> Array:
    """Return what the lost parts of the two shapes add to `_excess`, after mirroring."""
    return (lost[0] + lost[1]) * x - jnp.where(is_high, lost[1], lost[0])


def beta_tail(
    point: Share, a: Array, b: Array, lost: tuple[Numbers, Numbers] | None = None
) -> Tail:
    """Return a tail, working from the end of (0, 1) that the point is nearer to.

    `lost` is what rounding took from each shape, if they are counts.
    """
    a, b = jnp.where(point.is_high, b, a), jnp.where(point.is_high, a, b)
    x, n = point.distance.value, a + b
    is_near = (b * x < SERIES_REACH) & (a < SERIES_SHAPE)

    small, near = jnp.minimum(a, SERIES_SHAPE), jnp.where(is_near, x, 0)
    z, terms = point.distance.times(Wide.of(1 + b)), by_precision(a.dtype, 20, 46)
    twos, rest, bracket = by_series(small, z, lambda r: near - b * near * r, terms)
    rest += (
        log_rising(1 + b, small) - log_rising(jnp.ones_like(a), small) - log1p(opaque(small / b))
    )

    far = jnp.maximum(jnp.where(is_near, 0.5, x), a / n * float(np.finfo(a.dtype).tiny) ** 0.5)
    excess = _excess(far, a, b) + (_lost_excess(point.is_high, far, lost) if lost else 0)
    # Below that bound only the logarithm is of use, and the tail is a power.
    beyond = jnp.where(far == x, 0, a * (point.distance.log - log(far)))
    mills = _mills(a, n, far, excess)
    slope = jnp.where(is_near, a - n * x, -excess)
    rest = jnp.where(is_near, rest, _log_density(a, b, far, 1 - far, excess) + log(mills) + beyond)
    return Tail(
        ((excess >= 0) & ~is_near) ^ point.is_high,
        jnp.where(is_near, twos, 0),
        stored(rest),
        jnp.where(is_near, bracket * jnp.exp(-b * log1p(-near)) / small, mills),
        jnp.where(point.is_high, -slope, slope),
        n * x * (1 - x),
    )


def odds_tail(odds: Wide, a: Array, b: Array) -> Tail:
    return beta_tail(Share.of_odds(odds), a, b)


def _log_beta(a: Array, b: Array) -> Array:
    """Return log B(a, b), from the density at the mean."""
    x, y = opaque(a / (a + b)), opaque(b / (a + b))
    return -a * log1p(opaque(b / a)) - b * log1p(opaque(a / b)) - _log_density(a, b, x, y, 0 * a)


def beta_density(
    x: Array, y: Array, a: Array, b: Array, lost: tuple[Numbers, Numbers] = (0, 0)
) -> Density:
    """Return x^(a - 1) y^(b - 1) / B(a, b) for y = 1 - x, in the manner of `gamma_density`."""
    is_high, near = x > y, jnp.where(x > y, y, x)
    is_plain = (a < PLAIN_SHAPE) | (b < PLAIN_SHAPE) | (near < FAR_BELOW)
    first, second = jnp.where(is_high, b, a), jnp.where(is_high, a, b)
    # The powers are the shapes less 1. The ones go with the lost parts, so that nothing rounds.
    excess = _excess(near, first, second) + _lost_excess(is_high, near, (lost[0] - 1, lost[1] - 1))
    excess = jnp.where(is_high, -excess, excess)
    modes = [jnp.where(shape < PLAIN_SHAPE, PLAIN_SHAPE, shape) - 1 for shape in (a, b)]
    n = modes[0] + modes[1]
    about_mode = log1p(n) + log(n / modes[0] / modes[1] / (2 * math.pi)) / 2 + stirling_error(1 / n)
    for mode, share, gap in zip(modes, (x, y), (excess, -excess), strict=True):
        reciprocal = opaque(1 / mode)
        about_mode += mode * log1pmx(gap * reciprocal, n * reciprocal * share) - stirling_error(
            reciprocal
        )
    powers = (
        Power(near, jnp.where(is_plain, first - 1, 0)),
        Power(1 - near, jnp.where(is_plain, second - 1, 0), log1p(-near)),
    )
    return Density(jnp.where(is_plain, -_log_beta(a, b), about_mode), powers)


def beta_guess(level: Level, a: Array, b: Array) -> Array:
    """The log odds of the quantile. The density's two asymptotes bound it on both sides."""
    z, log_beta = level.normal, stored(_log_beta(a, b))
    least = opaque((level.log_below + log(a) + log_beta) / a)
    most = opaque(-(level.log_above + log(b) + log_beta) / b)

    # For two large shapes: Abramowitz and Stegun, 26.5.22.
    first, second = (opaque(1 / (2 * jnp.maximum(shape, 1) - 1)) for shape in (a, b))
    h, spread = opaque(2 / (first + second)), (z * z - 3) / 6
    skew = (second - first) * (spread + 5 / 6 - 2 / (3 * h))
    central = log(opaque(a / b)) + 2 * (z * jnp.sqrt(h + spread) / h + skew)

    # For one: -log(1 - X) is nearly a gamma variate, of the smaller shape.
    is_mirrored, small, large = a > b, jnp.minimum(a, b), jnp.maximum(a, b)
    rate = jnp.maximum(large + (small - 1) / 2, 0.5)
    log_w = gamma_guess(level.mirrored(is_mirrored), small) - log(rate)
    w = jnp.exp(jnp.maximum(log_w, -20))
    skewed = jnp.where(is_mirrored, -1, 1) * (log_w + w + log(-jnp.expm1(-w) / w))

    # For none: the nearer end's power law, taken in x and not in the odds.
    is_low = level.log_below < log(b) - log(a + b)
    near = jnp.minimum(jnp.where(is_low, least, -most), -0.35)
    flat = jnp.where(is_low, 1, -1) * (near - log1p(-jnp.exp(near)))
    guess = jnp.where(small > 1 + z * z / 3, central, jnp.where(large > 1, skewed, flat))
    return stored(jnp.clip(guess, least, most))


def odds_root(level: Level, a: Array, b: Array) -> Wide:
    """Return the odds x / (1 - x) of the quantile x of the beta law."""
    return solve(odds_tail, beta_guess, level, a, b)


def beta_root(level: Level, a: Array, b: Array) -> Point:
    """Return the quantile of the beta law."""
    share = Share.of_odds(odds_root(level, a, b))
    return Point(share.value, Share(~share.is_high, share.distance).value)
