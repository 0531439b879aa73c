"""The one bounded, masked loop behind every rejection sampler.

Attempt t of an element always reads the same bits, so all the plans here give equal values.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import varying_like, zeros_like_output
from .._backend.target import target
from .._backend.workarounds import materialize
from .._bits.stream import Stream
from .._types import Array, Numbers, PyTree
from . import plan
from .compaction import redo_in_slots
from .lanes import redo_in_lanes
from .loops import iterate
from .pending import Row
from .plan import FLAGS_IN_WORD, Retry

#: Attempts before an element is given up. The named samplers accept at least half their trials.
MAX_ATTEMPTS = 128


def accept(test: Array, candidate: Array) -> Array:
    """Return the result of a trial: the candidate, or NaN where it is rejected."""
    return jnp.where(test, candidate, jnp.nan)


def retry(
    trial: Callable[..., PyTree],
    stream: Stream,
    *parameters: Numbers,
    min_acceptance: float | None = None,
    has_squeeze: bool = False,
    is_pending: Callable[[Any], Array] = jnp.isnan,
    max_attempts: int = MAX_ATTEMPTS,
    pass_attempt: bool = False,
) -> PyTree:
    """Repeat a trial, on fresh bits, for each element until its result is accepted.

    No gradient flows through the result.

    Args:
        trial: an elementwise function, called as trial(stream, *parameters).
        stream: the elements' bits, which this consumes.
        *parameters: scalars, or arrays that broadcast against the stream's shape.
        min_acceptance: a lower bound on the probability that a trial is accepted. From it, an
            accelerator knows how many attempts to make at once. Without it, even a small draw
            keeps its loop there.
        has_squeeze: whether the trial also takes `squeeze=True`. It must then be cheaper, give most
            elements the result that they would get otherwise, and leave the others pending.
        is_pending: says which elements of a trial's result were rejected; by default those that
            are NaN, as `accept` writes.
        max_attempts: an element that is still pending after so many keeps its last result. This
            divides the draw numbers, so changing it changes the values.
        pass_attempt: whether the trial takes the attempt's number, from 0, before its parameters.
    """
    stream, parameters = stream.consume(), lax.stop_gradient(parameters)

    def attempt(t: Array, stream: Stream, args: Any, **options: bool) -> PyTree:
        fresh = stream.replay().branches(max_attempts)(t)
        return trial(fresh, *((t,) if pass_attempt else ()), *args, **options)

    def for_all(t: Array) -> PyTree:
        return attempt(t, stream, parameters)

    def several(trial: Callable[[Array], PyTree], count: int, first: Numbers = 0) -> PyTree:
        numbers = jnp.minimum(first + lax.iota(np.uint32, count), max_attempts - 1)
        return _first_accepted(trial, is_pending, numbers)

    count = math.prod(stream.shape)
    chosen = plan.choose_retry(target(), count, min_acceptance, has_squeeze)
    if chosen.kind is Retry.SIDE_BY_SIDE:
        return several(for_all, chosen.first)
    if chosen.kind is Retry.REDO_ALL:
        attempts = range(chosen.first, max_attempts, chosen.together)
        first = several(for_all, chosen.first) if chosen.first else None
        again = functools.partial(several, for_all, attempts.step) if attempts.step > 1 else for_all
        return _redo_all(again, first, stream, is_pending, attempts)

    row = Row.of(attempt, stream, parameters, FLAGS_IN_WORD * chosen.lane_words or 1)
    # What a squeeze leaves pending has yet to take the full test of attempt 0.
    attempts = range(0 if has_squeeze else chosen.first, max_attempts, chosen.together)
    first_pass = functools.partial(row.trial, squeeze=True) if has_squeeze else row.trial
    if chosen.first > 1:
        results = several(first_pass, chosen.first)
    else:
        results = materialize(lambda: first_pass(jnp.zeros((), np.uint32)))

    def in_slots(places: Array, t: Array) -> PyTree:
        return several(functools.partial(row.trial_at, places), attempts.step, t)

    if attempts and chosen.kind is Retry.LANES:
        results = redo_in_lanes(row.trial_at, results, is_pending, chosen.lane_words, attempts)
    elif attempts:
        results = redo_in_slots(in_slots, results, is_pending, chosen.slots, attempts)
    return row.restored(results)


def _first_accepted(
    trial: Callable[[Array], PyTree], is_pending: Callable[[Any], Array], numbers: Array
) -> PyTree:
    """Make these attempts at once. Each element keeps its first accepted one, or else the last."""
    results = jax.vmap(trial)(numbers)
    is_rejected = jax.vmap(is_pending)(results)
    order = lax.broadcasted_iota(np.uint32, is_rejected.shape, 0)
    rank = jnp.where(is_rejected, 2 * len(numbers) - order, order)

    def better(a: Any, b: Any) -> Any:
        return jax.tree.map(functools.partial(lax.select, a[0] < b[0]), a, b)

    if isinstance(results, jax.Array):  # One reduction takes fewer kernels than the way below.
        worst = np.uint32(2**32 - 1), results.dtype.type(0)
        return lax.reduce(varying_like((rank, results)), worst, better, [0])[1]
    best = lax.argmin(rank, 0, np.int32)

    def picked(x: Array) -> Array:
        index = lax.expand_dims(best, [0, *range(rank.ndim, x.ndim)])
        return jnp.take_along_axis(x, index, axis=0, mode="promise_in_bounds")[0]

    return jax.tree.map(picked, results)


class _Attempt(NamedTuple):
    result: PyTree
    is_pending: Array


def _redo_all(
    trials: Callable[[Array], PyTree],
    first: PyTree | None,
    stream: Stream,
    is_pending: Callable[[Any], Array],
    attempts: range,
) -> PyTree:
    """trials(t) gives the outcome of `attempts.step` attempts from t on, for every element."""
    once = jax.jit(trials)

    def step(turn: Array, _: _Attempt) -> _Attempt:
        result = once(turn * attempts.step + attempts.start)
        return _Attempt(result, is_pending(result))

    if first is None:
        empty = zeros_like_output(once, jnp.zeros((), np.uint32))
        start = _Attempt(empty, jnp.ones(stream.shape, bool))
    else:
        start = _Attempt(first, is_pending(first))
    return iterate(step, start, lambda last: last.is_pending, len(attempts), like=stream).result
