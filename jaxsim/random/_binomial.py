"""The binomial law."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import as_dtype, as_option, working_dtype
from .._core.checks import PROBABILITY, WHOLE
from .._core.count import Count
from .._core.elementary import by_precision, stirling_error
from .._core.fusion import shared
from .._core.law import law
from .._core.retry import MOST_STEPS, iterate
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from . import _classical_counts as classical
from ._bell import Bell
from ._counts import SMALL_MEAN, small_or_large


def _halves(x: Array) -> tuple[Array, Array]:
    """x as two floats of half the digits each, whose products are exact."""
    integer, spare = by_precision(x.dtype, (np.int32, 12), (np.int64, 27))
    high = lax.bitcast_convert_type(lax.bitcast_convert_type(x, integer) >> spare << spare, x.dtype)
    return high, x - high


def _split_mean(n: Count, p: Array) -> tuple[Count, Array]:
    """floor(n p) and the fraction left, with digits that the rounded product does not have."""
    (n_high, n_low), (p_high, p_low) = _halves(n.centre), _halves(p)
    centre = jnp.floor(n_high * p_high)
    rest = (n_high * p_high - centre) + (n_high * p_low + (n_low + n.offset) * p)
    return Count(centre, jnp.floor(rest)), rest - jnp.floor(rest)


def bell(mean: Array, n: Array, fraction: Array) -> Bell:
    p = shared(mean / n)
    return Bell([mean], [n - mean], stirling_error(1 / n), mean * (1 - p), 1 - 2 * p, fraction)


def _rare_by_default(stream: Stream, n: Count, p: Array) -> Count:
    trials, odds = n.value, p / (1 - p)
    mean = trials * p
    floor, fraction = _split_mean(n, p)

    def ratio(k: ArrayLike) -> Array:
        return (trials + 1) * odds / k - odds  # One instruction, but only nearly 0 past n.

    offset = small_or_large(stream, mean, ratio, bell, trials, fraction)
    small = mean < SMALL_MEAN
    offset = jnp.where(small, jnp.minimum(offset, trials), floor.offset + offset)
    return Count(jnp.where(small, 0, floor.centre), offset)


def _rare_by_inversion(stream: Stream, n: Count, p: Array) -> Count:
    odds = p / (1 - p)
    count = classical.search_from_zero(stream, n.value * p, lambda k: (n.value - k + 1) / k * odds)
    return Count(count, jnp.zeros_like(count))


def _count_successes(stream: Stream, n: Count, trial: Callable[..., Any], *memory: Array) -> Count:
    """Add up n results of trial(stream, t, *memory) -> (success, *memory)."""
    trials = stream.sequence()

    def step(t: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, count, *memory = state
        success, *memory = trial(trials.at(t), t, *memory)
        return left - 1, count + success, *memory

    zero = jnp.zeros(stream.shape, stream.dtype)
    start = (zero + n.value, zero, *(zero + x for x in memory))
    return Count(iterate(step, start, lambda s: s[0] > 0, MOST_STEPS, like=stream)[1], zero)


def _rare_by_indicators(stream: Stream, n: Count, p: Array) -> Count:
    return _count_successes(stream, n, lambda stream, _: (stream.bernoulli(p),))


def _rare_by_single_uniform(stream: Stream, n: Count, p: Array) -> Count:
    """Stretch what is left of one uniform back to (0, 1) after each trial.

    Stretching magnifies the uniform's last digit, and each step rounds. So a new one is drawn
    when a quarter of the digits are spent, and every 32 steps.
    """
    budget = 2.0 ** -(np.finfo(stream.dtype).nmant // 4 + 1)

    def trial(stream: Stream, t: Array, u: Array, width: Array) -> tuple[Array, ...]:
        spent = (width < budget) | (t % 32 == 0)
        u, width = jnp.where(spent, stream.uniform(), u), jnp.where(spent, 1, width)
        success = u < p
        share = jnp.where(success, p, 1 - p)
        return success, jnp.where(success, u, u - p) / share, width * share

    return _count_successes(stream, n, trial, p, p)


def draw_binomial(
    stream: Stream, n: Count, p: Array, q: Array, rare: Callable[..., Count] = _rare_by_default
) -> Count:
    """Count the rarer outcome. q = 1 - p is given too, for callers that know it to more digits."""
    count = rare(stream, n, jnp.minimum(p, q))
    return count.where(p <= q, n.minus(count))


def _law(rare: Callable[..., Count], trials: Any = WHOLE) -> Any:
    @law("binomial", loops=True, discrete=True, n=trials, p=PROBABILITY)
    def kernel(stream: Stream, n: Array, p: Array) -> Count:
        return draw_binomial(stream, Count.of(n, stream.dtype), p, 1 - p, rare)

    return kernel


_METHODS = {None: _law(_rare_by_default)} | {
    name: _law(rare, WHOLE.up_to(MOST_STEPS, name))
    for name, rare in [
        ("bernoulli", _rare_by_indicators),
        ("single_uniform", _rare_by_single_uniform),
        ("inversion", _rare_by_inversion),
    ]
}


@functools.lru_cache(maxsize=16)
def _table(n: float, p: float, _precision: DType) -> Any:
    return classical.tabulate(n * p, n * p * (1 - p), lambda k: (n - k + 1) / k * p / (1 - p))


def binomial(
    key: Array,
    n: ArrayLike,
    p: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: str | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """The number of successes in n independent trials of probability p.

    Args:
        n: a whole number, at least 0.
        p: in [0, 1].
        dtype: a float by default, as in `jax.random`; float32 rounds counts above 2^24, and an
            integer dtype does not. A count too large for the dtype is -1, or NaN.
        method: the default inverts below a mean of 10 and rejects from a skewed normal from
            there on. "table" tabulates concrete scalars once, leaving out under 1e-19 of the law.
            "bernoulli" adds n indicators, "single_uniform" makes several of them from each
            uniform, and "inversion" searches from 0; these three take n up to 2^24.

    >>> random.binomial(key, 2**30 + 1, [0.0, 1.0], dtype=int).tolist()
    [0, 1073741825]
    """
    as_option("method", method, (*_METHODS, "table"))
    dtype = as_dtype(dtype, float, "float or integer")
    if method != "table":
        return _METHODS[method](key, shape, dtype, out_sharding, n, p)
    n = classical.concrete("n", WHOLE.read("binomial", "n", n, working_dtype(dtype)))
    p = classical.concrete("p", PROBABILITY.read("binomial", "p", p, working_dtype(dtype)))
    table, first = _table(n, min(p, 1 - p), as_dtype(None))
    start = (first, 1) if p <= 0.5 else (int(n) - first, -1)
    return classical.from_table(key, shape, dtype, out_sharding, table, *start)
