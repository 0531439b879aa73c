"""Hypergeometric counts: a table of colour against fate, given its margins."""

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.workarounds import high_product, opaque
from .._bits.stream import Stream
from .._math.elementary import stirling_error
from .._types import Array, DType, Numbers
from .bell import Bell
from .counts import SMALL_MEAN, small_or_large


def as_unsigned(x: Numbers) -> Numbers:
    """Unsigned, so that the sum of two populations cannot overflow."""
    return x.astype(jax.dtypes.canonicalize_dtype(np.uint64))


def _split_mean(good: Array, drawn: Array, total: Array, dtype: DType) -> tuple[Array, Array]:
    """floor(good drawn / total) and the fraction left, from the double-width product."""
    good, drawn, total = jnp.broadcast_arrays(good, drawn, jnp.maximum(total, 1))
    signed = np.dtype(f"i{total.dtype.itemsize}")
    base = 2.0 ** (8 * total.dtype.itemsize)
    guess = (good.astype(dtype) * (drawn.astype(dtype) / total.astype(dtype))).astype(total.dtype)
    low = (good * drawn - guess * total).astype(signed)
    borrow = (good * drawn < guess * total).astype(signed) - (low < 0)
    high = (high_product(good, drawn) - high_product(guess, total)).astype(signed) - borrow
    rest = (high.astype(dtype) * base + low.astype(dtype)) / total.astype(dtype)
    return guess + jnp.floor(rest).astype(signed).astype(total.dtype), rest - jnp.floor(rest)


def hypergeometric_bell(
    mean: Array, good: Array, drawn: Array, neither: Array, fraction: Array
) -> Bell:
    """`neither` is the total less `good` and `drawn`, both of which are at most half of it."""
    total = good + drawn + neither
    margins = (good, drawn, good + neither, drawn + neither)
    errors = sum(stirling_error(1 / margin) for margin in margins) - stirling_error(1 / total)
    p, f = opaque(mean / drawn), opaque(mean / good)
    cells = [mean, neither + mean], [good - mean, drawn - mean]
    return Bell(*cells, errors, mean * (1 - p) * (1 - f), (1 - 2 * p) * (1 - 2 * f), fraction)


def draw_hypergeometric(stream: Stream, ngood: Array, nbad: Array, nsample: Array) -> Array:
    """For unsigned arguments. Counts the rarer colour in the smaller of the sample and the rest."""
    total = ngood + nbad
    fewer = jnp.minimum(ngood, nbad)
    smaller = jnp.minimum(nsample, total - nsample)
    floor, fraction = _split_mean(fewer, smaller, total, stream.dtype)
    good, drawn, neither = (
        x.astype(stream.dtype) for x in (fewer, smaller, total - fewer - smaller)
    )
    mean = floor.astype(stream.dtype) + fraction

    def ratio(k: Numbers) -> Array:
        return (good - (k - 1)) * (drawn - (k - 1)) / (k * (neither + k))

    offset = small_or_large(
        stream, mean, ratio, hypergeometric_bell, good, drawn, neither, fraction
    )
    signed = np.dtype(f"i{total.dtype.itemsize}")
    count = jnp.where(mean < SMALL_MEAN, 0, floor) + offset.astype(signed).astype(total.dtype)
    count = jnp.where(smaller == nsample, count, fewer - count)
    return jnp.where(fewer == ngood, count, nsample - count)
