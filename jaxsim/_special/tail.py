"""The tails of a log-concave law: that of log X for a gamma X, or of the log odds for a beta X.

Such a density falls ever faster away from its mode. So the tail on that side is the density
times the integral of exp(-fall(s)), over a range that a formula bounds, and one fixed rule
computes it at any shape. Nothing cancels, and the cost is constant. Only where a shape near 0
makes the fall slow does a power series take over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import opaque
from .._math.elementary import by_precision
from .._math.gradients import with_derivative_of
from .._math.quadrature import fold, integral
from .._math.special import log, log1p
from .._math.wide import LOG_2, Wide, scaled
from .._types import Array, Numbers
from .records import Tails

#: The series serves first shapes below this, up to this multiple of the scale.
SERIES_SHAPE, SERIES_REACH = 4, 1.1


class Tail(NamedTuple):
    """The tail on one side of a point, as 2^twos exp(log_rest). The other is found from it."""

    is_upper: Array
    twos: Array
    log_rest: Array
    #: The tail over the density: Mills' ratio.
    mills: Array
    #: The slope of the log density, and its curvature with the sign changed.
    slope: Array
    curvature: Array

    def _other(self) -> Array:
        """Its slope is that of this tail, which JAX's rule for expm1 would round to 0."""
        return with_derivative_of(-self._own(), -jnp.expm1(self.twos * LOG_2 + self.log_rest))

    def _own(self) -> Array:
        return scaled(jnp.exp(self.log_rest), self.twos)

    def mass(self, upper: Numbers) -> Array:
        mass = jnp.where(self.is_upper == upper, self._own(), self._other())
        return with_derivative_of(mass, jnp.clip(mass, 0, 1))

    def tails(self) -> Tails:
        own, other = self.twos * LOG_2 + self.log_rest, jnp.log(self._other())
        logs = (jnp.where(self.is_upper == upper, own, other) for upper in (False, True))
        return Tails(self.mass(False), self.mass(True), *logs)

    def log_over(self, upper: Array, level: Wide) -> Array:
        """log(mass(upper) / level)."""
        other = Wide.of(jnp.maximum(self._other(), np.finfo(self.log_rest.dtype).tiny * 2))
        is_own = self.is_upper == upper
        twos = jnp.where(is_own, self.twos, other.twos) - level.twos
        digits = jnp.where(is_own, 1, other.digits) / level.digits
        return twos * LOG_2 + jnp.where(is_own, self.log_rest, 0) + log(digits)

    def hazard(self, upper: Array) -> Array:
        """The density over mass(upper)."""
        odds = jnp.where(self.is_upper == upper, 1, self._own() / self._other())
        return jnp.clip(odds / self.mills, 1e-30, 1e30)


def by_series(a: Array, z: Wide, ratio: Callable[[Array], Array], terms: int) -> tuple[Array, ...]:
    """z^a (1 + a sum of c[k] / (a + k)), for c[k] = ratio(1 / k) c[k - 1] and c[0] = 1.

    Returns its logarithm as twos and a rest, and the bracket alone.
    """
    rows = np.array([(k, 1 / k) for k in range(terms, 0, -1)], a.dtype)
    total = fold(lambda total, row: ratio(row[1]) * (total + 1 / (a + row[0])), rows, a)
    twos, rest = z.log_of_power(a)
    total = opaque(a * total)
    return twos, rest + log1p(total), 1 + total


def integration_depth(x: Array) -> float:
    """The integral ends where the density has fallen by this many powers of e."""
    return by_precision(x.dtype, 16.0, 34.0)


def reach(tilt: Array, curvature: Array, bend: Numbers) -> Array:
    """Where tilt s + curvature s^2 / (2 + bend s), a lower bound on the fall, is `depth`."""
    limit = integration_depth(tilt)
    linear, square = tilt - limit * bend / 2, 2 * limit * (tilt * bend + curvature)
    scale = opaque(1 / jnp.maximum(abs(linear), 1))  # The square of a huge tilt would overflow.
    root = jnp.sqrt((linear * scale) ** 2 + square * scale * scale) / scale
    return 2 * limit / (linear + root)


def mills_ratio(fall: Callable[[Array], Array], length: Array) -> Array:
    nodes = by_precision(length.dtype, 16, 52)
    return integral(lambda s: jnp.exp(-fall(s)), lax.stop_gradient(length), nodes)
