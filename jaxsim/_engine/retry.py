"""The one bounded, masked loop behind every rejection sampler.

Attempt t of an element always reads the same bits, so the three plans here give equal values.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import zeros_like_output
from .._backend.target import Target, target
from .._bits.stream import Stream
from .._types import Array, Numbers, PyTree
from .lanes import retry_in_lanes
from .loops import iterate

#: Attempts before an element is given up. The named samplers accept at least half their trials.
MAX_ATTEMPTS = 128
#: Below this many elements a round costs its overhead, whatever it computes.
FEW = 256
#: Without a loop, an element gets so many attempts that all fail with at most this probability.
_LOG2_FAILURE = -64


class RetryPlan(enum.Enum):
    """How rejected elements get their further attempts."""

    #: Compute every attempt that could be needed at once, with no loop.
    SIDE_BY_SIDE = enum.auto()
    #: In each round, compute a trial for every element, and keep it for the pending ones.
    REDO_ALL = enum.auto()
    #: After a first pass, compute trials for the pending elements alone. See `lanes.py`.
    LANES = enum.auto()


def choose_retry_plan(where: Target, count: int, min_acceptance: float | None) -> RetryPlan:
    """Choose the plan for `count` elements."""
    if min_acceptance and where.branch_free:
        return RetryPlan.SIDE_BY_SIDE
    return RetryPlan.LANES if where.local and count >= FEW else RetryPlan.REDO_ALL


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
        min_acceptance: a lower bound on the probability that a trial is accepted. Without it, a
            small draw on an accelerator keeps its loop. The trial must then return one array.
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

    plan = choose_retry_plan(target(), math.prod(stream.shape), min_acceptance)
    if plan is RetryPlan.SIDE_BY_SIDE:
        attempts = math.ceil(_LOG2_FAILURE / math.log2(1 - (min_acceptance or 0)))
        return _side_by_side(for_all, is_pending, attempts)
    if plan is RetryPlan.REDO_ALL:
        return _redo_all(for_all, stream, is_pending, max_attempts)
    return retry_in_lanes(attempt, stream, parameters, is_pending, max_attempts, has_squeeze)


def _side_by_side(
    trial: Callable[[Array], Array], is_pending: Callable[[Any], Array], attempts: int
) -> Array:
    results = jax.vmap(trial)(lax.iota(np.uint32, attempts))
    first = lax.argmin(is_pending(results), 0, np.int32)[None]
    return jnp.take_along_axis(results, first, axis=0, mode="promise_in_bounds")[0]


class _Attempt(NamedTuple):
    result: PyTree
    is_pending: Array


def _redo_all(
    trial: Callable[[Array], PyTree],
    stream: Stream,
    is_pending: Callable[[Any], Array],
    max_attempts: int,
) -> PyTree:
    once = jax.jit(trial)

    def step(t: Array, _: _Attempt) -> _Attempt:
        result = once(t)
        return _Attempt(result, is_pending(result))

    start = _Attempt(
        zeros_like_output(once, jnp.zeros((), np.uint32)), jnp.ones(stream.shape, bool)
    )
    return iterate(step, start, lambda last: last.is_pending, max_attempts, like=stream).result
