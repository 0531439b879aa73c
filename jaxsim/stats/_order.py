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

from .._algorithms.order import beta_shares, read_rank
from .._arguments.arrays import on_device, on_host
from .._arguments.failures import fail_unless, flagged
from .._arguments.keys import as_key
from .._arguments.shapes import as_shape, widened
from .._backend.modes import namespace, standard_promotion
from .._distribution import quantiles
from .._distribution.base import Computed
from .._distribution.convert import as_distribution
from .._engine.keyless import evaluate
from .._engine.user_functions import compiled
from .._math.wide import Wide
from .._types import Array, ArrayLike, PyTree, Shape, ShapeLike, Sharding
from . import Distribution
from ._beta import Share, beta_density, beta_guess, beta_tail, odds_tail
from ._level import Level
from ._solve import solve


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
    rest, (near, far) = beta_density(jnp.exp(log_below), jnp.exp(log_above), a, b)
    # The nearer tail may have underflowed, but its logarithm has not.
    log = jnp.where(log_above < log_below, log_above, log_below)
    return rest + near._replace(log_base=log).log + far.log


def _shares(below: Array, above: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the quantile of B and its complement."""
    level = Level.of(below, above)
    is_inside = level.mass >= np.finfo(below.dtype).tiny
    share = Share.of_odds(
        solve(
            odds_tail, beta_guess, level._replace(mass=jnp.where(is_inside, level.mass, 0.5)), a, b
        )
    )
    shares = share.value, Share(~share.is_high, share.distance).value
    tiny = np.finfo(below.dtype).tiny
    x, y = (
        jnp.where(is_inside, jnp.maximum(s, tiny), end)
        for s, end in zip(shares, (below, above), strict=True)
    )
    return x, y


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OrderStatistic(Computed):
    """The result of `stats.order_statistic`."""

    _law: Distribution
    #: The two shapes of B, as floats. Bad traced ones are NaN.
    _k: Array
    _above: Array

    @property
    def is_discrete(self) -> bool:
        return self._law.is_discrete

    def sample(self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None) -> Array:
        shape = widened(shape, parameters=self._batch_shape())
        return compiled(_draw, out_sharding, shape, as_key(key), self, shape=shape)

    def support(self) -> tuple[Array, Array]:
        low, high = (jnp.broadcast_to(end, self._batch_shape()) for end in self._law.support())
        return low, high

    def __reduce__(self) -> tuple[Any, ...]:
        k, above = (on_host(x).astype(float) for x in (self._k, self._above))
        return order_statistic, (self._law, k, k + above - 1)

    def _batch_shape(self) -> Shape:
        return as_shape(None, law=self._law._batch_shape(), k=self._k.shape, n=self._above.shape)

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
            return own + self._of_beta(_log_density, *self._law._log_tails(x), results=1)
        x = jnp.broadcast_to(x, jnp.broadcast_shapes(x.shape, self._batch_shape()))
        before = jnp.where(
            x == 0, -np.finfo(x.dtype).tiny, jnp.nextafter(lax.stop_gradient(x), -np.inf)
        )
        ends = jnp.stack([before, x])
        return jnp.where(own == -np.inf, own, self._log_mass(ends, self._log_tails(ends)))

    def _quantile(self, below: Array, above: Array) -> Array:
        if self.is_discrete:  # Only a search of the tails finds the very jump that they have.
            return quantiles.by_bisection(self, below, above)
        return self._law._two_sided_quantile(*self._of_beta(_shares, below, above))


def _draw(key: Array, law: OrderStatistic, *, shape: Shape) -> Array:
    shapes = lax.stop_gradient((law._k, law._above))
    shares = beta_shares(key, *shapes, shape=shape, dtype=shapes[0].dtype)
    below, above = (jnp.maximum(x, np.finfo(x.dtype).tiny) for x in shares)
    x = quantiles.as_draws_of(law._law, law._law, below, above)
    return flagged(fail_unless(~jnp.isnan(below), x), jnp.isnan(below))


def order_statistic(law: Distribution, k: ArrayLike, n: ArrayLike) -> Distribution:
    """Return the distribution of the k-th smallest of n independent draws.

    A draw costs one quantile of the parent, whatever n is.

    Args:
        law: any distribution, continuous or discrete.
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
    law, (k, above) = as_distribution("law", law), read_rank(k, n)
    with standard_promotion():
        k = namespace(k, above).where(above > 0, k, np.nan)
    result = OrderStatistic(law, *on_device((k, above)))
    result._batch_shape()  # It raises unless the parameters broadcast.
    return result
