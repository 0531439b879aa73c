"""The Poisson law."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._algorithms.bell import ROOT_TWO_PI
from ..._algorithms.poisson import draw_poisson, poisson_bell
from ..._arguments.arrays import as_array, is_traced, on_host, stays_on_device
from ..._arguments.domains import NONNEGATIVE, Domain
from ..._arguments.dtypes import as_dtype, working_dtype
from ..._arguments.options import as_option
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.loops import MOST_STEPS, iterate
from ..._engine.marks import Score, at_zero, times_log
from ..._engine.retry import accept, retry
from ..._engine.sampler import KernelSampler, kernel_sampler
from ..._math.exact import compensated_add
from ..._special.counts import poisson_at
from ..._types import Array, ArrayLike, DType, Numbers, ShapeLike, Sharding
from .._modes import JaxMethod
from . import _classical as classical


def _by_inversion(stream: Stream, lam: Array) -> ExactCount:
    count = classical.search_from_zero(stream, lam, lambda k: lam / k)
    return ExactCount(count, jnp.zeros_like(count))


class _Search(NamedTuple):
    #: What is left of the uniform, and its rounding error.
    left: Array
    error: Array
    offset: Array
    #: The masses of the last counts tried, above and below the mode.
    above: Array
    below: Array


def _outward_trial(stream: Stream, lam: Array) -> Array:
    """Spend U on the mode, then on the counts 1, 2, ... above and below it in turn."""
    mode = jnp.floor(lam)
    peak = poisson_bell(lam).mass(mode - lam) / (ROOT_TWO_PI * jnp.sqrt(lam))
    peak = jnp.broadcast_to(jnp.where(lam < 1, jnp.exp(-lam), peak), stream.shape)

    def widen(t: Array, s: _Search) -> _Search:
        k = t.astype(lam.dtype)
        above = s.above * lam / (mode + k)
        below = s.below * jnp.maximum(mode - k + 1, 0) / lam
        found = jnp.where(s.left <= above, k, -k)
        return _Search(*compensated_add(s.left, s.error, -(above + below)), found, above, below)

    def searching(s: _Search) -> Array:
        return (s.left > 0) & (s.above > 2.0**-66)

    zero = jnp.zeros_like(peak)
    start = _Search(variate.uniforms(stream)[0] - peak, zero, zero, peak, peak)
    end = iterate(widen, start, searching, MOST_STEPS, start=1)
    return accept(end.left <= 0, end.offset)  # Rounding can leave the sum short of U: draw again.


def _by_mode_search(stream: Stream, lam: Array) -> ExactCount:
    return ExactCount(jnp.floor(lam), retry(_outward_trial, stream, lam))


class _Clock(NamedTuple):
    time: Array
    error: Array
    arrivals: Array


def _by_arrivals(stream: Stream, lam: Array) -> ExactCount:
    """The largest n whose n exponential gaps, of rate lam, sum to at most 1."""
    gaps = stream.sequence()

    def arrive(t: Array, clock: _Clock) -> _Clock:
        gap = variate.exponential(gaps.at(t))
        return _Clock(*compensated_add(clock.time, clock.error, gap), clock.arrivals + 1)

    zero = jnp.zeros(stream.shape, stream.dtype)
    start = _Clock(zero, zero, zero - 1)
    end = iterate(arrive, start, lambda s: s.time - lam <= -s.error, MOST_STEPS, like=stream)
    return ExactCount(end.arrivals, zero)


def _score(x: Array, lam: Array) -> Score:
    return Score(times_log(x, lam) - lam * jnp.ones_like(x, lam.dtype), x - lam, at_zero(lam))


def _sampler_for(kernel: Callable[..., ExactCount], domain: Domain = NONNEGATIVE) -> KernelSampler:
    return kernel_sampler(
        "poisson",
        traits=Trait.LOOPS | Trait.DISCRETE | Trait.COUNTS,
        score=_score,
        inverse=poisson_at,
        lam=domain,
    )(kernel)


_METHODS = dict.fromkeys((None, "exact", "approximate"), _sampler_for(draw_poisson)) | {
    name: _sampler_for(kernel, NONNEGATIVE.up_to(classical.MOST_SEARCHED, name))
    for name, kernel in [
        ("inversion", _by_inversion),
        ("mode_search", _by_mode_search),
        ("arrivals", _by_arrivals),
    ]
}


@functools.lru_cache(maxsize=16)
def _table(lam: float, _precision: DType) -> Any:
    return classical.tabulate(lam, lam, lambda k: lam / k)


def _refuse_hopeless(lam: Numbers, dtype: DType) -> None:
    most = float(jnp.iinfo(dtype).max)
    if stays_on_device(lam):
        lam = lam.max()
    rates = on_host(0 if is_traced(lam) else lam).astype(float)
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
    method: Literal["table", "inversion", "mode_search", "arrivals", JaxMethod] = "exact",
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the Poisson distribution, with P(k) = exp(-lam) lam^k / k!.

    Args:
        key: a PRNG key.
        lam: non-negative and finite.
        shape: the shape of the draws; by default, that of the parameters.
        dtype: the type of the draws.
        method: the default inverts below lam = 10 and rejects from a skewed normal from there on;
            "approximate" gives it too. "table" is the fastest: it tabulates a concrete scalar lam
            once, leaving out under 1e-19 of the distribution. "inversion" searches from 0,
            "mode_search" outward from the mode, and "arrivals" adds exponential gaps; these three
            take lam up to 2^23.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape` and type `dtype`. A count too large for it is -1.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> arrivals = random.poisson(key, [0.5, 20.0, 1000.0])
    >>> print(arrivals)
    [  0  24 987]
    """
    as_option("method", method, (*_METHODS, "table"))
    dtype = as_dtype(dtype, int, "integer or float")
    if jnp.issubdtype(dtype, jnp.integer):
        _refuse_hopeless(as_array("lam", lam), dtype)
    if method != "table":
        return _METHODS[method](key, lam, shape=shape, dtype=dtype, out_sharding=out_sharding)
    lam = classical.concrete("lam", NONNEGATIVE.read("poisson", "lam", lam, working_dtype(dtype)))
    return classical.from_table(key, shape, dtype, out_sharding, *_table(lam, as_dtype(None)))
