"""The binomial law."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._algorithms import scores
from ..._algorithms.binomial import draw_binomial, draw_rare
from ..._arguments.complements import complement, complement_arguments, rare_complement
from ..._arguments.domains import ANY, PROBABILITY, WHOLE, Domain
from ..._arguments.dtypes import as_dtype, working_dtype
from ..._arguments.labels import co_aligned
from ..._arguments.options import as_option
from ..._bits import variate
from ..._bits.stream import Stream
from ..._engine.count import ExactCount
from ..._engine.job import Trait
from ..._engine.loops import MOST_STEPS, iterate
from ..._engine.sampler import KernelSampler, kernel_sampler
from ..._special.counts import binomial_at
from ..._types import Array, ArrayLike, DType, ShapeLike, Sharding
from . import _classical as classical


def _rare_by_inversion(stream: Stream, n: ExactCount, p: Array) -> ExactCount:
    odds = p / (1 - p)
    count = classical.search_from_zero(stream, n.value * p, lambda k: (n.value - k + 1) / k * odds)
    return ExactCount(count, jnp.zeros_like(count))


class _Tally(NamedTuple):
    trials_left: Array
    successes: Array
    memory: Sequence[Array]


def _count_successes(
    stream: Stream, n: ExactCount, trial: Callable[..., Any], *memory: Array
) -> ExactCount:
    """Add up n results of trial(stream, t, *memory) -> (success, *memory)."""
    trials = stream.sequence()

    def step(t: Array, tally: _Tally) -> _Tally:
        success, *memory = trial(trials.at(t), t, *tally.memory)
        return _Tally(tally.trials_left - 1, tally.successes + success, memory)

    zero = jnp.zeros(stream.shape, stream.dtype)
    start = _Tally(zero + n.value, zero, [zero + x for x in memory])
    end = iterate(step, start, lambda tally: tally.trials_left > 0, MOST_STEPS, like=stream)
    return ExactCount(end.successes, zero)


def _rare_by_indicators(stream: Stream, n: ExactCount, p: Array) -> ExactCount:
    return _count_successes(stream, n, lambda stream, _: (variate.bernoulli(stream, p),))


def _rare_by_single_uniform(stream: Stream, n: ExactCount, p: Array) -> ExactCount:
    """Stretch what is left of one uniform back to (0, 1) after each trial.

    Stretching magnifies the uniform's last digit, and each step rounds. So a new one is drawn
    when a quarter of the digits are spent, and every 32 steps.
    """
    budget = 2.0 ** -(np.finfo(stream.dtype).nmant // 4 + 1)

    def trial(stream: Stream, t: Array, u: Array, width: Array) -> tuple[Array, ...]:
        spent = (width < budget) | (t % 32 == 0)
        u = jnp.where(spent, variate.uniform(stream), u)
        width = jnp.where(spent, 1, width)
        success = u < p
        share = jnp.where(success, p, 1 - p)
        return success, jnp.where(success, u, u - p) / share, width * share

    return _count_successes(stream, n, trial, p, p)


def _sampler_for(rare: Callable[..., ExactCount], trials: Domain = WHOLE) -> KernelSampler:
    @kernel_sampler(
        "binomial",
        traits=Trait.LOOPS | Trait.DISCRETE | Trait.COUNTS,
        score=lambda x, n, p, _: scores.of_trials(x, n, p),
        inverse=binomial_at,
        n=trials,
        p=PROBABILITY,
        q=ANY,
    )
    def kernel(stream: Stream, n: Array, p: Array, q: Array) -> ExactCount:
        return draw_binomial(stream, ExactCount.of(n, stream.dtype), p, complement(p, q), rare)

    return kernel


_METHODS = {None: _sampler_for(draw_rare)} | {
    name: _sampler_for(rare, WHOLE.up_to(MOST_STEPS, name))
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
    method: Literal["table", "bernoulli", "single_uniform", "inversion"] | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw from the binomial distribution: the successes in n trials of probability p.

    Args:
        key: a PRNG key.
        n: a whole number, at least 0.
        p: in [0, 1].
        shape: the shape of the draws; by default, that of the parameters.
        dtype: a float by default, as in `jax.random`; float32 rounds counts above 2^24, and an
            integer dtype does not. A count too large for the dtype is -1, or NaN.
        method: the default inverts below a mean of 10 and rejects from a skewed normal from there
            on. "table" tabulates concrete scalars once, leaving out under 1e-19 of the
            distribution. "bernoulli" adds n indicators, "single_uniform" makes several of them from
            each uniform, and "inversion" searches from 0; these three take n up to 2^24.
        out_sharding: where the draws live, on several devices.

    Returns:
        Counts of shape `shape` and type `dtype`.

    Raises:
        ValueError: if a concrete parameter is outside its range.

    >>> heads = random.binomial(key, 100, 0.5, (4,), dtype=int)
    >>> print(heads)
    [52 54 48 52]
    """
    as_option("method", method, (*_METHODS, "table"))
    dtype = as_dtype(dtype, float, "float or integer")
    if method != "table":
        n, p = co_aligned("np", (n, p))
        return _METHODS[method](
            key,
            n,
            *complement_arguments(p, dtype),
            shape=shape,
            dtype=dtype,
            out_sharding=out_sharding,
        )
    n = classical.concrete("n", WHOLE.read("binomial", "n", n, working_dtype(dtype)))
    q = rare_complement(p, dtype)
    p = classical.concrete("p", PROBABILITY.read("binomial", "p", p, working_dtype(dtype)))
    table, first = _table(n, float(q or min(p, 1 - p)), as_dtype(None))
    start = (first, 1) if p <= 0.5 else (int(n) - first, -1)
    return classical.from_table(key, shape, dtype, out_sharding, table, *start)
