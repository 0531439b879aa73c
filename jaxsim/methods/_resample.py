"""Resampling particles, in exact arithmetic on their masses.

The total mass is cut into n strata of one whole width, and a point picks the first particle
whose running mass exceeds it. What the width leaves over is under n 2^-61 of the total.
"""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms import scores
from .._algorithms.masses import rough_masses
from .._algorithms.one_off import index_or_failure
from .._algorithms.search import binary_search
from .._algorithms.weights import from_words, is_valid, read_weights, to_words
from .._arguments.arrays import as_array, as_float, is_off_host, is_traced, on_host
from .._arguments.checks import checked
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._arguments.options import as_option
from .._arguments.shapes import as_size
from .._backend.modes import namespace, standard_promotion
from .._backend.workarounds import high_product, materialize
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine import marks
from .._engine.job import Trait
from .._engine.sampler import kernel_sampler
from .._math.exact import serial_cumsum
from .._math.gradients import no_gradient
from .._math.rows import row_sum
from .._types import Array, ArrayLike, DType, Numbers, Sharding


def _below(stream: Stream, span: Array) -> Array:
    return high_product(from_words(stream.words()), span)


def _owners(ends: Array, n: int) -> Array:
    """For each of n places, how many particles' runs have ended before it."""
    return serial_cumsum(
        jnp.zeros(n, np.int32).at[ends.astype(np.uint32)].add(np.int32(1), mode="drop")
    )


def _systematic(stream: Stream, mass: Array, n: int) -> Array:
    ends = serial_cumsum(mass)
    width = ends[-1] // n
    return _owners((ends + materialize(lambda: _below(stream, width))) // width, n)


def _stratified(stream: Stream, mass: Array, n: int) -> Array:
    ends = serial_cumsum(mass)
    width = ends[-1] // n
    whole = materialize(lambda: (ends // width).astype(np.uint32))
    last = stream.numbered(U64(stream.element.high, whole), whole.shape)
    return _owners(whole + (_below(last, width) < ends - whole * width), n)


def _residual(stream: Stream, mass: Array, n: int) -> Array:
    width = row_sum(mass) // n
    whole = (mass // width).astype(np.uint32)
    left = mass - whole * width
    # Scaled up to nearly 2^63, as the search expects of running masses.
    sure = serial_cumsum(whole)
    rest = serial_cumsum(left << lax.clz(row_sum(left)) - 1)
    position = materialize(lambda: to_words(_below(stream.expand(n), rest[-1])))
    drawn = binary_search(to_words(rest), position).astype(np.int32)
    return jnp.where(lax.iota(np.uint32, n) < sure[-1], _owners(sure, n), drawn)


_SCHEMES = {"systematic": _systematic, "stratified": _stratified, "residual": _residual}


@kernel_sampler("resample", traits=Trait.ALONE | Trait.COUNTS)
def _indices(stream: Stream, weights: Array, *, n: int, method: str) -> Array:
    if method == "multinomial" or not n:
        return index_or_failure(stream.expand(n), jnp.where(weights < 0, np.nan, weights))
    with jax.enable_x64():
        return fail_unless(is_valid(weights), _SCHEMES[method](stream, rough_masses(weights), n))


def _score(indices: Array, weights: Array, method: str) -> marks.Score:
    """In units of one stratum, a point picks the first particle whose running mass exceeds it."""
    if method == "residual":  # Its floors jump as the weights move.
        weights = no_gradient('The weights of resampling by method="residual"', weights)
    if method in ("multinomial", "residual"):
        return scores.of_weights(indices, weights)
    n, total = len(indices), weights.sum()
    ends = n * (jnp.pad(jnp.cumsum(weights), (1, 0)) / total)
    low, high = (jnp.clip(ends[indices + i] - jnp.arange(n), 0, 1) for i in (0, 1))
    # Systematic points share one uniform, which must lie in the range of every one of them.
    lengths = high.min(initial=1) - low.max(initial=0) if method == "systematic" else high - low
    lengths += lax.stop_gradient(jnp.maximum(1e-7 - lengths, 0))
    is_even = abs(ends - jnp.round(ends)).mean() < 4 * n * np.finfo(ends.dtype).eps
    edges = jnp.append(jnp.where(is_even, ends, 0), marks.at_zero(weights) / total)
    return marks.Score(jnp.log(lengths), edges=edges)


def _from_logs(logs: Numbers) -> Numbers:
    logs = as_float("weights", logs) if is_off_host(logs) else on_host(logs).astype(float)
    message = "resample: log weights must be finite or -inf, got {}. Replace NaN and inf."
    logs = checked(lambda x: x < np.inf, message, logs, result=logs)
    message = "resample: the log weights are all -inf. Make at least one finite."
    logs = checked(lambda x: (x > -np.inf).any(), message, logs, result=logs)
    with standard_promotion():
        return namespace(logs).exp(logs - logs.max())


def resample(
    key: Array,
    weights: ArrayLike,
    n: int | None = None,
    *,
    method: Literal["systematic", "stratified", "residual", "multinomial"] = "systematic",
    log: bool = False,
    dtype: DType = None,
    out_sharding: Sharding = None,
) -> Array:
    """Resample particles: index i appears n weights[i] / sum(weights) times on average.

    A zero weight is never picked. "systematic" and "stratified" take time O(n + len(weights)), and
    the other two search the weights for each draw. The arguments are those that BlackJAX passes to
    a resampling function.

    Args:
        key: a PRNG key.
        weights: a vector of up to 2^30 non-negative numbers, not all zero. Bad traced ones give -1
            throughout. Outside an estimate they are constants to a gradient.
        n: up to 2^30; by default, as many as there are weights.
        method: "systematic" takes n evenly spaced points, so each count is the floor or the ceiling
            of its mean. "stratified" takes an independent point in each of n strata. The indices of
            both rise. "residual" gives each particle the floor, and draws the rest independently;
            "multinomial" draws all so.
        log: the weights are logarithms, each finite or -inf.
        dtype: the type of the draws.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integer indices of shape `(n,)` and type `dtype`.

    >>> ancestors = methods.resample(key, [0.5, 0.0, 0.25, 0.25])
    >>> print(ancestors)
    [0 0 2 3]
    """
    as_option("method", method, (*_SCHEMES, "multinomial"))
    weights = as_array("weights", weights)
    given = _from_logs(weights) if log and weights.size else weights
    weights = read_weights("weights", lax.stop_gradient(given) if is_traced(given) else given)
    n = weights.size if n is None else as_size("n", n, 0, 1 << 30)
    dtype = as_dtype(dtype, int, "integer")
    if weights.size - 1 > jnp.iinfo(dtype).max:
        raise ValueError(
            f"resample: {dtype} cannot index {weights.size} weights. Pass a wider one."
        )
    opened = marks.opening(key) if marks.wanted() and is_traced(given) else None
    indices = _indices(
        key,
        shape=(),
        dtype=dtype,
        out_sharding=out_sharding,
        shared=[weights],
        event=(n,),
        n=n,
        method=method,
    )
    if opened is None:
        return indices
    with standard_promotion():
        return marks.marked(indices, _score(indices, as_float("weights", given), method), opened)
