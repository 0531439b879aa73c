"""The quantile function of a truncated normal, without a loop, on any interval.

Notation: the interval is (a, b), mirrored so that b >= |a|. Its densest point is c = max(a, 0).
M is Mills' ratio, the normal mass beyond a point over the density there. A uniform U is given as
the pair (U, 1 - U), so that both ends keep their digits.

There are three regimes. An ordinary interval goes through the normal quantile. A *far* one, where
that would underflow, is solved for the distance from a. A *narrow* one, where the masses beyond
its two ends would cancel, is expanded about its midpoint.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import opaque
from .._bits import transforms
from .._math.elementary import by_precision, normal_mills_ratio, polynomial, raw_log
from .._math.quadrature import integral
from .._types import Array, Numbers

#: An interval is far from this lower end on.
_FAR = 3
#: An interval is narrow if its width times (1 + |its midpoint|) is below this.
_NARROW = 1 / 16
#: The normal quantile is tabulated down to this tail.
_LEAST_TAIL = 2.0**-66


def is_special(a: Numbers, b: Numbers) -> Numbers:
    """Whether the interval is far or narrow."""
    return (a >= _FAR) | _is_narrow(a, b)


def _is_narrow(a: Numbers, b: Numbers) -> Numbers:
    return (b - a) * (1 + abs(a / 2 + b / 2)) < _NARROW


def _tail(t: Array, c: Numbers) -> Array:
    """Return the mass beyond t >= c, over the density at c."""
    gap = jnp.minimum(t - c, 40)
    return jnp.exp(-gap * (c + gap / 2)) * normal_mills_ratio(c + gap)


def ordinary_tails(u: Array, rest: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the normal masses below and above the quantile, for an ordinary interval."""
    outside, after = (_tail(abs(t), 0) / math.sqrt(2 * math.pi) for t in (a, b))
    before = jnp.where(a < 0, outside, 1 - outside)
    mass = jnp.where(a < 0, 1 - outside, outside) - after
    return before + u * mass, after + rest * mass


def ordinary_quantile(u: Array, rest: Array, a: Array, b: Array) -> Array:
    """Invert an interval that is neither far nor narrow."""
    below, above = ordinary_tails(u, rest, a, b)
    nearer = jnp.clip(jnp.minimum(below, above), _LEAST_TAIL, 0.5)
    return transforms.normal_quantile(above < below, nearer)


def special_quantile(u: Array, rest: Array, a: Array, b: Array) -> Array:
    """Invert an interval that is far or narrow."""
    return jnp.where(_is_narrow(a, b), _narrow(u, rest, a, b), _far(u, rest, a, b))


def _far(u: Array, rest: Array, a: Array, b: Array) -> Array:
    """Solve y (a + y / 2) - log(M(a + y) / M(a)) = -log(the share of a's tail that is left).

    The left side is convex, with the derivative 1 / M(a + y), so Newton's method converges.
    """
    a = jnp.clip(a, _FAR, 1e18)  # Beyond that, every draw rounds to a.
    mills = normal_mills_ratio(a)
    after = _tail(b, a) / mills
    decay = -raw_log(after + rest * (1 - after), -u * (1 - after))
    y = 2 * decay * mills / (1 + jnp.sqrt(1 + 2 * decay * mills * mills))
    for _ in range(by_precision(a.dtype, 2, 4)):
        here = normal_mills_ratio(a + y)
        y = opaque(y - here * (y * (a + y / 2) - raw_log(here / mills) - decay))
    return a + y


def _narrow(u: Array, rest: Array, a: Array, b: Array) -> Array:
    """Expand the CDF and its inverse in Taylor series about the midpoint m.

    With q = (Phi(m + s) - Phi(m)) / phi(m), the n-th derivative of q in s is He[n - 1](-m), and
    that of s in q is P[n](m), where P[1] = 1 and P[n + 1] = P[n]' + n m P[n].
    """
    middle = a / 2 + b / 2
    half = b / 2 - a / 2
    terms = by_precision(a.dtype, 5, 11)
    hermite = [jnp.ones_like(middle), -middle]
    inverse = [np.polynomial.Polynomial([1])]
    for n in range(1, terms):
        hermite.append(-middle * hermite[n] - n * hermite[n - 1])
        inverse.append(inverse[-1].deriv() + n * np.polynomial.Polynomial([0, 1]) * inverse[-1])

    def series(derivatives: Sequence[Numbers], x: Array) -> Array:
        total = jnp.zeros_like(x)
        for n in range(terms, 0, -1):
            total = (total + derivatives[n - 1]) * x * (1 / n)
        return total

    q = rest * series(hermite, -half) + u * series(hermite, half)
    return middle + series([polynomial([*p.coef, 0], middle) for p in inverse], q)


def oriented(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The interval or its mirror image, whichever has b >= |a|."""
    flip = -lower > upper
    return jnp.where(flip, -upper, lower), jnp.where(flip, -lower, upper)


def normal_mass(a: Array, b: Array, is_narrow: Array | None) -> Array:
    """The normal mass on [a, b] over the largest density there.

    It is a difference of tails, or an integral where the law is so narrow that they would cancel.
    """
    peak = jnp.clip(0, a, b)
    near = abs(peak)

    def density(gap: Array) -> Array:
        return jnp.exp(-gap * (near + gap / 2))

    def tail(t: Array) -> Array:
        return density(jnp.minimum(t - near, 40)) * normal_mills_ratio(jnp.minimum(t, 1e37))

    below, above = tail(abs(a)), tail(abs(b))
    wide = jnp.where((a < 0) & (b >= 0), math.sqrt(2 * math.pi) - below - above, abs(below - above))
    if is_narrow is None:
        return wide
    start, width = (jnp.where(is_narrow, x, 0) for x in (a - peak, b - a))
    narrow = integral(lambda s: density(abs(start + s)), width, by_precision(a.dtype, 4, 8))
    return jnp.where(is_narrow, narrow, wide)


def has_cancelling_tails(a: Array, b: Array) -> Array:
    """Whether `normal_mass` must integrate, because the tails beyond the two ends are so alike."""
    return lax.stop_gradient((b - a) * (abs(jnp.clip(0, a, b)) + 1)) < 1
