"""A transform by any monotone function, with the inverse that the user gave."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._distribution.parts import STATIC, registered
from ...._math.special import log_of_mass
from ...._types import Array, Elementwise, Numbers, Shape
from .base import Course, Transformed

#: A function that is no chain is checked at the quantiles of these log odds.
_PROBED_ODDS = np.sinh(np.linspace(-3.3, 3.3, 129))


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ByFunctions(Transformed):
    """A transform by a function and the inverse that the user gave for it."""

    _function: Elementwise = dataclasses.field(metadata=STATIC)
    _given_inverse: Elementwise = dataclasses.field(metadata=STATIC)
    _is_opaque = _has_closures = True

    @property
    def _batch_shape(self) -> Shape:
        whole = jax.ShapeDtypeStruct(self._law._batch_shape + self._event_shape, self._dtype)
        shape = jax.eval_shape(lambda x: self._function(x), whole).shape
        return shape[: len(shape) - len(self._event_shape)]

    def _named(self) -> dict[str, Any]:
        return {"law": self._law._public, "f": self._function, "inverse": self._given_inverse}

    def __reduce__(self) -> tuple[Any, ...]:
        from ..transform import transform  # It imports this module.

        return transform, tuple(self._named().values())

    def _forward(self, x: Array) -> tuple[Array, Numbers]:
        y, slope = jax.jvp(self._function, [x], [jnp.ones_like(x)])
        return y, log_of_mass(abs(slope))

    def _inverse(self, y: Array, course: Course) -> Array:
        return self._given_inverse(y)

    def _probes(self) -> Array:
        """Return rising points along a first axis, over nearly all of each component's mass."""
        law = lax.stop_gradient(self._law)
        rank = len(self._batch_shape + self._event_shape)
        odds = _PROBED_ODDS.reshape(-1, *[1] * rank)
        if self._event_shape:
            mean, variance = law._moments()
            low, high = law._bounds()
            return jnp.clip(
                mean + jnp.sqrt(jnp.nan_to_num(variance, nan=1, posinf=1)) * odds / 2, low, high
            )
        levels = (jnp.asarray(1 / (1 + np.exp(x)), self._dtype) for x in (-odds, odds))
        return law._quantile(*levels).astype(self._dtype)

    def _course(self) -> Course:
        x = self._probes()
        y = lax.stop_gradient(self._function(x))
        is_rising, noise = y[-1] > y[0], 8 * np.finfo(y.dtype).eps * abs(y[1:])
        is_turning = jnp.where(is_rising, y[1:] + noise < y[:-1], y[1:] - noise > y[:-1])
        middle = slice(len(x) * 3 // 8, len(x) * 5 // 8)
        again = self._function(self._given_inverse(y[middle]))
        slack = 1e-3 * (abs(y[middle]) + abs(y[middle][-1] - y[middle][0]))
        is_wrong = (abs(again - y[middle]) > slack).any(axis=0) | jnp.isnan(y).any(axis=0)
        valid = ~is_turning.any(axis=0) & ~is_wrong & (y[-1] != y[0])
        # At an infinite end a formula may give NaN, as x / (1 + |x|) does.
        ends = []
        for end, last in zip(self._law._bounds(), (y[0], y[-1]), strict=True):
            end = end.astype(y.dtype)
            limit = lax.stop_gradient(self._function(end))
            far = lax.stop_gradient(self._function(jnp.clip(end, -1e18, 1e18)))
            limit = jnp.where(jnp.isnan(limit), jnp.where(jnp.isnan(far), last, far), limit)
            is_still = jnp.isinf(end) | jnp.isinf(limit)
            ends.append(
                jnp.where(is_still, limit, self._function(jnp.where(is_still, x[len(x) // 2], end)))
            )
        low, high = (jnp.where(is_rising, a, b) for a, b in (ends, ends[::-1]))
        return Course([], is_rising, valid, low, high)

    def _is_same_function(self, other: Transformed) -> bool:
        return isinstance(other, ByFunctions) and other._function is self._function
