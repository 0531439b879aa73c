"""The distribution of a monotone function of a draw, however that function is computed."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...._arguments.arrays import on_host
from ...._arguments.dtypes import as_dtype
from ...._arguments.failures import fail_unless
from ...._distribution import calls, parts, quadrature
from ...._distribution.computed import Derived
from ...._distribution.law import Law, ScalarLaw
from ...._engine.loops import any_in_batch
from ...._engine.tracking import tracked
from ...._types import Array, Numbers, Shape, Sharding


class Course(NamedTuple):
    """What the function does to the parent's support."""

    #: For each step, -1 if its input is never positive, and else 1.
    sides: list[Numbers]
    is_rising: Numbers
    is_valid: Numbers
    low: Array
    high: Array

    def parent_level(self, below: Array, above: Array) -> tuple[Array, Array]:
        """A falling function swaps the two sides of a level."""
        return jnp.where(self.is_rising, below, above), jnp.where(self.is_rising, above, below)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transformed(Derived, ScalarLaw):
    """The result of `stats.transform`. A subclass says how the function is computed."""

    _law: Any
    _name = "stats.transform"

    def _forward(self, x: Array) -> tuple[Array, Numbers]:
        """Return f(x) and log |f'(x)|."""
        raise NotImplementedError

    def _inverse(self, y: Array, course: Course) -> Array:
        raise NotImplementedError

    def _course(self) -> Course:
        raise NotImplementedError

    def _is_valid(self) -> Numbers:
        return self._course().is_valid

    def _validity_if_concrete(self) -> Numbers:
        """Return whether the function is monotone, or True if that depends on traced values."""
        known = calls.concrete(self)
        with calls.now():
            return calls.call(Transformed._is_valid, known) if known else True

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._law._event_shape

    @property
    def _dtype(self) -> np.dtype:
        return as_dtype(None) if self.is_discrete else self._law._dtype

    def _checked(self, x: Array, is_valid: Numbers) -> Array:
        return (
            x if is_valid is True else x * fail_unless(is_valid, jnp.ones_like(is_valid, x.dtype))
        )

    def _over_event(self, x: Numbers, like: Array) -> Array:
        axes = tuple(range(-len(self._event_shape), 0))
        return jnp.broadcast_to(x, like.shape).sum(axis=axes)

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        if not self.is_discrete:
            return self._checked(
                self._forward(self._law._draw(key, shape, sharding))[0], self._is_valid()
            )
        x, failed = tracked(lambda: self._law._draw(key, shape, sharding))
        return self._checked(self._forward(x.astype(self._dtype))[0], self._is_valid() & ~failed)

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        """The function is never inverted here, so it may round to an end of its range."""
        if self.is_discrete:
            return super()._draw_and_log_density(key, shape, sharding)
        x, log = self._law._draw_and_log_density(key, shape, sharding)
        y, log_slope = (
            self._checked(jnp.broadcast_to(z, x.shape), self._is_valid()) for z in self._forward(x)
        )
        return y, log - self._over_event(log_slope, x)

    def _source(self, y: Array, is_inside: Array, course: Course) -> Array:
        """Return the x that gives y where that is inside, and a harmless one elsewhere."""
        first, last = lax.stop_gradient(self._law)._bounds()
        inner = jnp.where(
            jnp.isinf(first), jnp.minimum(last - 1, 0), jnp.minimum(first + 1, first / 2 + last / 2)
        )
        harmless = lax.stop_gradient(self._forward(inner)[0])
        x = self._inverse(jnp.where(is_inside, y, harmless), course)
        if not self.is_discrete:  # Rounding must not take it out of the support.
            return x + lax.stop_gradient(jnp.where(jnp.isinf(x), 0, jnp.clip(x, first, last) - x))
        x, offset = lax.stop_gradient(x), jnp.where(jnp.isinf(first), 0, first % 1)
        atoms = [jnp.round(x - offset) + offset]
        if not self._event_shape and len(points := self._law._landmarks()):
            points = lax.expand_dims(points, range(1, x.ndim + 2 - points.ndim))
            gaps = abs(points - x)
            atoms.append(jnp.where(gaps == gaps.min(axis=0), points, -np.inf).max(axis=0))
        for atom in atoms:  # The inverse rounds, and so misses the atom that gave y.
            is_hit = abs(self._forward(atom)[0] - y) <= 4 * np.finfo(x.dtype).eps * abs(y)
            x = jnp.where(is_hit, atom, x)
        return x

    def _log_density(self, y: Numbers) -> Array:
        course = self._course()
        is_inside, is_end = self._is_inside(y, course)
        log = self._log_density_inside(y, is_inside, course)
        if self.is_discrete:
            return log
        return lax.cond(
            any_in_batch(is_end),
            lambda: self._with_rounded_ends(log, y, is_inside, is_end, course),
            lambda: log,
        )

    def _is_inside(self, y: Numbers, course: Course) -> tuple[Array, Array]:
        """Return where a finite x gives y, and where y is an end that only rounding reaches."""
        is_in_range = (y >= course.low) & (y <= course.high)
        is_finite = jnp.isfinite(self._inverse(lax.stop_gradient(y), course))
        return is_in_range & is_finite, is_in_range & ~is_finite & jnp.isfinite(y)

    def _with_rounded_ends(
        self, log: Array, y: Array, is_inside: Array, is_end: Array, course: Course
    ) -> Array:
        """Give an end the mass beyond the last float before it, over the gap between the two.

        A vector has no tails, and a user's law may have none, so they get the density at that
        float.
        """
        low, high = lax.stop_gradient((course.low, course.high))
        info, is_top = np.finfo(log.dtype), high - y < y - low
        end, inward = jnp.where(is_top, high, low), jnp.where(is_top, -1, 1)
        # An end near 0 is resolved finely only if no larger number has been added to it.
        size = jnp.maximum(*(jnp.where(jnp.isinf(x), 0, abs(x)) for x in (low, high)))
        fine, coarse = jnp.maximum(info.eps * abs(end), 2 * info.tiny), 2 * info.eps * size
        gap = jnp.where(self._is_inside(end + inward * fine, course)[0], fine, coarse)
        before = jnp.where(is_end, end + inward * gap, y)
        is_usable = is_inside | (is_end & self._is_inside(before, course)[0])
        if self._event_shape or parts.has_closures(self._law):
            is_end = is_end.any(axis=tuple(range(-len(self._event_shape), 0)))
            return jnp.where(is_end, self._log_density_inside(before, is_usable, course), log)
        below, above = self._log_tails(before)
        return jnp.where(is_end, jnp.where(is_top, above, below) - jnp.log(gap), log)

    def _edges(self) -> tuple[Array, Array]:
        """The density does not jump at an end that is reached only by rounding."""
        ends, is_jump = super()._edges()
        return ends, is_jump & ~self._is_inside(ends, self._course())[1]

    def _log_density_inside(self, y: Numbers, is_inside: Array, course: Course) -> Array:
        x = self._source(y, is_inside, course)
        log_slope = 0.0 if self.is_discrete else self._forward(x)[1]
        log_slope = jnp.where(is_inside, log_slope, np.inf)
        log_slope = self._checked(log_slope, course.is_valid & (y == y))
        return self._law._log_density(x) - self._over_event(log_slope, log_slope)

    def _log_tails(self, y: Numbers) -> tuple[Array, Array]:
        course = self._course()
        is_inside = ((y > course.low) | (self.is_discrete & (y == course.low))) & (y < course.high)
        x = self._source(y, is_inside, course)
        if self.is_discrete:  # A falling function turns X >= x into Y <= y.
            before = jnp.where(x == 0, -np.finfo(x.dtype).tiny, jnp.nextafter(x, -np.inf))
            x = jnp.where(course.is_rising, x, before)
        tails, is_past = self._law._log_tails(x), y >= course.high
        below, above = (
            jnp.where(is_inside, jnp.where(course.is_rising, a, b), jnp.where(is_sure, 0, -np.inf))
            for (a, b), is_sure in ((tails, is_past), (tails[::-1], ~is_past))
        )
        is_valid = course.is_valid & (y == y) & (tails[0] == tails[0])
        return fail_unless(is_valid, below), fail_unless(is_valid, above)

    def _quantile(self, below: Array, above: Array) -> Array:
        if self.is_discrete:
            found, course = super()._quantile(below, above), self._course()
            is_inside = (found >= course.low) & (found <= course.high) & jnp.isfinite(found)
            return jnp.where(
                is_inside, self._forward(self._source(found, is_inside, course))[0], found
            )
        course = self._course()
        x = self._law._quantile(*course.parent_level(below, above))
        return self._checked(self._forward(x)[0], course.is_valid)

    def _log_density_at_level(self, y: Array, below: Array, above: Array) -> Array:
        course = self._course()
        level = course.parent_level(below, above)
        x = self._law._quantile(*level)
        log = self._law._log_density_at_level(x, *level) - self._forward(x)[1]
        return self._checked(log, course.is_valid)

    def _bounds(self) -> tuple[Array, Array]:
        course, shape = self._course(), self._batch_shape + self._event_shape
        low, high = (self._checked(jnp.broadcast_to(x, shape), course.is_valid) for x in course[3:])
        return low, high

    def _landmarks(self) -> Array:
        points = quadrature.atoms(self._law) if self.is_discrete else self._law._landmarks()
        return self._forward(
            lax.expand_dims(points, range(1, len(self._batch_shape) + 2 - points.ndim))
        )[0]

    def _refuse_vectors(self, what: str) -> None:
        if self._event_shape:
            raise NotImplementedError(
                f"A transform of dependent components has no formula for its {what}. Estimate that "
                "with jaxsim.montecarlo.expectation."
            )

    def _moments(self) -> tuple[Array, Array]:
        self._refuse_vectors("moments")
        return super()._moments()

    def _covariance(self) -> Array:
        return self._moments()[1]

    def _entropy(self) -> Array:
        if self.is_discrete:
            return jnp.broadcast_to(self._law._entropy(), self._batch_shape)
        self._refuse_vectors("entropy")
        stretch = quadrature.average(lambda law, x: law._forward(x)[1], self._law, self)
        return self._checked(self._law._entropy() + stretch, self._is_valid())

    def _is_same_function(self, other: "Transformed") -> bool:
        raise NotImplementedError


def same_transform(p: Law, q: Law) -> tuple[Law, Law] | None:
    """Return the parents of two transforms by one function, or else None."""
    if isinstance(p, Transformed) and isinstance(q, Transformed) and p._is_same_function(q):
        return p._law, q._law
    return None


def require_monotone(law: Transformed) -> None:
    """Raise if concrete values show that the function is not monotone."""
    if not np.all(on_host(law._validity_if_concrete())):
        raise ValueError(
            "transform: f must be defined and strictly monotone on the support of the law, and an "
            "inverse must undo it. Truncate the law to where that holds."
        )
