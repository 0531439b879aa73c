"""A distribution restricted to an interval, however far out or narrow that is.

A mass in the interval is a difference of two tails, taken in logarithms so that it cannot
underflow. Where that difference would lose its digits, the `Local` parabola takes over.
"""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import is_traced, on_device
from .._arguments.checks import checked
from .._arguments.domains import NOT_NAN, require_ordered
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._arguments.shapes import as_shape
from .._backend.modes import namespace, standard_promotion
from .._distribution import quantiles
from .._distribution.base import Computed
from .._distribution.convert import as_distribution
from .._engine.loops import any_in_batch
from .._math.gradients import with_derivative_of
from .._math.special import complementary
from .._types import Array, ArrayLike, Shape
from . import Distribution
from ._local import Local
from ._mixture import Mixture

#: A difference of log tails may magnify rounding by this much before the parabola is preferred.
_LARGEST_CONDITION = 256
#: The parent's own quantile function serves an interval whose log mass is above this.
_LEAST_LOG_MASS = -57


class _Interval(NamedTuple):
    """What is known about the interval before any point is given."""

    #: The lower and the upper bound along the first axis, and the parent's log tails there.
    ends: Array
    tails: tuple[Array, Array]
    #: The log of the parent's mass between them, from the tails.
    log_mass: Array
    is_well_conditioned: Array
    local: Local
    is_local: Array

    @property
    def best_log_mass(self) -> Array:
        local = self.local.log_height + self.local.log_mass(0, self.local.width)
        return jnp.where(self.is_local, local, self.log_mass)


