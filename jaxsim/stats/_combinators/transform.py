"""The distribution of a monotone function of a draw."""

import dataclasses
import functools
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.arrays import on_host
from ..._arguments.domains import FINITE
from ..._arguments.dtypes import as_dtype
from ..._arguments.failures import fail_unless
from ..._arguments.options import as_function
from ..._backend.modes import standard_promotion
from ..._distribution import calls, quadrature
from ..._distribution.adapter import as_law
from ..._distribution.base import Distribution
from ..._distribution.computed import Computed
from ..._distribution.convert import as_distribution
from ..._distribution.law import Law, ScalarLaw
from ..._distribution.parts import STATIC, registered, with_labels
from ..._engine.tracking import tracked
from ..._math.special import log_of_mass
from ..._types import Array, Elementwise, Numbers, Shape, Sharding
from .._core import vectors
from .independent import Independent, independent
from .steps import RULES, NotAChain, read_chain

#: A function that is no chain is checked at the quantiles of these log odds.
_PROBED_ODDS = np.sinh(np.linspace(-3.3, 3.3, 129))


class _Course(NamedTuple):
    """What the function does to the parent's support."""

    #: For each step, -1 if its input is never positive, and else 1.
    sides: list[Numbers]
    is_rising: Numbers
    is_valid: Numbers
    low: Array
    high: Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Transformed(Computed, ScalarLaw):
    """The result of `stats.transform`. A subclass says how the function is computed."""

    _law: Any
    _name = "stats.transform"

    def _forward(self, x: Array) -> tuple[Array, Numbers]:
        """Return f(x) and log |f'(x)|."""
        raise NotImplementedError

    def _inverse(self, y: Array, course: _Course) -> Array:
        raise NotImplementedError

    def _course(self) -> _Course:
        raise NotImplementedError

    def _is_valid(self) -> Numbers:
        return self._course().is_valid

    @property
    def is_discrete(self) -> bool:
        return self._law.is_discrete

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._law._event_shape

    @property
    def _dtype(self) -> np.dtype:
        return as_dtype(None) if self.is_discrete else self._law._dtype

    def _prepared(self) -> Self:
        return dataclasses.replace(self, _law=self._law._prepared())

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

    def _source(self, y: Array, is_inside: Array, course: _Course) -> Array:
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
        reached = self._inverse(lax.stop_gradient(y), course)
        is_inside = (y >= course.low) & (y <= course.high) & ~jnp.isinf(reached)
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
        level = (jnp.where(course.is_rising, *pair) for pair in ((below, above), (above, below)))
        return self._checked(self._forward(self._law._quantile(*level))[0], course.is_valid)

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


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ByChain(Transformed):
    """A transform by elementary steps, whose constants are its parameters."""

    _constants: tuple[Numbers | None, ...]
    #: The name of each step, with its constant if that is a whole power.
    _steps: tuple[tuple[str, int | None], ...] = dataclasses.field(metadata=STATIC)

    def _own_axes(self) -> Sequence[int]:
        count = sum(x is not None for x in self._constants)
        return [0] + [len(self._event_shape)] * count if count else [0]

    def _links(self) -> list[tuple[Any, Any]]:
        pairs = zip(self._steps, self._constants, strict=True)
        return [(RULES[name], c if whole is None else whole) for (name, whole), c in pairs]

    def _named(self) -> dict[str, Any]:
        pairs = zip(self._steps, self._links(), strict=True)
        return {"law": self._law._public, "steps": [(name, c) for (name, _), (_, c) in pairs]}

    def __reduce__(self) -> tuple[Any, ...]:
        """The function is stored as its steps, so a lambda is no obstacle."""
        return transform, (self._law._public, self._named()["steps"])

    def _forward(self, x: Array) -> tuple[Array, Numbers]:
        log_slope: Numbers = 0.0
        for rule, c in self._links():
            x, log_slope = rule.forward(x, c), log_slope + rule.log_slope(x, c)
        return x, log_slope

    def _inverse(self, y: Array, course: _Course) -> Array:
        for (rule, c), side in reversed([*zip(self._links(), course.sides, strict=True)]):
            y = rule.inverse(y, c, side)
        return y

    def _is_valid(self) -> Numbers:
        if any(rule.is_monotone for rule, _ in self._links()):
            return self._course().is_valid
        valid: Numbers = True
        for rule, c in self._links():
            valid &= c is None or FINITE.holds(c) & (abs(rule.direction(c, 1)) > 0)
        return valid

    def _course(self) -> _Course:
        low, high = (x.astype(self._dtype) for x in self._law._bounds())
        sides, is_rising, valid = [], np.True_, low <= high
        for rule, c in self._links():
            sides.append(jnp.where(high <= 0, -1, 1))
            direction = rule.direction(c, sides[-1])
            valid &= (abs(direction) > 0) & (c is None or FINITE.holds(c))
            valid &= rule.is_monotone is None or rule.is_monotone(low, high, c)
            ends = [_at_end(rule, x, c, zero) for x, zero in ((low, 0.0), (high, -0.0))]
            low, high = (jnp.where(direction > 0, *pair) for pair in (ends, ends[::-1]))
            is_rising = is_rising == (direction > 0)
        return _Course(sides, is_rising, valid, low, high)

    def _is_same_function(self, other: Transformed) -> bool:
        if not (isinstance(other, ByChain) and other._steps == self._steps):
            return False
        return all(map(vectors.is_known_equal, self._constants, other._constants))


