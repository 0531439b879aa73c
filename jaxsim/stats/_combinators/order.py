"""The distribution of the k-th smallest of n independent draws.

It is the parent's quantile of a beta variate B with the shapes k and n + 1 - k. So its CDF is that
of B at the parent's CDF, which is handed over as a logarithm so that neither end underflows.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._algorithms.order import beta_shares, read_rank
from ..._arguments.arrays import is_traced, on_device, on_host
from ..._arguments.failures import fail_unless, flagged
from ..._arguments.labels import aligned
from ..._arguments.shapes import as_shape
from ..._backend.modes import namespace, standard_promotion
from ..._distribution import poles, quantiles
from ..._distribution.base import Distribution
from ..._distribution.computed import Derived
from ..._distribution.convert import as_scalar_law
from ..._distribution.law import ScalarLaw, scored_if_discrete
from ..._distribution.level import Level
from ..._distribution.parts import registered, with_labels
from ..._engine.keyless import evaluate
from ..._math.wide import Wide
from ..._special.beta import Share, beta_density, beta_root, beta_tail
from ..._types import Array, ArrayLike, PyTree, Shape, Sharding
from .._core.low_digits import with_low_digits


def _share(log_below: Array, log_above: Array) -> Share:
    is_high = log_above < log_below
    return Share(is_high, Wide.exp(jnp.maximum(jnp.where(is_high, log_above, log_below), -1e30)))


def _log_tails(log_below: Array, log_above: Array, a: Array, b: Array) -> tuple[Array, Array]:
    is_end = jnp.minimum(log_below, log_above) == -np.inf
    return (
        beta_tail(_share(log_below, log_above), a, b)
        .tails()
        .unless(is_end, log_below > log_above)
        .logs()
    )


def _log_density(log_below: Array, log_above: Array, a: Array, b: Array) -> Array:
    # The nearer tail may have underflowed, but its logarithm has not.
    log = jnp.where(log_above < log_below, log_above, log_below)
    return beta_density(jnp.exp(log_below), jnp.exp(log_above), a, b).with_log_base(log).log


def _shares(below: Array, above: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the quantile of B and its complement."""
    level = Level.of(below, above)
    is_inside = level.mass >= np.finfo(below.dtype).tiny
    shares = beta_root(level._replace(mass=jnp.where(is_inside, level.mass, 0.5)), a, b)
    tiny = np.finfo(below.dtype).tiny
    x, y = (
        jnp.where(is_inside, jnp.maximum(s, tiny), end)
        for s, end in zip(shares, (below, above), strict=True)
    )
    return x, y


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OrderStatistic(Derived, ScalarLaw):
    """The result of `stats.order_statistic`."""

    _law: ScalarLaw
    #: The two shapes of B, as floats. Bad traced ones are NaN.
    _k: Array
    _above: Array
    _name = "stats.order_statistic"

    @property
    def _has_pole(self) -> bool:  # type: ignore[override]
        return self._law._has_pole

    def _named(self) -> dict[str, Any]:
        k, above = (x if is_traced(x) else on_host(x).astype(float) for x in (self._k, self._above))
        with standard_promotion():
            return {"law": self._law._public, "k": k, "n": k + above - 1}

    def __reduce__(self) -> tuple[Any, ...]:
        return order_statistic, tuple(self._named().values())

    def _origins(self) -> list[float]:
        return self._law._origins()

    def _shifted(self, by: float) -> "OrderStatistic | None":
        law = self._law._shifted(by)
        return law and dataclasses.replace(self, _law=law)  # type: ignore[arg-type,return-value]

    def _bounds(self) -> tuple[Array, Array]:
        low, high = (jnp.broadcast_to(end, self._batch_shape) for end in self._law._bounds())
        return low, high

    def _landmarks(self) -> Array:
        return self._law._landmarks()

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return scored_if_discrete(self, key, lambda law: law._by_beta(key, shape, sharding)[0])

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        if self.is_discrete:
            return super()._draw_and_log_density(key, shape, sharding)
        x, below, above = self._by_beta(key, shape, sharding)
        return x, self._log_density_at_shares(x, below, above)

    def _log_density_at_level(self, x: Array, below: Array, above: Array) -> Array:
        return self._log_density_at_shares(x, *self._of_beta(_shares, below, above))

    def _log_density_at_shares(self, x: Array, below: Array, above: Array) -> Array:
        """Return the log density at x, given the parent's level there."""
        own = self._law._log_density_at_level(x, below, above)
        return own + self._of_beta(_log_density, jnp.log(below), jnp.log(above), results=1)

    def _by_beta(self, key: Array, shape: Shape, sharding: Sharding) -> tuple[Array, Array, Array]:
        """Return draws, and the parent's level at each."""
        shapes = lax.stop_gradient((self._k, self._above))
        shares = beta_shares(key, *shapes, shape=shape, dtype=shapes[0].dtype)
        below, above = (jnp.maximum(x, np.finfo(x.dtype).tiny) for x in shares)
        x = with_low_digits(key, self._law._draws_at(below, above, sharding), self._law)
        return flagged(fail_unless(~jnp.isnan(below), x), jnp.isnan(below)), below, above

    def _of_beta(self, function: Callable[..., PyTree], *pair: Array, results: int = 2) -> PyTree:
        """Apply a function of B's distribution to a pair of levels."""
        valid = ~jnp.isnan(self._k + self._above + pair[0] + pair[1])
        shapes = (
            jnp.where(valid, lax.stop_gradient(x), 1).astype(pair[0].dtype)
            for x in (self._k, self._above)
        )
        values = evaluate(function, [*pair, *shapes], has_loops=True, results=results)
        return jax.tree.map(functools.partial(fail_unless, valid), values)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self._of_beta(_log_tails, *self._law._log_tails(x))

    def _log_density(self, x: Any) -> Array:
        own = self._law._log_density(x)
        if not self.is_discrete:
            return self._continuous_log_density(x, own == np.inf)
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self._batch_shape))
        before = jnp.where(
            x == 0, -np.finfo(x.dtype).tiny, jnp.nextafter(lax.stop_gradient(x), -np.inf)
        )
        ends = jnp.stack([before, x])
        return jnp.where(own == -np.inf, own, self._log_mass(ends, self._log_tails(ends)))

    def _continuous_log_density(self, x: Array, is_pole: Array) -> Array:
        """At a pole of the parent the formula is 0 times infinity, so it is taken just beside it.

        There the parent's tail is a power of the distance, and the density is another. The sign of
        that power says whether the limit is 0, infinite, or the value found.
        """
        is_top = x >= lax.stop_gradient(self._law)._bounds()[1]
        point = jnp.where(is_pole, lax.stop_gradient(x + poles.step_inside(x, is_top)), x)
        own, tails = self._law._log_density(point), self._law._log_tails(point)
        log = own + self._of_beta(_log_density, *tails, results=1)
        log_tail, count = (jnp.where(is_top, *y) for y in (tails[::-1], (self._above, self._k)))
        power = lax.stop_gradient(count * abs(point - x) * jnp.exp(own - log_tail) - 1)
        is_limit = is_pole & (abs(power) > 0.01) & (log_tail < -1)
        return jnp.where(is_limit, jnp.where(power > 0, -np.inf, np.inf), log)

    def _quantile(self, below: Array, above: Array) -> Array:
        if self.is_discrete:  # Only a search of the tails finds the very jump that they have.
            return quantiles.by_bisection(self, below, above)
        return self._law._quantile(*self._of_beta(_shares, below, above))


def order_statistic(law: Distribution, k: ArrayLike, n: ArrayLike) -> Distribution:
    """Return the distribution of the k-th smallest of n independent draws.

    A draw costs one quantile of the parent, whatever n is.

    Args:
        law: a distribution of single numbers, continuous or discrete.
        k, n: whole numbers with 1 <= k <= n, which broadcast with its parameters. `k=1` gives the
            minimum, and `k=n` the maximum.

    Returns:
        A distribution. With a bad traced k or n, its results are NaN.

    Raises:
        ValueError: if a concrete k or n is not whole, or is out of range.

    >>> flood = stats.order_statistic(stats.norm(), 10**12, 10**12)
    >>> print(f"{flood.median():.3f}")
    7.085
    """
    parent = as_scalar_law("law", law, "order statistics")
    k, above = read_rank(aligned("k", k, parent._labels), aligned("n", n, parent._labels))
    as_shape(None, law=parent._batch_shape, k=k.shape, n=above.shape)
    with standard_promotion():
        k = namespace(k, above).where(above > 0, k, np.nan)
    return with_labels(OrderStatistic(parent, *on_device((k, above))), parent._labels)