@jax.jit
@standard_promotion()
def _interval(law: Distribution, low: Array, high: Array) -> _Interval:
    shape = jnp.broadcast_shapes(low.shape, high.shape, law._batch_shape())
    fixed = lax.stop_gradient(law)
    first, last = fixed.support()
    # On an explicit mesh, these zeros give every array the sharding of the parameters and bounds.
    zeros = sum(jnp.zeros_like(x, low.dtype) for x in (first, last, low, high))
    low, high, first, last = (jnp.broadcast_to(x + zeros, shape) for x in (low, high, first, last))
    ends = jnp.stack([low, high])
    tails = law._log_tails(ends)
    log_mass = law._log_mass(ends, tails)
    scale = lax.stop_gradient(jnp.minimum(tails[1][0], tails[0][1]))
    condition = (1 - scale) * jnp.exp(scale - lax.stop_gradient(log_mass))
    is_good = condition <= _LARGEST_CONDITION

    inner = (
        jnp.where(ends[0] < first - law.is_discrete, first - law.is_discrete, ends[0]),
        jnp.where(ends[1] > last, last, ends[1]),
    )
    plain, is_sound = Local.of(fixed, *lax.stop_gradient(inner))
    is_local = is_sound & ~is_good & (inner[0] < inner[1]) & ~jnp.isnan(scale)
    # Elsewhere the parabola may be infinite or NaN, which would spoil a gradient even if unused.
    # So there it is fitted, harmlessly, to the middle of the parent, and then replaced.
    middle = fixed._two_sided_quantile(*(jnp.asarray(0.5, ends.dtype),) * 2).astype(ends.dtype)
    fitted = Local.of(law, *(jnp.where(is_local, x, middle) for x in inner))[0]
    harmless = Local(*np.array([0, 1, 1, 0, 0, 0], ends.dtype))
    local = jax.tree.map(with_derivative_of, fitted, plain)
    local = jax.tree.map(functools.partial(jnp.where, is_local), local, harmless)
    return _Interval(ends, tails, log_mass, is_good, local, is_local)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Truncated(Computed):
    """The result of `stats.truncate`."""

    _law: Distribution
    #: Bad traced bounds are NaN.
    _low: Array
    _high: Array

    @property
    def is_discrete(self) -> bool:
        return self._law.is_discrete

    @standard_promotion()
    def support(self) -> tuple[Array, Array]:
        low, high = self._range()
        if not self.is_discrete:
            return low, high
        tiny, one = jnp.full_like(low, np.finfo(low.dtype).tiny), jnp.ones_like(low)
        first, last = lax.stop_gradient(self)._search(
            jnp.stack([tiny, one]), jnp.stack([one, tiny])
        )
        return jnp.where(jnp.isinf(low), low, first), jnp.where(jnp.isinf(high), high, last)

    def __reduce__(self) -> tuple[Any, ...]:
        return truncate, (self._law, self._low, self._high)

    def _batch_shape(self) -> Shape:
        return as_shape(
            None, law=self._law._batch_shape(), low=self._low.shape, high=self._high.shape
        )

    def _range(self) -> list[Array]:
        """Return the bounds, moved in to the parent's support."""
        first, last = self._law.support()
        low = jnp.where(first > self._low, first, self._low)
        return jnp.broadcast_arrays(low, jnp.where(last < self._high, last, self._high))

    def _interval(self) -> _Interval:
        return _interval(self._law, self._low, self._high)

    def _log_density(self, x: Any) -> Array:
        known = self._interval()
        is_inside = (x <= self._high) & ((x > self._low) if self.is_discrete else (x >= self._low))
        log = self._law._log_density(x) - known.best_log_mass
        if not self.is_discrete:
            local = known.local
            near = local.log_fall(local.distance(x)) - local.log_mass(0, local.width)
            log = jnp.where(known.is_local & (log > -np.inf), near, log)
        is_valid = ~jnp.isnan(x) & (known.best_log_mass > -np.inf)
        return fail_unless(
            jnp.broadcast_to(is_valid, log.shape), jnp.where(is_inside, log, -np.inf)
        )

    def _log_tails(self, x: Array, known: _Interval | None = None) -> tuple[Array, Array]:
        known, law = known or self._interval(), self._law
        point = jnp.where(x < self._low, self._low, jnp.where(x > self._high, self._high, x))
        point = jnp.broadcast_to(point, jnp.broadcast_shapes(point.shape, known.log_mass.shape))
        here = (point, *law._log_tails(point))

        def share(side: int) -> Array:
            """The share of the mass between the point and the lower end, or the upper."""
            there = (known.ends[side], known.tails[0][side], known.tails[1][side])
            pairs = zip(there, here, strict=True) if side == 0 else zip(here, there, strict=True)
            ends, below, above = (jnp.stack(jnp.broadcast_arrays(*pair)) for pair in pairs)
            return law._log_mass(ends, (below, above)) - jnp.where(
                known.is_local, 0, known.log_mass
            )

        local = known.local.log_tails(jnp.floor(point) if self.is_discrete else point)
        tails = complementary(*(jnp.where(known.is_local, local[i], share(i)) for i in (0, 1)))
        is_valid = ~jnp.isnan(point) & (known.best_log_mass > -np.inf)
        return fail_unless(is_valid, tails[0]), fail_unless(is_valid, tails[1])

    def _search(self, below: Array, above: Array) -> Array:
        tails = functools.partial(self._log_tails, known=self._interval())
        return quantiles.search(tails, self._range(), self.is_discrete, below, above)

    def _constant_quantile(self, below: Array, above: Array) -> Array:
        """Use the parent's quantile or the parabola's, and search only if some element needs it."""
        known, (low, high) = self._interval(), self._range()
        mass, tiny = jnp.exp(known.log_mass), np.finfo(below.dtype).tiny
        outside = jnp.exp(known.tails[0][0]), jnp.exp(known.tails[1][1])
        levels = (
            jnp.maximum(rest + mass * u, tiny)
            for rest, u in zip(outside, (below, above), strict=True)
        )
        x = self._law._two_sided_quantile(*levels).astype(below.dtype)
        is_found = known.is_well_conditioned & (known.log_mass > _LEAST_LOG_MASS)
        local = known.local.quantile(below, above)
        x = jnp.where(known.is_local, jnp.ceil(local) if self.is_discrete else local, x)
        is_found |= known.is_local
        if self.is_discrete:  # Rounding may have given an atom that is just outside.
            is_found &= (x > self._low) & (x <= self._high)
        is_valid = known.best_log_mass > -np.inf
        is_needed = any_in_batch(is_valid & ~is_found)
        x = lax.cond(
            is_needed, lambda: jnp.where(is_found, x, self._search(below, above)), lambda: x
        )
        x = jnp.clip(x, jnp.where(self._low >= low, _just_above(low), low), high)
        ends = jnp.where(
            below == 0, x if self.is_discrete else low, x if self.is_discrete else high
        )
        return jnp.where(is_valid, jnp.where((below == 0) | (above == 0), ends, x), np.nan)

    def _quantile(self, below: Array, above: Array) -> Array:
        x = lax.stop_gradient(self)._constant_quantile(*lax.stop_gradient((below, above)))
        return quantiles.with_derivatives(self, below, above, x)

    def _draws_at(self, below: Array, above: Array) -> Array:
        return quantiles.as_draws_of(self._law, self, below, above)


