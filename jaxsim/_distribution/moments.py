"""The mean and the variance of any distribution, from its quantiles.

The line is cut at the quantiles of levels that are dense in the middle and reach far into both
tails. The mass between two cuts is put at their midpoint, except for an atom at a cut. So the sum
is exact for a discrete distribution whose atoms are all cuts, and gaps do little harm.
"""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.dtypes import as_dtype
from .._types import Array

if TYPE_CHECKING:
    from .base import Distribution

_CUTS = 1025
#: The outermost levels have these log odds, and so are 1e-20.
_LOG_ODDS = 46
#: A tail's power is measured between the last cut and the one so many before it.
_SPAN = 16


def by_quantiles(law: "Distribution") -> tuple[Array, Array]:
    """Return the mean and the variance, which are differentiable through the masses."""
    odds = np.sinh(np.linspace(-1, 1, _CUTS) * math.asinh(_LOG_ODDS))
    odds = odds.reshape(-1, *[1] * len(law._batch_shape()))
    levels = (jnp.asarray(1 / (1 + np.exp(x)), as_dtype(None)) for x in (-odds, odds))
    cuts = lax.stop_gradient(law)._two_sided_quantile(*levels).astype(as_dtype(None))
    gaps = cuts - cuts[_CUTS // 2]
    below, above = map(jnp.exp, law._log_tails(cuts))
    atoms = jnp.exp(law._log_density(cuts)) if law.is_discrete else jnp.zeros_like(below)

    def total(order: int, every: int) -> Array:
        x, lower, upper, atom = (y[::every] for y in (gaps, below, above, atoms))
        between = jnp.where(lower[1:] < 0.5, lower[1:] - lower[:-1], upper[:-1] - upper[1:])
        atom = jnp.where(x[1:] > x[:-1], atom[1:], 0)
        terms = (between - atom) * (x[1:] / 2 + x[:-1] / 2) ** order + atom * x[1:] ** order
        return jnp.where(jnp.isfinite(x[1:] - x[:-1]), terms, 0).sum(axis=0)

    def beyond(order: int, last: int, inner: int, mass: Array) -> Array:
        """The tail past the last cut, taken as a power law. That also shows if it diverges."""
        growth = jnp.log(gaps[last] / gaps[inner]) / abs(odds[last] - odds[inner]).item()
        share = 1 - order * jnp.where(gaps[inner] == 0, 0, growth)
        converges = share > 1e-3
        value = mass * jnp.where(converges, gaps[last] ** order / share, 0)
        return jnp.where(converges, value, jnp.sign(gaps[last]) ** order * np.inf)

    def moment(order: int) -> Array:
        # Richardson's extrapolation removes the midpoint rule's leading error.
        inside = total(order, 1) if law.is_discrete else (4 * total(order, 1) - total(order, 2)) / 3
        return inside + beyond(order, 0, _SPAN, below[0]) + beyond(order, -1, -1 - _SPAN, above[-1])

    first, second = moment(1), moment(2)
    variance = jnp.where(jnp.isinf(first), np.inf, jnp.maximum(second - first**2, 0))
    return cuts[_CUTS // 2] + first, variance
