"""A distribution on an interval so narrow, or so far out, that differences of its tails are noise.

There the log density is as good as a parabola. With t the distance from the interval's denser end,
it is -rate t + curvature t^2 / 2, where the second term is small wherever there is mass. Both
numbers come from the derivative of the log density, which keeps its digits where the log density
has none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._distribution.law import ScalarLaw
from ..._types import Array, Numbers

#: The parabola is trusted if its second term stays below this over the distance that holds the
#: mass.
_LARGEST_BEND = 0.02
#: Beyond this many mean distances the density is negligible, and the curvature stops counting.
_REACH = 100


class Parabola(NamedTuple):
    """The parabola on one interval. A count k stands for the cell from k - 1 to k."""

    #: The denser end, and 1 if that is the lower one, else -1.
    start: Array
    direction: Array
    width: Array
    rate: Array
    curvature: Array
    #: The log density at the start.
    log_height: Array

    @staticmethod
    def of(law: ScalarLaw, low: Array, high: Array) -> tuple["Parabola", Array]:
        """Fit the parabola, and say where it can be trusted. At least one end must be finite."""
        if law.is_discrete:
            return _for_counts(law, low, high)
        ends = jnp.stack(
            [jnp.where(jnp.isinf(low), high, low), jnp.where(jnp.isinf(high), low, high)]
        )
        logs, scores = jax.jvp(law._log_density, [ends], [jnp.ones_like(ends)])
        is_low = jnp.isinf(high) | (jnp.isfinite(low) & (logs[0] >= logs[1]))
        start, score, log_height = (jnp.where(is_low, x[0], x[1]) for x in (ends, scores, logs))
        direction = jnp.where(is_low, 1, -1).astype(low.dtype)
        width = jnp.where(jnp.isinf(high - low), np.finfo(low.dtype).max / 4, ends[1] - ends[0])
        rate = -direction * score
        span = lax.stop_gradient(jnp.minimum(width, 1 / abs(rate)))
        further = start + direction * lax.stop_gradient(jnp.minimum(width, 4 * span))
        _, later = jax.jvp(law._log_density, [further], [jnp.ones_like(further)])
        curvature = (later - score) / jnp.where(further == start, 1, further - start)
        is_sound = (abs(curvature) * span * span < _LARGEST_BEND) & (rate * width > -1)
        is_sound &= jnp.isfinite(log_height) & jnp.isfinite(rate)
        return Parabola(start, direction, width, rate, curvature, log_height), is_sound

    def distance(self, x: Array) -> Array:
        is_end = jnp.isinf(x)
        gap = self.direction * (jnp.where(is_end, self.start, x) - self.start)
        gap = jnp.where(is_end, jnp.where(self.direction * x > 0, self.width, 0), gap)
        return jnp.where(gap < 0, 0, jnp.where(gap > self.width, self.width, gap))

    def log_fall(self, t: Array) -> Array:
        """Return the log density at the distance t, less that at the start."""
        capped = self._capped(t)
        return jnp.maximum(-self.rate * t, np.finfo(t.dtype).min) + self.curvature * capped * (
            capped / 2
        )

    def log_mass(self, first: Numbers, last: Array) -> Array:
        """Return the log of the mass between two distances, over the density at the start.

        This is the integral of an exponential whose rate is corrected for the curvature, exactly
        to first order.
        """
        is_empty = last <= first
        rate = self.rate - self.curvature * self._capped(first + 0 * last)
        length = self._capped(jnp.where(is_empty, self._capped(self.width), last - first))
        z = jnp.maximum(rate * length, 0.5)
        share = (2 - jnp.exp(-z) * (z * z + 2 * z + 2)) / (2 * z * (1 - jnp.exp(-z) * (1 + z)))
        z = (rate - self.curvature * length * jnp.where(z > 0.5, share, 1 / 3)) * length
        safe = jnp.where(abs(z) < 1e-4, 1, z)
        log_mean = jnp.where(abs(z) < 1e-4, -z / 2, jnp.log(-jnp.expm1(-safe) / safe))
        return jnp.where(
            is_empty, -np.inf, self.log_fall(first + 0 * last) + jnp.log(length) + log_mean
        )

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        t, whole = self.distance(x), self.log_mass(0, self.width)
        near, far = self.log_mass(0, t) - whole, self.log_mass(t, self.width) - whole
        return jnp.where(self.direction > 0, near, far), jnp.where(self.direction > 0, far, near)

    def quantile(self, below: Array, above: Array) -> Array:
        """Invert the pure exponential, and correct for the curvature by Newton's method."""
        near = jnp.where(self.direction > 0, below, above)
        far = jnp.where(self.direction > 0, above, below)
        length = self._capped(self.width)
        z = jnp.where(abs(self.rate * length) < 1e-10, 1e-10, self.rate * length)
        spent = -near * jnp.expm1(-z)
        t = -jnp.where(spent < 0.5, jnp.log1p(-spent), jnp.log(far + near * jnp.exp(-z))) * (
            length / z
        )
        whole, is_near = self.log_mass(0, self.width), near < far
        for _ in range(3):
            own = self.log_mass(jnp.where(is_near, 0, t), jnp.where(is_near, t, self.width))
            step = (own - whole - jnp.log(jnp.minimum(near, far))) * jnp.exp(own - self.log_fall(t))
            t = jnp.clip(
                t + jnp.where(jnp.isfinite(step), jnp.where(is_near, -step, step), 0), 0, self.width
            )
        return self.start + self.direction * t

    def _capped(self, t: Array) -> Array:
        is_beyond = self.rate * t > _REACH
        return jnp.where(is_beyond, _REACH / jnp.where(is_beyond, self.rate, 1), t)


def _for_counts(law: ScalarLaw, low: Array, high: Array) -> tuple[Parabola, Array]:
    """Fit a line to the log masses of the first and the last count of a narrow interval."""
    is_finite = jnp.isfinite(high - low)
    low = jnp.floor(jnp.where(is_finite, low, 0))
    high = jnp.floor(jnp.where(is_finite, high, 0))
    first, middle, last = law._log_density(jnp.stack([low + 1, jnp.ceil(low / 2 + high / 2), high]))
    rate = (first - last) / jnp.maximum(high - low - 1, 1)
    is_sound = (abs(first - last) < _LARGEST_BEND) & (abs(first - middle) < _LARGEST_BEND)
    one, zero = jnp.ones_like(low), jnp.zeros_like(low)
    return Parabola(low, one, high - low, rate, zero, first + rate / 2), is_sound & (high > low + 1)