def _just_above(x: Array) -> Array:
    """Return the next float that is not subnormal, which XLA would take for 0."""
    above = jnp.nextafter(x, jnp.full_like(x, np.inf))
    return jnp.where(x == 0, np.finfo(x.dtype).tiny, above)


@jax.jit
@standard_promotion()
def _cut_each(law: Mixture, low: Array, high: Array) -> tuple[Distribution, Array]:
    """Return a mixture of truncated components, which stays accurate in a valley between them.

    A component with no mass in the interval gets the weight 0, and keeps its whole support.
    """
    logs, parts = [], []
    for part in law._laws:
        is_empty = _cut(*lax.stop_gradient((part, low, high)))[1] == -np.inf
        cut, log_mass = _cut(
            part, jnp.where(is_empty, -np.inf, low), jnp.where(is_empty, np.inf, high)
        )
        parts.append(cut)
        logs.append(jnp.where(is_empty, -np.inf, log_mass))
    total = law._log_average(logs)
    shares = jnp.exp(jnp.minimum(jnp.stack(jnp.broadcast_arrays(*logs), -1) - total[..., None], 80))
    return Mixture(law._weights * shares, tuple(parts)), total


def _cut(law: Distribution, low: Array, high: Array) -> tuple[Distribution, Array]:
    """Return the truncated distribution, and the log of the parent's mass that it keeps."""
    if isinstance(law, Mixture):
        return _cut_each(law, low, high)
    if not isinstance(law, Truncated):
        return Truncated(law, low, high), _log_kept(law, low, high)
    low, high = jnp.maximum(low, law._low), jnp.minimum(high, law._high)
    log_mass = _log_kept(law._law, low, high) - _log_kept(law._law, law._low, law._high)
    return Truncated(law._law, low, high), log_mass


@jax.jit
@standard_promotion()
def _log_kept(law: Distribution, low: Array, high: Array) -> Array:
    return jnp.where(low >= high, -np.inf, _interval(law, low, high).best_log_mass)


def truncate(law: Distribution, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> Distribution:
    """Restrict a distribution to low < x <= high.

    The interval may be as far out in a tail, and as narrow, as the float type can say. Each element
    may have its own bounds, and a continuous result is differentiable in them.

    Args:
        law: any distribution, continuous or discrete.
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
    law = as_distribution("law", law)
    low, high = (
        NOT_NAN.read("truncate", *x, as_dtype(None)) for x in (("low", low), ("high", high))
    )
    as_shape(None, law=law._batch_shape(), low=low.shape, high=high.shape)
    is_concrete = not any(map(is_traced, jax.tree.leaves((law, low, high))))
    now = jax.core.eval_context() if is_concrete else contextlib.nullcontext()
    with now, standard_promotion(), jax.transfer_guard_host_to_device("allow"):
        low = namespace(low, high).where(require_ordered("truncate", low, high), low, np.nan)
        result, log_mass = _cut(law, *on_device((low, high)))
    message = (
        "truncate: the distribution has no mass from {} to {}. Pass bounds inside its support."
    )
    leaves, tree = jax.tree.flatten(result)
    last = checked(
        lambda low, high, log: log != -np.inf, message, low, high, log_mass, result=leaves[-1]
    )
    return jax.tree.unflatten(tree, [*leaves[:-1], last])
