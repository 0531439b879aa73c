"""The log density of a draw that has rounded onto a pole, at an end of the support.

There the density and the tail are powers of the distance to the end, so their logarithms lie on
straight lines. Two points just beside the end fix those lines, and the draw's level says how far to
follow them. The *depth* is 0 at the outer point, 1 at the inner, and grows towards the end.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._engine.loops import any_in_batch
from .._types import Array

if TYPE_CHECKING:
    from .law import ScalarLaw

#: It takes a depth, and gives the log tail towards the end and the log density.
Curve = Callable[[Array], tuple[Array, Array]]
#: One step of Newton's method is exact on a line. The others are for a mixture of several powers.
_NEWTON_STEPS = 8
#: A log density that changes by less than this between the two points says nothing of a depth.
_LEAST_SLOPE = 1e-3


def step_inside(x: Array, is_top: Array) -> Array:
    """Return a small step into the support from its end x, which survives rounding."""
    info = np.finfo(x.dtype)
    size = jnp.maximum(4 * info.eps * abs(x), info.tiny**0.75)
    return lax.stop_gradient(jnp.where(is_top, -size, size))


class Line(NamedTuple):
    """A logarithm at the outer point, and its change from there to the inner."""

    start: Array
    slope: Array

    @classmethod
    def through(cls, logs: Array) -> "Line":
        slope = logs[1] - logs[0]
        return cls(logs[0], jnp.where(jnp.isfinite(slope), slope, 0))

    def at(self, depth: Array) -> Array:
        return self.start + self.slope * depth


class End(NamedTuple):
    """Which draws lie on an end of a law's support, and two points beside each of those."""

    is_reached: Array
    is_top: Array
    #: Along a first axis. For any other draw, both are that draw itself.
    points: Array

    @classmethod
    def of(cls, law: "ScalarLaw", x: Array) -> "End":
        low, high = lax.stop_gradient(law)._bounds()
        is_top = x >= high
        is_reached = jnp.isfinite(x) & (is_top | (x - low <= np.finfo(x.dtype).tiny))
        step = jnp.where(is_reached, step_inside(x, is_top), 0)
        return cls(is_reached, is_top, jnp.stack([x + 16 * step, x + step]))

    def lines(self, log_tails: tuple[Array, Array], log_density: Array) -> tuple[Line, Line]:
        """Return the lines through a law's values at the points, which may have more last axes."""
        is_top = lax.expand_dims(self.is_top, range(self.is_top.ndim, log_density.ndim - 1))
        return Line.through(jnp.where(is_top, *log_tails[::-1])), Line.through(log_density)

    def depth_of(self, law: "ScalarLaw", log_density: Array) -> Array:
        """Return the depth of each draw, given its log density from before it was rounded."""
        start, slope = Line.through(law._log_density(self.points))
        is_steep = abs(slope) > _LEAST_SLOPE
        return jnp.where(is_steep, log_density - start, 0) / jnp.where(is_steep, slope, 1)

    def follow(self, curve: Curve, log_tail: Array) -> Array:
        """Return the log density at the depth where the curve has this log tail."""

        def step(_: int, depth: Array) -> Array:
            value, slope = jax.jvp(lambda x: curve(x)[0], [depth], [jnp.ones_like(depth)])
            can_move = self.is_reached & (slope < 0)
            return depth + jnp.where(can_move, log_tail - value, 0) / jnp.where(can_move, slope, 1)

        return curve(lax.fori_loop(0, _NEWTON_STEPS, step, jnp.zeros_like(self.points[0])))[1]

    def log_density(self, law: "ScalarLaw", at_end: Callable[[], Array]) -> Array:
        """Return at_end() for the draws on an end. It is computed only if there are any."""
        plain = law._log_density(self.points[0])
        return lax.cond(
            any_in_batch(self.is_reached),
            lambda: jnp.where(self.is_reached, at_end(), plain),
            lambda: plain,
        )

    def log_tail(self, below: Array, above: Array) -> Array:
        """Return the log of that side of a level which lies towards the end."""
        return jnp.log(jnp.where(self.is_reached, jnp.where(self.is_top, above, below), 1))
