"""Finding a threshold in a row by histograms of its digits, as an accelerator does.

Floats are ordered as their ordinals are. Each pass adds up the amounts of the values that share the
digits found so far, by their next digit, and picks the highest digit that leaves enough above it.
The amounts are integers, so the order of the additions does not matter.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import per_element, size_bound, varying_like
from .._math.ordinals import from_ordinal, to_ordinal
from .._types import Array, Numbers

#: A histogram has about as many bins as the row has values, within these numbers of bits.
_LEAST_BITS, _MOST_BITS = 4, 11
#: Up to so many additions, running sums are quicker by one reduction than by a scan's kernels.
_MOST_ADDITIONS = 1 << 27


def highest_reaching(values: Array, amounts: Array, goal: Callable[[Array], Numbers]) -> Array:
    """Return the highest value from which on the amounts add up to goal(their total), as a column.

    The goal is at least 1. If no finite value reaches it, the result is -inf.
    """
    ordinals, width = to_ordinal(values), 8 * values.dtype.itemsize
    bits = min(max(size_bound(values.shape[-1]).bit_length(), _LEAST_BITS), _MOST_BITS)
    # The many tokens of a mask would all contend for one bin.
    lowest = jnp.asarray(-np.inf, values.dtype)
    is_counted = (amounts > 0) & (values > lowest)
    found = jnp.zeros((*values.shape[:-1], 1), ordinals.dtype)
    above, wanted = jnp.zeros_like(found, amounts.dtype), None
    for unsettled in range(width, 0, -bits):
        shift = max(unsettled - bits, 0)
        bins = 1 << unsettled - shift
        # An ordinal with other leading digits falls outside the bins.
        digits = jnp.minimum((ordinals ^ found) >> shift, bins).astype(np.uint32)
        counts = _histogram(jnp.where(is_counted, digits, bins), amounts, bins)
        from_each = _sums_from_each(counts)
        wanted = goal(from_each[..., :1]) if wanted is None else wanted
        digit, passed = _last_reaching(from_each, wanted - above)
        found, above = found | digit.astype(found.dtype) << shift, above + passed
    cut = from_ordinal(found, values.dtype)
    return jnp.where(jnp.isnan(cut) & jnp.signbit(cut), lowest, cut)


def _histogram(digits: Array, amounts: Array, bins: int) -> Array:
    def one_row(digits: Array, amounts: Array) -> Array:
        empty = varying_like(jnp.zeros(bins, amounts.dtype), digits, amounts)
        return empty.at[digits].add(amounts, mode="drop", wrap_negative_indices=False)

    return per_element(one_row, digits.ndim - 1)(*jnp.broadcast_arrays(digits, amounts))


def _sums_from_each(counts: Array) -> Array:
    """Return the sum of each bin and all later ones."""
    bins = counts.shape[-1]
    if size_bound(counts.size) * bins > _MOST_ADDITIONS:
        return lax.cumsum(counts, counts.ndim - 1, reverse=True)
    is_later = jnp.tri(bins, dtype=bool).T
    return jnp.where(is_later, counts[..., None, :], 0).sum(-1, counts.dtype)


def _last_reaching(sums: Array, goal: Array) -> tuple[Array, Array]:
    """Return the last place where falling sums reach the goal, and the sum after it, as columns."""
    places = lax.broadcasted_iota(sums.dtype, sums.shape, sums.ndim - 1)
    reaches = sums >= goal
    pair = jnp.where(reaches, places, 0), jnp.where(reaches, 0, sums)
    return pair[0].max(-1, keepdims=True), pair[1].max(-1, keepdims=True)