def _at_end(rule: Any, x: Array, c: Any, zero: float) -> Array:
    """A zero gets the sign of the side that it bounds. An infinite end has no derivative."""
    plain = lax.stop_gradient(rule.forward(jnp.where(x == 0, zero, x), c))
    is_still = jnp.isinf(x) | jnp.isinf(plain) | ((x == 0) & (plain == 0))
    return jnp.where(is_still, plain, rule.forward(jnp.where(is_still, 0.5, x), c))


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
        return transform, tuple(self._named().values())

    def _forward(self, x: Array) -> tuple[Array, Numbers]:
        y, slope = jax.jvp(self._function, [x], [jnp.ones_like(x)])
        return y, log_of_mass(abs(slope))

    def _inverse(self, y: Array, course: _Course) -> Array:
        return self._given_inverse(y)

    def _probes(self) -> Array:
        """Return rising points along a first axis, over nearly all of each component's mass."""
        law, rank = lax.stop_gradient(self._law), len(self._batch_shape + self._event_shape)
        odds = _PROBED_ODDS.reshape(-1, *[1] * rank)
        if self._event_shape:
            (mean, variance), (low, high) = law._moments(), law._bounds()
            return jnp.clip(
                mean + jnp.sqrt(jnp.nan_to_num(variance, nan=1, posinf=1)) * odds / 2, low, high
            )
        levels = (jnp.asarray(1 / (1 + np.exp(x)), self._dtype) for x in (-odds, odds))
        return law._quantile(*levels).astype(self._dtype)

    def _course(self) -> _Course:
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
        return _Course([], is_rising, valid, low, high)

    def _is_same_function(self, other: Transformed) -> bool:
        return isinstance(other, ByFunctions) and other._function is self._function


def same_transform(p: Law, q: Law) -> tuple[Law, Law] | None:
    """Return the parents of two transforms by one function, or else None."""
    if isinstance(p, Transformed) and isinstance(q, Transformed) and p._is_same_function(q):
        return p._law, q._law
    return None


def _by_links(parent: Law, links: Sequence[tuple[str, Any]]) -> ByChain:
    steps = tuple((name, c if type(c) is int else None) for name, c in links)
    constants = tuple(
        None
        if c is None or type(c) is int
        else c
        if isinstance(c, jax.Array) or np.ndim(c)
        else float(c)
        for _, c in links
    )
    return ByChain(parent, constants, steps)


def transform(
    law: Distribution, f: Elementwise, inverse: Elementwise | None = None
) -> Distribution:
    """Return the distribution of f(X), for an elementwise f that is monotone on X's support.

    The inverse is found if f is a chain of arithmetic with constants, powers, `exp`, `log`, `tanh`,
    `sigmoid`, `softplus`, `logit` and their like. `sample_and_log_prob` never needs it, and so is
    right even where f rounds to an end of its range.

    Args:
        law: any distribution but a Dirichlet, whose density is not one of volume.
        f: it may rise or fall, and may close over traced values.
        inverse: needed for any other f. The two are then checked at 129 quantiles of the law.

    Returns:
        A distribution. If a traced f or law makes f not monotone, its results are NaN.

    Raises:
        ValueError: if f is not monotone on the support, or its inverse is not known.

    >>> squashed = stats.transform(stats.norm(0.0, 0.5), jnp.tanh)
    >>> print(f"{squashed.cdf(0.5):.3f}")
    0.864
    """
    parent = as_law(as_distribution("law", law))
    if isinstance(f, list):  # This is how a pickle holds a chain.
        return _by_links(parent, f)
    function = as_function("f", f)
    if isinstance(parent, Independent):
        named = parent._named()
        return independent(transform(named["law"], f, inverse), named["ndim"])
    if not parent._fills_space:
        raise ValueError("transform: this law lies on a simplex. Transform its draws instead.")
    result: Transformed
    with standard_promotion(), calls.host_arrays_allowed():
        try:
            dtype = as_dtype(None) if parent.is_discrete else parent._dtype
            result = _by_links(parent, read_chain(function, dtype))
        except NotAChain as error:
            if inverse is None:
                raise ValueError(
                    f"transform cannot invert f, since {error}. If f is elementwise and monotone, "
                    "pass inverse=."
                ) from None
            as_function("inverse", inverse)
            result = ByFunctions(
                parent, *(x if inspect.isroutine(x) else functools.partial(x) for x in (f, inverse))
            )
        _ = result._batch_shape  # It raises unless the parameters broadcast.
        _check(result)
    return with_labels(result, parent._labels)


def _check(law: Transformed) -> None:
    """Raise if concrete values show that the function is not monotone."""
    if isinstance(law, ByChain) and not any(rule.is_monotone for rule, _ in law._links()):
        constants = calls.concrete(law._constants)
        known = constants and dataclasses.replace(law, _constants=constants)
        with calls.now():
            is_valid = known._is_valid() if known else True
    else:
        known = calls.concrete(law)
        with calls.now():
            is_valid = calls.call(Transformed._is_valid, known) if known else True
    if not np.all(on_host(is_valid)):
        raise ValueError(
            "transform: f must be defined and strictly monotone on the support of the law, and an "
            "inverse must undo it. Truncate the law to where that holds."
        )
