"""A distribution restricted to an interval, however far out or narrow that is.

A mass in the interval is a difference of two tails, taken in logarithms so that it cannot
underflow. Where that difference would lose its digits, a `Parabola` takes over.

Most intervals are *plain*: the difference is accurate, and the parent's own quantile reaches them.
If concrete parameters show that, the rest is not compiled.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._algorithms.inversion import uniform_and_rest
from ..._arguments.arrays import as_array, is_traced, on_host
from ..._arguments.checks import checked
from ..._arguments.domains import NOT_NAN, require_ordered
from ..._arguments.dtypes import as_dtype
from ..._arguments.failures import cast_or_fail, fail_unless
from ..._arguments.labels import aligned, labels_of
from ..._arguments.shapes import as_shape
from ..._backend.modes import namespace, standard_promotion, varying_like
from ..._distribution import calls, poles, quantiles
from ..._distribution.base import Distribution, no_mode
from ..._distribution.computed import Derived
from ..._distribution.convert import as_scalar_law
from ..._distribution.law import ScalarLaw, scored_if_discrete
from ..._distribution.parts import registered, with_labels
from ..._engine.loops import any_in_batch
from ..._math.special import complementary
from ..._types import Array, ArrayLike, Numbers, Shape, Sharding
from .._core.low_digits import with_low_digits
from .parabola import Parabola

#: A difference of log tails may magnify rounding by this much before the parabola is preferred.
_LARGEST_CONDITION = 256
#: The parent's own quantile function serves an interval whose log mass is above this.
_LEAST_LOG_MASS = -57


class _Ends(NamedTuple):
    """The parent's log tails at the lower and the upper bound, and its log mass between them."""

    below: tuple[Array, Array]
    above: tuple[Array, Array]
    log_mass: Array

    @property
    def scale(self) -> Array:
        """The log of the larger of the two tails whose difference is the mass."""
        return lax.stop_gradient(jnp.minimum(self.above[0], self.below[1]))

    @property
    def is_well_conditioned(self) -> Array:
        magnified = (1 - self.scale) * jnp.exp(self.scale - lax.stop_gradient(self.log_mass))
        return magnified <= _LARGEST_CONDITION

    @property
    def is_plain(self) -> Array:
        return self.is_well_conditioned & (self.log_mass > _LEAST_LOG_MASS)

    def parent_level(self, below: Array, above: Array) -> list[Array]:
        """Return the parent's level for a level inside the interval."""
        mass, tiny = jnp.exp(self.log_mass), np.finfo(below.dtype).tiny
        outside = zip((self.below[0], self.above[1]), (below, above), strict=True)
        return [jnp.maximum(jnp.exp(log) + mass * u, tiny) for log, u in outside]


class _Fit(NamedTuple):
    """The parabola, and where it is used."""

    parabola: Parabola
    is_used: Array


