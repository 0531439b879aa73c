"""The hypergeometric law: a table of colour against fate, given its margins."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_dtype
from .._core.checks import WHOLE, Relation
from .._core.count import Count
from .._core.elementary import high_product, stirling_error
from .._core.fusion import shared
from .._core.law import law
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from ._bell import Bell
from ._counts import SMALL_MEAN, small_or_large


def _fits(x: ArrayLike) -> ArrayLike:
    most = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    if jnp.issubdtype(x.dtype, jnp.floating):
        return x < float(most + 1)
    return x <= x.dtype.type(min(most, np.iinfo(x.dtype).max))


POPULATION = dataclasses.replace(
    WHOLE,
    text="a whole number, at least 0, that fits the default integer",
    holds=lambda x: WHOLE.holds(x) & _fits(x),
)


def as_unsigned(x: ArrayLike) -> ArrayLike:
    """Unsigned, so that the sum of two populations cannot overflow."""
    return x.astype(jax.dtypes.canonicalize_dtype(np.uint64))


def _split_mean(good: Array, drawn: Array, total: Array, dtype: DType) -> tuple[Array, Array]:
    """floor(good drawn / total) and the fraction left, from the double-width product."""
    good, drawn, total = jnp.broadcast_arrays(good, drawn, jnp.maximum(total, 1))
    signed, base = np.dtype(f"i{total.dtype.itemsize}"), 2.0 ** (8 * total.dtype.itemsize)
    guess = (good.astype(dtype) * (drawn.astype(dtype) / total.astype(dtype))).astype(total.dtype)
    low = (good * drawn - guess * total).astype(signed)
    borrow = (good * drawn < guess * total).astype(signed) - (low < 0)
    high = (high_product(good, drawn) - high_product(guess, total)).astype(signed) - borrow
    rest = (high.astype(dtype) * base + low.astype(dtype)) / total.astype(dtype)
    return guess + jnp.floor(rest).astype(signed).astype(total.dtype), rest - jnp.floor(rest)


def bell(mean: Array, good: Array, drawn: Array, neither: Array, fraction: Array) -> Bell:
    """`neither` is the total less `good` and `drawn`, both of which are at most half of it."""
    total = good + drawn + neither
    margins = (good, drawn, good + neither, drawn + neither)
    errors = sum(stirling_error(1 / margin) for margin in margins) - stirling_error(1 / total)
    p, f = shared(mean / drawn), shared(mean / good)
    cells = [mean, neither + mean], [good - mean, drawn - mean]
    return Bell(*cells, errors, mean * (1 - p) * (1 - f), (1 - 2 * p) * (1 - 2 * f), fraction)


def draw_hypergeometric(stream: Stream, ngood: Array, nbad: Array, nsample: Array) -> Array:
    """For unsigned arguments. Counts the rarer colour in the smaller of the sample and the rest."""
    total = ngood + nbad
    fewer, smaller = jnp.minimum(ngood, nbad), jnp.minimum(nsample, total - nsample)
    floor, fraction = _split_mean(fewer, smaller, total, stream.dtype)
    good, drawn, neither = (
        x.astype(stream.dtype) for x in (fewer, smaller, total - fewer - smaller)
    )
    mean = floor.astype(stream.dtype) + fraction

    def ratio(k: ArrayLike) -> Array:
        return (good - (k - 1)) * (drawn - (k - 1)) / (k * (neither + k))

    offset = small_or_large(stream, mean, ratio, bell, good, drawn, neither, fraction)
    signed = np.dtype(f"i{total.dtype.itemsize}")
    count = jnp.where(mean < SMALL_MEAN, 0, floor) + offset.astype(signed).astype(total.dtype)
    count = jnp.where(smaller == nsample, count, fewer - count)
    return jnp.where(fewer == ngood, count, nsample - count)


_ENOUGH = Relation(
    ("nsample", "ngood", "nbad"),
    lambda nsample, ngood, nbad: as_unsigned(nsample) <= as_unsigned(ngood) + as_unsigned(nbad),
    "nsample must not exceed ngood + nbad, got {} from {} + {}. Draw fewer.",
)


@law(
    "hypergeometric",
    _ENOUGH,
    loops=True,
    discrete=True,
    ngood=POPULATION,
    nbad=POPULATION,
    nsample=POPULATION,
)
def _hypergeometric(stream: Stream, *sizes: Array) -> Count:
    return Count.of(draw_hypergeometric(stream, *map(as_unsigned, sizes)), stream.dtype)


def hypergeometric(
    key: Array,
    ngood: ArrayLike,
    nbad: ArrayLike,
    nsample: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    out_sharding: Sharding = None,
) -> Array:
    """How many good items are among `nsample` drawn without replacement.

    Args:
        ngood, nbad: whole numbers that fit the default integer.
        nsample: a whole number, at most ngood + nbad.

    >>> int(random.hypergeometric(key, 7, 3, 10))
    7
    """
    dtype = as_dtype(dtype, int, "integer or float")
    return _hypergeometric(key, shape, dtype, out_sharding, ngood, nbad, nsample)
