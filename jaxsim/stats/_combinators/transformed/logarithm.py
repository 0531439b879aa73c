"""The logarithm of a positive draw that can underflow, as a gamma draw of a small shape does.

Beside a pole at 0, the log density and the log CDF are straight lines in log x. So they go on below
the least float, and a draw that has rounded to 0 is found again from its log density.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ...._distribution.parts import registered
from ...._math.special import complementary
from ...._types import Array, Numbers, Shape, Sharding
from .by_chain import ByChain


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Logarithm(ByChain):
    """A chain of the one step `log`, of a parent that may have a pole."""

    @property
    def _floor(self) -> float:
        """The lines serve below this logarithm."""
        return float(np.log(np.finfo(self._dtype).tiny)) + 4

    def _lines(self) -> tuple[Array, Array, Array]:
        """Return whether the parent's CDF is a power at 0, that power, and a log CDF there."""
        shape = (2, *[1] * len(self._batch_shape))
        points = jnp.asarray(np.exp(self._floor * np.array([1, 0.75])), self._dtype).reshape(shape)
        log_cdf = self._law._log_tails(points)[0]
        has_power = log_cdf[0] > -np.inf
        log_cdf = jnp.where(has_power, log_cdf, np.array([0, 1], self._dtype).reshape(shape))
        return has_power, (log_cdf[1] - log_cdf[0]) / (-self._floor / 4), log_cdf[0]

    def _far_log_cdf(self, y: Numbers) -> tuple[Array, Array, Array]:
        """Return where the lines serve, the log CDF there, and the power."""
        has_power, power, log_cdf = self._lines()
        is_far = has_power & (y < self._floor) & (y > -np.inf)
        return is_far, log_cdf + power * jnp.where(is_far, y - self._floor, 0), power

    def _at_log_cdf(self, y: Array, log: Array) -> Array:
        """Return y, or where it has underflowed, the point with this log CDF."""
        has_power, power, log_cdf = self._lines()
        is_far = has_power & (y < self._floor)
        return jnp.where(is_far, self._floor + (jnp.where(is_far, log, 0) - log_cdf) / power, y)

    def _log_density(self, y: Numbers) -> Array:
        is_far, log_cdf, power = self._far_log_cdf(y)
        near = super()._log_density(jnp.where(is_far, self._floor, y))
        return jnp.where(is_far, log_cdf + jnp.log(power), near)

    def _log_tails(self, y: Numbers) -> tuple[Array, Array]:
        is_far, log_cdf, _ = self._far_log_cdf(y)
        below, above = super()._log_tails(jnp.where(is_far, self._floor, y))
        far = complementary(log_cdf, jnp.log(-jnp.expm1(jnp.minimum(log_cdf, -1e-30))))
        return jnp.where(is_far, far[0], below), jnp.where(is_far, far[1], above)

    def _logarithm(self, x: Array) -> Array:
        """Return log x, with a finite derivative where x has underflowed."""
        is_under = (x >= 0) & (x < np.exp(self._floor))
        return jnp.where(is_under, -np.inf, jnp.log(jnp.where(is_under, 1, x)))

    def _quantile(self, below: Array, above: Array) -> Array:
        y = self._checked(self._logarithm(self._law._quantile(below, above)), self._is_valid())
        return jnp.where(below > 0, self._at_log_cdf(y, jnp.log(jnp.where(below > 0, below, 1))), y)

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return self._draw_and_log_density(key, shape, sharding)[0]

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        x, log = self._law._draw_and_log_density(key, shape, sharding)
        y, (has_power, power, log_cdf) = (
            self._checked(self._logarithm(x), self._is_valid()),
            self._lines(),
        )
        # The parent's log density is log(power) + log CDF - y.
        is_far = has_power & (y == -np.inf) & (power < 0.9)
        at_floor = jnp.log(power) + log_cdf - self._floor
        far = self._floor + (jnp.where(is_far, log, 0) - at_floor) / jnp.where(is_far, power - 1, 1)
        y = jnp.where(is_far, far, y)
        return y, log + y

    def _log_density_at_level(self, y: Array, below: Array, above: Array) -> Array:
        return self._log_density(y)