def _filled(bound: Numbers | None, default: float) -> Array:
    return jnp.asarray(default if bound is None else bound, as_dtype(None))


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Truncated(Derived, ScalarLaw):
    """The result of `stats.truncate`."""

    _law: ScalarLaw
    #: A bound that was left out is None, and a bad traced one is NaN.
    _lower: Numbers | None
    _upper: Numbers | None
    #: This is set for the length of one call, and only if every interval is plain.
    _plain_ends: _Ends | None = None
    _name = "stats.truncate"

    @property
    def _low(self) -> Array:
        return _filled(self._lower, -np.inf)

    @property
    def _high(self) -> Array:
        return _filled(self._upper, np.inf)

    @property
    def _has_pole(self) -> bool:  # type: ignore[override]
        return self._law._has_pole

    def _named(self) -> dict[str, Any]:
        low = -np.inf if self._lower is None else self._lower
        return {
            "law": self._law._public,
            "low": low,
            "high": np.inf if self._upper is None else self._upper,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return truncate, tuple(self._named().values())

    def _prepared(self) -> Self:
        law = super()._prepared()
        if self._plain_ends or (known := calls.concrete(law)) is None:
            return law
        with calls.now():
            ends, is_plain = _ends_and_verdict(known)
        if not on_host(is_plain):
            return law
        return dataclasses.replace(law, _plain_ends=ends if calls.is_constant(law) else _ends(law))

    def _origins(self) -> list[float]:
        return self._law._origins()

    def _shifted(self, by: float) -> "Truncated | None":
        law, bounds = self._law._shifted(by), (self._lower, self._upper)
        if law is None or any(map(is_traced, bounds)):
            return None
        return Truncated(law, *(x if x is None else on_host(x).astype(float) + by for x in bounds))  # type: ignore[arg-type]

    def _restricted(self, low: Numbers, high: Numbers) -> tuple[ScalarLaw, Callable[[], Array]]:
        pairs = zip((low, high), (self._lower, self._upper), ("maximum", "minimum"), strict=True)
        bounds = [
            y if x is None else x if y is None else getattr(namespace(x, y), tighter)(x, y)
            for x, y, tighter in pairs
        ]
        narrower = Truncated(self._law, *bounds)
        return narrower, lambda: _log_kept(narrower) - _log_kept(self)

    def _range(self) -> list[Array]:
        """Return the bounds, moved in to the parent's support."""
        first, last = self._law._bounds()
        low = jnp.where(first > self._low, first, self._low)
        return jnp.broadcast_arrays(low, jnp.where(last < self._high, last, self._high))

    def _bounds(self) -> tuple[Array, Array]:
        low, high = self._range()
        if not self.is_discrete:
            return low, high
        tiny, one = jnp.full_like(low, np.finfo(low.dtype).tiny), jnp.ones_like(low)
        first, last = lax.stop_gradient(self)._search(
            jnp.stack([tiny, one]), jnp.stack([one, tiny])
        )
        return jnp.where(jnp.isinf(low), low, first), jnp.where(jnp.isinf(high), high, last)

    def _landmarks(self) -> Array:
        points = self._law._landmarks()
        new_axes = range(1, len(self._batch_shape) + 2 - points.ndim)
        return jnp.clip(lax.expand_dims(points, new_axes), self._low, self._high)

    def _known(self) -> tuple[_Ends, _Fit | None]:
        if self._plain_ends:
            return self._plain_ends, None
        ends = _ends(self)
        return ends, _fit(self, ends)

    def _log_density(self, x: Numbers) -> Array:
        ends, fit = self._known()
        log_mass = _best_log_mass(ends, fit)
        is_inside = (x <= self._high) & ((x > self._low) if self.is_discrete else (x >= self._low))
        log = self._law._log_density(x) - log_mass
        if fit and not self.is_discrete:
            curve = fit.parabola
            near = curve.log_fall(curve.distance(x)) - curve.log_mass(0, curve.width)
            log = jnp.where(fit.is_used & (log > -np.inf), near, log)
        is_valid = jnp.broadcast_to(~jnp.isnan(x) & (log_mass > -np.inf), log.shape)
        return fail_unless(is_valid, jnp.where(is_inside, log, -np.inf))

    def _log_density_at_level(self, x: Array, below: Array, above: Array) -> Array:
        """On an end of its own support the parent knows the density, if its level is resolved."""
        ends, end = self._plain_ends or _ends(self), poles.End.of(self._law, x)

        def at_end() -> Array:
            level = (jnp.where(end.is_reached, y, 0.5) for y in ends.parent_level(below, above))
            log = self._law._log_density_at_level(x, *level) - ends.log_mass
            return fail_unless(jnp.broadcast_to(ends.is_plain, log.shape), log)

        return end.log_density(self, at_end)

    def mode(self) -> Array:
        """Each family has one peak, so the likeliest point is the nearest to that."""
        if not self._law._compiles_itself:
            raise no_mode("A truncation of anything but a family")
        with standard_promotion(), calls.host_arrays_allowed():
            x, low, high = self._law._public.mode(), self._low, self._high
            if self.is_discrete:
                low, high = x + jnp.floor(low - x) + 1, x + jnp.floor(high - x)
            nearest = jnp.where(x < low, low, jnp.where(x > high, high, x))
            return cast_or_fail(fail_unless(low <= high, nearest), x.dtype)

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        def draw(law: Truncated) -> Array:
            x = law._draws_at(*uniform_and_rest(key, shape, as_dtype(None)), sharding)
            return with_low_digits(key, x, law._law, law._low, law._high)

        return scored_if_discrete(self, key, draw)

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        if self.is_discrete:
            return super()._draw_and_log_density(key, shape, sharding)
        level = uniform_and_rest(key, shape, as_dtype(None))
        x = self._draws_at(*level, sharding)
        return x, self._log_density_at_level(x, *level)

    def _log_tails(self, x: Numbers, known: Any = None) -> tuple[Array, Array]:
        ends, fit = known or self._known()
        law = self._law
        point = jnp.where(x < self._low, self._low, jnp.where(x > self._high, self._high, x))
        point = jnp.broadcast_to(point, jnp.broadcast_shapes(point.shape, ends.log_mass.shape))
        here = (point, *law._log_tails(point))

        def share(side: int) -> Array:
            """The share of the mass between the point and the lower end, or the upper."""
            there = ((self._low, self._high)[side], ends.below[side], ends.above[side])
            pairs = zip(there, here, strict=True) if side == 0 else zip(here, there, strict=True)
            bounds, below, above = (jnp.stack(jnp.broadcast_arrays(*pair)) for pair in pairs)
            whole = jnp.where(fit.is_used, 0, ends.log_mass) if fit else ends.log_mass
            return law._log_mass(bounds, (below, above)) - whole

        shares = [share(0), share(1)]
        if fit:
            fitted = fit.parabola.log_tails(jnp.floor(point) if self.is_discrete else point)
            shares = [jnp.where(fit.is_used, *pair) for pair in zip(fitted, shares, strict=True)]
        below, above = complementary(*shares)
        is_valid = ~jnp.isnan(point) & (_best_log_mass(ends, fit) > -np.inf)
        return fail_unless(is_valid, below), fail_unless(is_valid, above)

    def _search(self, below: Array, above: Array, known: Any = None) -> Array:
        tails = functools.partial(self._log_tails, known=known or self._known())
        return quantiles.search(tails, self._range(), self.is_discrete, below, above)

    def _constant_quantile(self, below: Array, above: Array, is_hard: bool) -> Array:
        """Use the parent's quantile, and run the rest only if some element needs it."""
        ends = self._plain_ends or _ends(self)
        low, high = self._range()
        levels = ends.parent_level(below, above)
        if is_hard:  # The parent's quantile would be compiled, and never used.
            x = varying_like(jnp.broadcast_arrays(self._high, *levels)[0], levels)
        else:
            x = self._law._quantile(*levels)
        x = x.astype(below.dtype)

        def is_inside(x: Array) -> Numbers:
            """Rounding may have given an atom that is just outside."""
            return (x > self._low) & (x <= self._high) if self.is_discrete else np.True_

        def mended() -> Array:
            fit = None if self._plain_ends else _fit(self, ends)
            y, is_found = x, ends.is_plain
            if fit:
                fitted = fit.parabola.quantile(below, above)
                y = jnp.where(fit.is_used, jnp.ceil(fitted) if self.is_discrete else fitted, x)
                is_found |= fit.is_used
            is_found = is_found & is_inside(y)
            is_valid = _best_log_mass(ends, fit) > -np.inf
            y = lax.cond(
                any_in_batch(is_valid & ~is_found),
                lambda: jnp.where(is_found, y, self._search(below, above, (ends, fit))),
                lambda: y,
            )
            return jnp.where(is_valid, y, np.nan)

        if self.is_discrete or not self._plain_ends:
            x = lax.cond(any_in_batch(~(ends.is_plain & is_inside(x))), mended, lambda: x)
        x = jnp.clip(x, jnp.where(self._low >= low, _just_above(low), low), high)
        if self.is_discrete:
            return x
        return jnp.where(
            jnp.isnan(x), x, jnp.where(below == 0, low, jnp.where(above == 0, high, x))
        )

    def _quantile(self, below: Array, above: Array, is_hard: bool = False) -> Array:
        x = lax.stop_gradient(self)._constant_quantile(*lax.stop_gradient((below, above)), is_hard)
        return quantiles.with_derivatives(self, x, (below, above))

    def _hard_quantile(self, below: Array, above: Array) -> Array:
        return self._quantile(below, above, is_hard=True)


def _just_above(x: Array) -> Array:
    """Return the next float that is not subnormal, which XLA would take for 0."""
    above = jnp.nextafter(x, jnp.full_like(x, np.inf))
    return jnp.where(x == 0, np.finfo(x.dtype).tiny, above)


def _broadcast_bounds(cut: Truncated) -> list[Array]:
    """Return the two bounds, and the two ends of the parent's support."""
    arrays = [cut._low, cut._high, *lax.stop_gradient(cut._law)._bounds()]
    # On an explicit mesh, these zeros give every array the sharding of the parameters and bounds.
    zeros = sum(jnp.zeros_like(x, as_dtype(None)) for x in arrays)
    return [jnp.broadcast_to(x + zeros, cut._batch_shape) for x in arrays]


@jax.jit
@standard_promotion()
def _ends(cut: Truncated) -> _Ends:
    bounds = jnp.stack(_broadcast_bounds(cut)[:2])
    below, above = cut._law._log_tails(bounds)
    log_mass = cut._law._log_mass(bounds, (below, above))
    return _Ends((below[0], below[1]), (above[0], above[1]), log_mass)


@jax.jit
def _ends_and_verdict(cut: Truncated) -> tuple[_Ends, Array]:
    ends = _ends(cut)
    with standard_promotion():
        return ends, ends.is_plain.all()


def _refitted(law: ScalarLaw, is_used: Array, low: Array, high: Array) -> Parabola:
    """Where it is not used the parabola may be infinite or NaN, which would spoil a gradient.

    So there it is fitted, harmlessly, to the middle of the parent.
    """
    half = jnp.asarray(0.5, low.dtype)
    middle = lax.stop_gradient(lax.stop_gradient(law)._quantile(half, half)).astype(low.dtype)
    return Parabola.of(law, *(jnp.where(is_used, x, middle) for x in (low, high)))[0]


@jax.jit
@standard_promotion()
def _fit(cut: Truncated, ends: _Ends) -> _Fit:
    law = cut._law
    low, high, first, last = _broadcast_bounds(cut)
    first -= law.is_discrete
    inner = jnp.where(low < first, first, low), jnp.where(high > last, last, high)
    parabola, is_sound = Parabola.of(*lax.stop_gradient((law, *inner)))
    is_used = is_sound & ~ends.is_well_conditioned & (inner[0] < inner[1]) & ~jnp.isnan(ends.scale)
    refit = quantiles.bound(_refitted, law, is_used, *inner)
    parabola = quantiles.with_late_derivative(parabola, refit, is_used, *inner)
    harmless = Parabola(*np.array([0, 1, 1, 0, 0, 0], low.dtype))
    return _Fit(jax.tree.map(functools.partial(jnp.where, is_used), parabola, harmless), is_used)


def _best_log_mass(ends: _Ends, fit: _Fit | None) -> Array:
    if not fit:
        return ends.log_mass
    fitted = fit.parabola.log_height + fit.parabola.log_mass(0, fit.parabola.width)
    return jnp.where(fit.is_used, fitted, ends.log_mass)


@jax.jit
@standard_promotion()
def _hard_log_kept(cut: Truncated) -> Array:
    return jnp.where(cut._low >= cut._high, -np.inf, _best_log_mass(*cut._known()))


def _log_kept(cut: Truncated) -> Array:
    """Return the log of the parent's mass in the interval."""
    cut = calls.centred(cut)[0]._prepared()
    return cut._plain_ends.log_mass if cut._plain_ends else _hard_log_kept(cut)


def restricted(
    law: ScalarLaw, low: Numbers, high: Numbers
) -> tuple[ScalarLaw, Callable[[], Array]]:
    """Do as the protocol's `_restricted` does, for any law. A bound may be None."""
    cut = Truncated(law, low, high)
    return law._restricted(low, high) or (cut, functools.partial(_log_kept, cut))


def _unless_open(bound: Numbers) -> Numbers | None:
    return None if not (isinstance(bound, jax.Array) or bound.ndim) and np.isinf(bound) else bound


def _read_bound(name: str, bound: ArrayLike, labels: Any) -> Numbers:
    """A bound on the host keeps its float64 digits."""
    given = as_array(name, aligned(name, bound, labels))
    rounded = NOT_NAN.read("truncate", name, given, as_dtype(None))
    return rounded if isinstance(given, jax.Array) else given.astype(float)


def truncate(law: Distribution, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> Distribution:
    """Restrict a distribution to low < x <= high.

    The interval may be as far out in a tail, and as narrow, as the float type can express. Each
    element may have its own bounds, and a continuous result is differentiable in them.

    Args:
        law: a distribution of single numbers, continuous or discrete.
        low, high: with low < high; either may be infinite. They broadcast with its parameters. The
            lower bound itself is left out, so `low=0` takes the zeros from a count.

    Returns:
        The conditional distribution. With bad traced bounds, its results are NaN.

    Raises:
        ValueError: if concrete bounds are out of order, or there is no mass between them.

    >>> late = stats.truncate(stats.gamma(2.0), low=120)
    >>> print(f"{late.median():.2f}")
    120.70
    """
    parent = as_scalar_law("law", law, "truncation")
    labels = parent._labels or labels_of(low) or labels_of(high)
    low, high = _read_bound("low", low, labels), _read_bound("high", high, labels)
    as_shape(None, law=parent._batch_shape, low=low.shape, high=high.shape)

    message = (
        "truncate: the distribution has no mass from {} to {}. Pass bounds inside its support."
    )
    with standard_promotion(), calls.host_arrays_allowed():
        if is_traced(is_ordered := require_ordered("truncate", low, high)):
            low, high = (
                jnp.where(is_ordered, x, np.nan) if is_traced(x) else x for x in (low, high)
            )
        known = calls.concrete((parent, low, high))
        fixed, *shown = known or lax.stop_gradient((parent, low, high))
        with calls.now() if known else contextlib.nullcontext():
            log_mass = restricted(fixed, *map(_unless_open, shown))[1]()

        def with_check(x: Numbers) -> Numbers:
            """JAX drops a traced check that nothing depends on."""
            return checked(lambda _, __, log: log != -np.inf, message, *shown, log_mass, result=x)

        bounds = [_unless_open(low), _unless_open(high)]
        bounds = [x if x is None else with_check(x) for x in bounds]
        with calls.now() if calls.is_constant((parent, bounds)) else contextlib.nullcontext():
            return with_labels(restricted(parent, *bounds)[0], labels)  # type: ignore[return-value]
