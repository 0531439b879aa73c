"""Binomial counts for any number of trials."""

from collections.abc import Callable

import jax.numpy as jnp

from .._backend.workarounds import opaque
from .._bits.stream import Stream
from .._engine.count import ExactCount
from .._math.elementary import stirling_error
from .._math.exact import halves
from .._types import Array, Numbers
from .bell import Bell
from .counts import SMALL_MEAN, small_or_large


def _split_mean(n: ExactCount, p: Array) -> tuple[ExactCount, Array]:
    """floor(n p) and the fraction left, with digits that the rounded product does not have."""
    n_high, n_low = halves(n.centre)
    p_high, p_low = halves(p)
    centre = jnp.floor(n_high * p_high)
    rest = (n_high * p_high - centre) + (n_high * p_low + (n_low + n.offset) * p)
    return ExactCount(centre, jnp.floor(rest)), rest - jnp.floor(rest)


def binomial_bell(mean: Array, n: Array, fraction: Array) -> Bell:
    p = opaque(mean / n)
    return Bell([mean], [n - mean], stirling_error(1 / n), mean * (1 - p), 1 - 2 * p, fraction)


def draw_rare(stream: Stream, n: ExactCount, p: Array) -> ExactCount:
    trials, odds = n.value, p / (1 - p)
    mean = trials * p
    floor, fraction = _split_mean(n, p)

    def ratio(k: Numbers) -> Array:
        return (trials + 1) * odds / k - odds  # One instruction, but only nearly 0 past n.

    offset = small_or_large(stream, mean, ratio, binomial_bell, trials, fraction)
    small = mean < SMALL_MEAN
    offset = jnp.where(small, jnp.minimum(offset, trials), floor.offset + offset)
    return ExactCount(jnp.where(small, 0, floor.centre), offset)


def draw_binomial(
    stream: Stream, n: ExactCount, p: Array, q: Array, rare: Callable[..., ExactCount] = draw_rare
) -> ExactCount:
    """Count the rarer outcome. q = 1 - p is given too, for callers that know it to more digits."""
    count = rare(stream, n, jnp.minimum(p, q))
    return count.where(p <= q, n.minus(count))
