"""Quantiles, and the means beyond them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from .._arguments.arrays import as_array
from .._arguments.checks import require
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key, unconsumed
from .._arguments.options import as_option
from .._arguments.shapes import as_size
from .._backend import internals
from .._backend.modes import standard_promotion
from .._distribution.base import Distribution
from .._distribution.calls import read_level
from .._engine.closures import call_compiled, with_varying_key
from .._engine.devices import replicated
from .._math.gradients import no_gradient, with_derivative_of
from .._math.ordinals import from_ordinal, to_ordinal
from .._types import Array, ArrayLike, Sampler
from ._designs import Sampling
from ._diagnosis import Doubt, with_warning
from ._estimate import Estimate, with_doubt
from ._losses import Losses, read_losses
from ._mesh import as_mesh, brought_to
from ._pool import Kind, with_origin
from ._runs import Runs

#: All draws are held and sorted. With a proposal, this many take about 4 GB in float32.
_MOST_DRAWS = 1 << 27
#: The error bar is the change of the quantile over this many standard errors of its level.
_REACH = 1.96
#: An estimate is doubtful if its tail has fewer effective draws than this.
_LEAST_IN_TAIL = 8
#: An error bar from the m draws of a tail is itself noisy, and small when the estimate is. Widened
#: by 1 + this / m, its interval holds as often as it says for an exponential tail.
_WIDENING = 3


class _Level(NamedTuple):
    """An estimated quantile, and what its draws show of the losses beyond it."""

    estimate: Estimate
    #: The factor by which its error bar was widened.
    widening: Array
    #: The share of the draws that tie with it which belongs to the upper tail.
    tied_share: Array
    #: The effective number of draws above it, if the upper tail is mostly ties; else infinity.
    hits: Array


def _sorted(x: Array, logs: Array | None) -> tuple[Array, Array]:
    """Return the draws in rising order, and their weights."""
    if logs is None:
        return from_ordinal(lax.sort(to_ordinal(x), is_stable=False), x.dtype), jnp.ones_like(x)
    x, weights = lax.sort((x, jnp.exp(logs)), is_stable=False)
    return x, weights


def _tie_width(value: Array) -> Array:
    """Two programs may round one loss differently, so draws this near to a quantile tie with it."""
    return jnp.finfo(value.dtype).eps * jnp.where(jnp.isfinite(value), abs(value), 0)


def _error_of_tail(
    draws: Array, logs: Array | None, scrambles: int, value: Array, is_upper: Array
) -> Array:
    """Return the standard error of the weight beyond each quantile."""
    rows = draws.reshape(scrambles, -1)
    weights = jnp.ones_like(rows) if logs is None else jnp.exp(logs).reshape(rows.shape)

    def error(both: tuple[Array, Array]) -> Array:
        is_beyond = jnp.where(both[1], rows > both[0], rows <= both[0])
        totals = jnp.where(is_beyond, weights, 0).sum(axis=1)
        # Even perfect points put a draw at a random place between its neighbours.
        last = weights.ravel()[abs(draws - both[0]).argmin()]
        return jnp.sqrt(scrambles * jnp.maximum(totals.var(ddof=1), last**2 / 6))

    return lax.map(error, (value.ravel(), is_upper.ravel())).reshape(value.shape)


def _quantiles(key: Array, losses: Losses, below: Array, above: Array) -> _Level:
    """A level is met in its smaller tail, the only side that a proposal need reach.

    The error bar turns that of the tail's mass into quantiles (Woodruff, 1952).
    """
    draws, logs, is_spoilt = losses.draws(key)
    (x, weights), n = _sorted(draws, logs), losses.n
    is_upper, goal = above < below, n * jnp.minimum(below, above).astype(x.dtype)

    def from_either_end(terms: Array) -> list[Array]:
        if logs is None:  # XLA's GPU backend would take minutes to fold the sums of ones.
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
    stderr, df = widening * reach / _REACH, None
    if losses.scrambles:  # The tail's mass has the error that the scrambles show.
        error = _error_of_tail(draws, logs, losses.scrambles, value, is_upper)
        stderr *= jnp.where(jnp.minimum(*gaps) == 0, 1, error * _REACH / margin)
        df = losses.scrambles - 1
    value = fail_unless(is_valid & jnp.logical_not(is_spoilt), value)
    found = Estimate(value, stderr, ess, n, df, flags.astype(np.int8), flags)
    is_unseen = ~(in_tail >= _LEAST_IN_TAIL) | (goal + margin > sums[0][-1])
    found = with_doubt(found, is_unseen, Doubt.UNSEEN)

    def is_beyond(y: Array) -> Array:
        return jnp.where(is_upper, y > value, y <= value).astype(x.dtype)

    found = with_doubt(found, n * losses.missed(key, is_beyond) > margin / 4, Doubt.MISSED)
    found = with_doubt(found, is_spoilt, Doubt.SHARED_NORMAL)

    def from_top(totals: Array, end: Array, side: str) -> Array:
        taken = n - jnp.searchsorted(x, end, side)
        return jnp.where(taken > 0, totals[jnp.maximum(taken, 1) - 1], 0)

    low, high = value - _tie_width(value), value + _tie_width(value)
    over, tail = from_top(sums[1], high, "right"), n * above.astype(x.dtype)
    tied_share = jnp.clip((tail - over) / (from_top(sums[1], low, "left") - over), 0, 1)
    hits = jnp.where(over > 0, over * (over / from_top(squares[1], high, "right")), 0)
    return _Level(
        found, widening, jnp.nan_to_num(tied_share), jnp.where(over < tail / 2, hits, np.inf)
    )


def _constant_quantiles(key: Array, losses: Losses, level: Any, hold: Any) -> _Level:
    """All that the draws depend on, closures too, passes through `hold`."""
    trace = jax.make_jaxpr(lambda: _quantiles(key, losses, *level), return_shape=True)
    closed, like = trace()
    opened, arrays = internals.with_tracers_as_arguments(closed)
    results = jax.core.eval_jaxpr(opened.jaxpr, opened.consts, *hold(arrays))
    return jax.tree.unflatten(jax.tree.structure(like), results)


@standard_promotion()
def _quantile(key: Array, losses: Losses, level: Any) -> Estimate:
    refuse = functools.partial(no_gradient, "Quantiles that are estimated by sorting")
    found = _constant_quantiles(key, losses, replicated(level), refuse).estimate
    return with_origin(found, Kind.LEVEL, Runs(key))


@jax.custom_jvp
def _held_once(arrays: Any) -> Any:
    """Stop the first derivative of these arrays, and refuse the second."""
    return arrays


@functools.partial(_held_once.defjvp, symbolic_zeros=True)
def _hold(primals: Any, tangents: Any) -> tuple[Any, Any]:
    what = "The slopes of a shortfall, which depend on its quantile,"
    zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), primals[0])
    return no_gradient(what, primals[0]), zeros


@jax.custom_jvp
def _excess(x: Array, quantile: Array, tied_share: Array) -> Array:
    """Return max(x - quantile, 0). A tie moves the shortfall by the share of it in the tail."""
    return jnp.where(x <= quantile, 0, x - quantile)


@_excess.defjvp
@standard_promotion()
def _differentiate_excess(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, quantile, tied_share = primals
    width = _tie_width(quantile)
    slope = jnp.where(x > quantile + width, 1, jnp.where(x < quantile - width, 0, tied_share))
    return _excess(*primals), slope * tangents[0]


@standard_promotion()
def _shortfall(key: Array, losses: Losses, level: Any) -> Estimate:
    """It is the least value of c + E max(X - c, 0) / (1 - q), which the quantile attains.

    So the error of the quantile has no effect to first order (Rockafellar and Uryasev, 2002).
    """
    below, above = level = replicated(level)
    found = _constant_quantiles(unconsumed(key), losses, level, _held_once)
    quantile = found.estimate.value

    def excess(x: Array) -> Array:
        return _excess(x, quantile, found.tied_share) / above.astype(quantile.dtype)

    beyond = losses.average(key, excess)
    value = jnp.where(jnp.isinf(quantile), quantile, quantile + beyond.value)
    # A sum of infinite losses has no derivative, though each of them may have one.
    value = with_derivative_of(fail_unless(jnp.isfinite(value), beyond.value), value)
    is_exact = quantile >= losses.largest()
    widening = jnp.maximum(found.widening, 1 + _WIDENING / jnp.maximum(found.hits, 1))
    result = dataclasses.replace(
        beyond,
        value=value,
        stderr=beyond.stderr * jnp.where((above < below) | (found.hits < np.inf), widening, 1),
        _is_proportion=found.estimate._is_proportion,
    )
    result = with_doubt(result, (found.hits < _LEAST_IN_TAIL) & ~is_exact, Doubt.UNSEEN)
    result = with_doubt(result, found.estimate._doubt > 0, found.estimate._doubt)  # type: ignore[operator]
    return with_origin(result, Kind.LEVEL, Runs(key))


def _read(
    owner: str,
    key: Array,
    sampler: Any,
    q: ArrayLike,
    n: int,
    proposal: Any,
    method: Sampling,
    mesh: Any,
) -> tuple[Array, Losses, Any]:
    n, key, mesh = as_size("n", n, 2, _MOST_DRAWS), as_key(key), as_mesh(mesh)
    message = f"{owner}: q must be strictly between 0 and 1, got {{}}. Pass a level such as 0.99."
    require(lambda q: (q > 0) & (q < 1), message, as_array("q", q))
    arguments = sampler, proposal, n, as_option("method", method, Sampling), mesh
    key, losses = with_varying_key(key, lambda key: read_losses(key, *arguments))
    return brought_to(mesh, (key, losses, read_level(owner, q)))


def quantile(
    key: Array,
    sampler: Callable[[Array], ArrayLike] | Sampler | Distribution,
    q: ArrayLike,
    n: int,
    proposal: Distribution | None = None,
    *,
    method: Sampling = "plain",
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the least x with P(X <= x) >= q, from n draws.

    All draws are held and sorted, which takes up to 32 bytes each in float32. The estimate has no
    gradient, and asking for one raises. If its tail holds too few draws, it warns.

    Args:
        key: a PRNG key.
        sampler: a function of a key that returns one number, as for `mean`, whose runs it takes.
            Or a distribution of numbers, or a function that can be called as
            `sampler(key, shape=shape)`, which get the draws of `expectation`.
        q: one or several levels, strictly between 0 and 1.
        n: from 2 to 2^27.
        proposal: a distribution to draw from instead, which reaches a rare level with far fewer
            draws. `sampler` must then be a distribution too.
        method: "plain" or "sobol", as for `mean`.
        mesh: share the draws out over these devices, each of which then sorts them all. The result
            is the same.

    Returns:
        An `Estimate` in the shape of q.

    >>> print(montecarlo.quantile(key, stats.expon(), [0.5, 0.9], 10**6).value.round(1))
    [0.7 2.3]
    """
    operands = _read("quantile", key, sampler, q, n, proposal, method, mesh)
    return with_warning(call_compiled(_quantile, *operands))


def shortfall(
    key: Array,
    sampler: Callable[[Array], ArrayLike] | Sampler | Distribution,
    q: ArrayLike,
    n: int,
    proposal: Distribution | None = None,
    *,
    method: Sampling = "plain",
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the expected shortfall: the mean of the largest share 1 - q of the outcomes.

    It takes the draws and the memory of `quantile`. Its first derivative is that of `mean`, and is
    right where the quantile is an atom too. If fewer than 8 draws exceed such an atom, it warns,
    since a larger loss may be too rare to have been seen. An infinite loss in the tail makes it
    infinite, and its derivative NaN.

    Args:
        key: a PRNG key.
        sampler: the losses, in any of the forms that `quantile` takes.
        q: one or several levels, strictly between 0 and 1.
        n: from 2 to 2^27.
        proposal, method, mesh: as for `quantile`.

    Returns:
        An `Estimate` in the shape of q.

    >>> print(f"{montecarlo.shortfall(key, stats.expon(), 0.9, 10**6).value:.1f}")
    3.3
    """
    key, losses, level = _read("shortfall", key, sampler, q, n, proposal, method, mesh)
    return with_warning(losses.watched(call_compiled(_shortfall, key, losses, level), key))
