"""The Poisson law."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._core.arguments import as_array, as_dtype, as_option, is_traced, working_dtype
from .._core.checks import NONNEGATIVE
from .._core.count import Count
from .._core.elementary import compensated_add
from .._core.law import law
from .._core.retry import MOST_STEPS, accept, iterate, retry
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, DType, ShapeLike, Sharding
from . import _classical_counts as classical
from ._bell import ROOT_TWO_PI, Bell
from ._counts import SMALL_MEAN, small_or_large


def bell(lam: Array) -> Bell:
    return Bell([lam], [], margins=0, variance=lam, skew=1, fraction=lam - jnp.floor(lam))


def draw_poisson(stream: Stream, lam: Array) -> Count:
    offset = small_or_large(stream, lam, lambda k: lam / k, bell)
    return Count(jnp.where(lam < SMALL_MEAN, 0, jnp.floor(lam)), offset)


def _by_inversion(stream: Stream, lam: Array) -> Count:
    count = classical.search_from_zero(stream, lam, lambda k: lam / k)
    return Count(count, jnp.zeros_like(count))


def _outward_trial(stream: Stream, lam: Array) -> Array:
    """Spend U on the mode, then on the counts 1, 2, ... above and below it in turn."""
    mode = jnp.floor(lam)
    peak = bell(lam).mass(mode - lam) / (ROOT_TWO_PI * jnp.sqrt(lam))
    peak = jnp.broadcast_to(jnp.where(lam < 1, jnp.exp(-lam), peak), stream.shape)

    def widen(t: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        left, error, _, above, below = state
        k = t.astype(lam.dtype)
        above, below = above * lam / (mode + k), below * jnp.maximum(mode - k + 1, 0) / lam
        found = jnp.where(left <= above, k, -k)
        return *compensated_add(left, error, -(above + below)), found, above, below

    def searching(state: tuple[Array, ...]) -> Array:
        return (state[0] > 0) & (state[3] > 2.0**-66)

    zero = jnp.zeros_like(peak)
    start = (stream.uniforms()[0] - peak, zero, zero, peak, peak)
    left, _, offset, *_ = iterate(widen, start, searching, MOST_STEPS, start=1)
    return accept(left <= 0, offset)  # Rounding can leave the sum short of U: draw again.


def _by_mode_search(stream: Stream, lam: Array) -> Count:
    return Count(jnp.floor(lam), retry(_outward_trial, stream, lam))


def _by_arrivals(stream: Stream, lam: Array) -> Count:
    """The largest n whose n exponential gaps, of rate lam, sum to at most 1."""
    gaps = stream.sequence()

    def arrive(t: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        time, error, arrivals = state
        return *compensated_add(time, error, gaps.at(t).exponential()), arrivals + 1

    zero = jnp.zeros(stream.shape, stream.dtype)
    start = (zero, zero, zero - 1)
    *_, count = iterate(arrive, start, lambda s: s[0] - lam <= -s[1], MOST_STEPS, like=stream)
    return Count(count, zero)


def _law(kernel: Any, domain: Any = NONNEGATIVE) -> Any:
    return law("poisson", loops=True, discrete=True, lam=domain)(kernel)


_METHODS = dict.fromkeys((None, "exact", "approximate"), _law(draw_poisson)) | {
    name: _law(kernel, NONNEGATIVE.up_to(classical.MOST_SEARCHED, name))
    for name, kernel in [
        ("inversion", _by_inversion),
        ("mode_search", _by_mode_search),
        ("arrivals", _by_arrivals),
    ]
}


@functools.lru_cache(maxsize=16)
def _table(lam: float, _precision: DType) -> Any:
    return classical.tabulate(lam, lam, lambda k: lam / k)


def _refuse_hopeless(lam: ArrayLike, dtype: DType) -> None:
    most = float(jnp.iinfo(dtype).max)
    rates = np.asarray(0 if is_traced(lam) else lam, float)
    hopeless = rates[(rates > most + 10 * math.sqrt(most) + 100) & (rates < np.inf)]
    if hopeless.size:
        raise ValueError(
            f"poisson: lam is {hopeless[0]}, so no count would fit {dtype}. Pass a wider dtype."
        )


def poisson(
    key: Array,
    lam: ArrayLike,
    shape: ShapeLike | None = None,
    dtype: DType = None,
    *,
    method: str | None = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Counts with P(k) = exp(-lam) lam^k / k!. A count too large for `dtype` is -1.

    Args:
        lam: non-negative and finite.
        method: the default inverts below lam = 10 and rejects from a skewed normal from there on;
            "approximate" gives it too. "table" is the fastest: it tabulates a concrete scalar
            lam once, leaving out under 1e-19 of the law. "inversion" searches from 0,
            "mode_search" outward from the mode, and "arrivals" adds exponential gaps; these
            three take lam up to 2^23.

    >>> round(float(random.poisson(key, 1e8, (100_000,)).astype(float).std()), -3)
    10000.0
    """
    as_option("method", method, (*_METHODS, "table"))
    dtype = as_dtype(dtype, int, "integer or float")
    if jnp.issubdtype(dtype, jnp.integer):
        _refuse_hopeless(as_array("lam", lam), dtype)
    if method != "table":
        return _METHODS[method](key, shape, dtype, out_sharding, lam)
    lam = classical.concrete("lam", NONNEGATIVE.read("poisson", "lam", lam, working_dtype(dtype)))
    return classical.from_table(key, shape, dtype, out_sharding, *_table(lam, as_dtype(None)))
