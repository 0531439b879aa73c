"""Quantiles, and the means beyond them."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import as_array
from .._arguments.checks import require
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.shapes import as_size
from .._backend import internals
from .._backend.modes import standard_promotion
from .._bits.stream import threefry_key
from .._distribution.base import Distribution
from .._distribution.calls import read_level
from .._engine.keys import fold_in
from .._engine.pieces import each_piece
from .._math.gradients import no_gradient
from .._math.ordinals import from_ordinal, to_ordinal
from .._types import Array, ArrayLike, Sampler
from ._diagnosis import Doubt, with_warning
from ._estimate import Estimate, with_doubt
from ._expectation import Blocks, average
from ._results import values_of
from ._runs import MOST_RUNS
from ._sources import Source

#: All draws are held and sorted. With a proposal, this many take about 4 GB in float32.
_MOST_DRAWS = 1 << 27
#: The error bar is the change of the quantile over this many standard errors of its level.
_REACH = 1.96
#: An estimate is doubtful if its tail has fewer effective draws than this.
_LEAST_IN_TAIL = 8
#: An error bar from the m draws of a tail is itself noisy, and small when the estimate is. Widened
#: by 1 + this / m, its interval holds as often as it says for an exponential tail.
_WIDENING = 3


def _number(x: Any) -> Array:
    x = values_of(lambda x: x, x)
    if x.ndim:
        raise ValueError(f"Each draw must be one number, got shape {x.shape}. Reduce it first.")
    return x


def _sorted_draws(key: Array, source: Source, n: int) -> tuple[Array, Array]:
    """Return the draws of `expectation` in rising order, and their weights."""
    blocks = Blocks(source, key, _number, n, "plain")
    numbers = lax.iota(np.uint32, -(-n // blocks.designs.length))
    block = jax.jit(lambda number: blocks.evaluate(number, key, _number, source, None))
    x, logs = each_piece(block, numbers)
    x = x.ravel()[:n]
    if logs is None:
        return from_ordinal(lax.sort(to_ordinal(x), is_stable=False), x.dtype), jnp.ones_like(x)
    x, weights = lax.sort((x, jnp.exp(logs.ravel()[:n])), is_stable=False)
    return x, weights


def _quantiles(
    key: Array, source: Source, below: Array, above: Array, n: int
) -> tuple[Estimate, Array]:
    """Return the estimate, and the factor by which its error bar was widened.

    A level is met in its smaller tail, the only side that a proposal need reach. The error bar
    turns that of the tail's mass into quantiles (Woodruff, 1952).
    """
    x, weights = _sorted_draws(key, source, n)
    is_upper, goal = above < below, n * jnp.minimum(below, above).astype(x.dtype)

    def from_either_end(terms: Array) -> list[Array]:
        if not source.targets:  # XLA's GPU backend would take minutes to fold the sums of ones.
            return [(lax.iota(np.uint32, n) + 1).astype(x.dtype)] * 2
        return [jnp.cumsum(terms), jnp.cumsum(terms[::-1])]

    sums, squares = from_either_end(weights), from_either_end(weights * weights)

    def count(mass: Array) -> Array:
        """Return how many draws lie further out than the one at which the tail has this mass."""
        sides = jnp.searchsorted(sums[1], mass, "right"), jnp.searchsorted(sums[0], mass, "left")
        return jnp.minimum(jnp.where(is_upper, *sides), n - 1)

    def at(mass: Array) -> Array:
        return x[jnp.where(is_upper, n - 1 - count(mass), count(mass))]

    square = jnp.where(is_upper, squares[1][count(goal)], squares[0][count(goal)])
    margin = _REACH * jnp.sqrt(jnp.maximum(square - goal * (goal / n), 0))
    value = at(goal)
    gaps = abs(at(goal - margin) - value), abs(at(goal + margin) - value)
    # Where draws tie, one side may be flat, and the other must then be covered in full.
    reach = jnp.where(jnp.minimum(*gaps) == 0, jnp.maximum(*gaps) * 1.2, (gaps[0] + gaps[1]) / 2)
    is_valid = (below > 0) & (above > 0) & ~jnp.isnan(x[0] + 0 * sums[0][-1]) & ~jnp.isnan(x[-1])
    ess, flags = sums[0][-1] ** 2 / squares[0][-1], jnp.zeros(value.shape, bool)
    in_tail = goal * (goal / square)
    widening = 1 + _WIDENING / jnp.maximum(in_tail, 1)
    stderr = widening * reach / _REACH
    found = Estimate(
        fail_unless(is_valid, value), stderr, ess, n, None, flags.astype(np.int8), flags
    )
    is_unseen = ~(in_tail >= _LEAST_IN_TAIL) | (goal + margin > sums[0][-1])
    found = with_doubt(found, is_unseen, Doubt.UNSEEN)
    if not source.targets:
        return found, widening

    def is_beyond(y: Array) -> Array:
        return jnp.where(is_upper, y > value, y <= value).astype(x.dtype)

    missed = source.missed(fold_in(key, np.uint32(MOST_RUNS)), is_beyond)
    return with_doubt(found, n * missed > margin / 4, Doubt.MISSED), widening


def _constant_quantiles(
    key: Array, source: Source, level: Any, n: int, hold: Any
) -> tuple[Estimate, Array]:
    """All that the draws depend on, closures too, passes through `hold`."""
    below, above = level
    trace = jax.make_jaxpr(lambda: _quantiles(key, source, below, above, n), return_shape=True)
    closed, like = trace()
    opened, arrays = internals.with_tracers_as_arguments(closed)
    results = jax.core.eval_jaxpr(opened.jaxpr, opened.consts, *hold(arrays))
    return jax.tree.unflatten(jax.tree.structure(like), results)


@functools.partial(jax.jit, static_argnames="n")
@standard_promotion()
def _quantile(key: Array, source: Source, level: Any, *, n: int) -> Estimate:
    refuse = functools.partial(no_gradient, "Quantiles that are estimated by sorting")
    return _constant_quantiles(threefry_key(key), source, level, n, refuse)[0]


@functools.partial(jax.jit, static_argnames="n")
@standard_promotion()
def _shortfall(key: Array, source: Source, level: Any, *, n: int) -> Estimate:
    """It is the least value of c + E max(X - c, 0) / (1 - q), which the quantile attains.

    So the error of the quantile has no effect to first order (Rockafellar and Uryasev, 2002).
    """
    own = threefry_key(jax.random.clone(key))
    found, widening = _constant_quantiles(own, source, level, n, lax.stop_gradient)

    def excess(x: Array) -> Array:
        return jnp.maximum(_number(x) - found.value, 0) / level[1].astype(found.value.dtype)

    beyond = average(key, excess, source, None, n, "plain", "auto", None, like=_number)
    doubt = jnp.where(found._doubt > 0, found._doubt, beyond._doubt)  # type: ignore[arg-type,operator]
    stderr = beyond.stderr * jnp.where(level[1] < level[0], widening, 1)
    return dataclasses.replace(
        beyond,
        value=found.value + beyond.value,
        stderr=stderr,
        _doubt=doubt,
        _is_proportion=found._is_proportion,
    )


def _read(owner: str, key: Array, sampler: Any, q: ArrayLike, proposal: Any) -> tuple[Any, ...]:
    message = f"{owner}: q must be strictly between 0 and 1, got {{}}. Pass a level such as 0.99."
    require(lambda q: (q > 0) & (q < 1), message, as_array("q", q))
    return as_key(key), Source.of(sampler, proposal), read_level(owner, q)


def quantile(
    key: Array,
    sampler: Sampler | Distribution,
    q: ArrayLike,
    n: int,
    proposal: Distribution | None = None,
) -> Estimate:
    """Estimate the least x with P(X <= x) >= q, from n draws.

    All draws are held and sorted, which takes up to 32 bytes each in float32. The estimate has no
    gradient, and asking for one raises. If its tail holds too few draws, it warns.

    Args:
        key: a PRNG key.
        sampler: a distribution of numbers, or a function called as `sampler(key, shape=shape)`.
        q: one or several levels, strictly between 0 and 1.
        n: from 2 to 2^27.
        proposal: a distribution to draw from instead, which reaches a rare level with far fewer
            draws. `sampler` must then be a distribution too.

    Returns:
        An `Estimate` in the shape of q.

    >>> print(montecarlo.quantile(key, stats.expon(), [0.5, 0.9], 10**6).value.round(1))
    [0.7 2.3]
    """
    n = as_size("n", n, 2, _MOST_DRAWS)
    return with_warning(_quantile(*_read("quantile", key, sampler, q, proposal), n=n))


def shortfall(
    key: Array,
    sampler: Sampler | Distribution,
    q: ArrayLike,
    n: int,
    proposal: Distribution | None = None,
) -> Estimate:
    """Estimate the expected shortfall: the mean of the largest share 1 - q of the outcomes.

    It takes the draws and the memory of `quantile`. Its first derivative is that of `expectation`.

    Args:
        key: a PRNG key.
        sampler: a distribution of losses, or a function called as `sampler(key, shape=shape)`.
        q: one or several levels, strictly between 0 and 1.
        n: from 2 to 2^27.
        proposal: as for `quantile`.

    Returns:
        An `Estimate` in the shape of q.

    >>> print(f"{montecarlo.shortfall(key, stats.expon(), 0.9, 10**6).value:.1f}")
    3.3
    """
    n = as_size("n", n, 2, _MOST_DRAWS)
    return with_warning(_shortfall(*_read("shortfall", key, sampler, q, proposal), n=n))
