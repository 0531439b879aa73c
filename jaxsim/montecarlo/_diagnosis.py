"""Telling whether an error bar can be trusted, from the largest terms behind it.

The terms are dealt out to lanes, and each lane keeps its largest distance from the mean. That takes
constant memory, and the top lanes are nearly the top terms.
"""

import enum
import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import is_traced, on_host
from .._backend import internals
from .._backend.modes import size_bound
from .._backend.workarounds import largest_size
from .._types import Array, PyTree
from ._warnings import ErrorBarWarning, GradientWarning

_LANES = 256
#: More results than this share one diagnosis, that of the largest of them in each term.
_MOST_RESULTS = 16
#: The power of the tail is fitted to this many of the largest terms (Hill, 1975).
_TAIL_TERMS = 64
#: From this many terms on, the diagnosis no longer depends on their number.
ENOUGH_TERMS = 16 * _TAIL_TERMS
#: Fewer terms than this have no tail to speak of.
_LEAST_TERMS = 200
#: The variance is infinite from a shape of 0.5 on. A finite sample from a log-normal looks nearly
#: as heavy, so the limit is higher, and the largest term must also hold this share of the squares.
_HEAVY_SHAPE, _HEAVY_SHARE = 0.6, 0.1
#: If most terms are 0, as for a rare loss, the others span a large ratio whatever their tail. So
#: their excesses must look heavy too. An exponential tail has the shape 0.
_HEAVY_EXCESSES = 0.3
#: One term dominates, whatever the tail, if it holds this share of the squares.
_DOMINANT_SHARE = 0.6


class Doubt(enum.IntEnum):
    NONE = 0
    DOMINATED = 1
    HEAVY = 2
    MISSED = 3
    UNSEEN = 4
    DISCORDANT = 5
    #: Those of a gradient. The survey has warned of the first, and from NOT_FINITE on it is NaN.
    LEFT_OUT = 6
    DISAGREES = 7
    NOT_FINITE = 8
    MOVING_EDGE = 9
    NO_DENSITY = 10
    FIXED_KEY = 11
    SHARED_ELEMENT = 12
    SHARED_KEY = 13
    #: Draws that were given their own normals share a key. The estimate is NaN.
    SHARED_NORMAL = 14
    #: `probability` found no way to its level, or too few.
    STUCK = 15
    SCATTERED = 16


_MESSAGES = {
    Doubt.DOMINATED: "a few terms dominate it. Raise n, or draw from a proposal that puts more "
    "draws where f times the density is large",
    Doubt.HEAVY: "its largest terms suggest an infinite variance. Draw from a proposal with "
    "heavier tails, or estimate a bounded quantity such as a quantile",
    Doubt.MISSED: "the proposal never draws from a part of the distribution where f is not 0. "
    "Pass a proposal whose support covers it",
    Doubt.UNSEEN: "too few draws fell in the rare region that its value depends on. Raise n, or "
    "draw from a proposal that reaches there",
    Doubt.STUCK: "the runs stopped rising before they reached the level. Return a number that "
    "grows as the event comes nearer, and not an indicator. If it is one already, the probability "
    "may be 0 or under 1e-15",
    Doubt.SCATTERED: "its populations disagree too much for an interval. Raise n",
    Doubt.DISCORDANT: "the estimates that were pooled disagree by far more than their error bars. "
    "Pool only estimates of one simulation, with the same parameters",
}
DOUBTS_OF_GRADIENTS = {
    Doubt.DISAGREES: "it disagrees with finite differences of the simulation. Look for a custom "
    "derivative that is not the true one, or for a jump that jaxsim cannot see. If that is meant, "
    "pass check=False",
    Doubt.NOT_FINITE: "the results are finite, but a slope is not. That is so for a root, a power "
    "or a logarithm at 0, even in the branch that jnp.where does not take. Keep the operand off 0",
    Doubt.MOVING_EDGE: "the parameters move a point where a density jumps, such as an end of a "
    "support, or they move a probability off 0 or 1. No run shows what lies beyond. Keep the "
    "probability inside its range, or draw with a support that stays where it is",
    Doubt.NO_DENSITY: "a draw that must be scored has no finite log density, as if it has "
    "underflowed or has passed a function that is not monotone. Draw the value from a distribution "
    "of jaxsim.stats, or in float64",
    Doubt.FIXED_KEY: "a draw whose probability moves has the same key in several runs. Derive its "
    "key from the one that the simulation is given",
    Doubt.SHARED_ELEMENT: "one element of a draw is read twice, and is scored as if it were two. "
    "Compare the whole array once and index the booleans, or draw them with random.bernoulli",
    Doubt.SHARED_KEY: "two draws take their bits from one key, or one key serves several turns of "
    "a loop or members of a vmap. They are then dependent, and the estimate would be wrong. Give "
    "each draw a key of its own, by random.split or random.fold_in, or draw once and index it",
}


class Peaks(NamedTuple):
    """For each lane, along the first axis, the log of its largest distance from the mean."""

    logs: Array

    @staticmethod
    def of(deviations: Array, log_unit: Array, number: Array) -> "Peaks":
        """For the block of this number, whose deviations are given in some unit."""
        length, *shape = deviations.shape
        lanes = min(length, _LANES)
        rows = _padded(deviations, lanes, 0).reshape(-(-length // lanes), lanes, *shape)
        logs = jnp.log(largest_size(rows)) + log_unit
        if size_bound(math.prod(shape)) > _MOST_RESULTS:
            logs = logs.reshape(lanes, -1).max(axis=1)
        logs = _padded(logs, _LANES, -np.inf)
        return Peaks(jnp.roll(logs, number * length % _LANES, 0) if length < _LANES else logs)

    def pooled(self) -> "Peaks":
        """Pool along a further first axis."""
        return Peaks(self.logs.max(axis=0))

    def count_above(self, distance: Array) -> Array:
        """Return how many lanes have seen a term so far from the mean."""
        logs = lax.expand_dims(self.logs, range(self.logs.ndim, distance.ndim + 1))
        return (logs >= jnp.log(distance)).sum(axis=0)

    def doubt(self, n: int) -> Array:
        if n < _LEAST_TERMS:
            return jnp.zeros(self.logs.shape[1:], np.int8)
        logs = jnp.moveaxis(self.logs, 0, -1)
        top, _ = lax.top_k(logs, min(_TAIL_TERMS, n // 16) + 1)
        share = 1 / jnp.exp(2 * (logs - top[..., :1])).sum(axis=-1)
        shape = (top[..., :-1] - top[..., -1:]).mean(axis=-1)
        is_heavy = (shape > _HEAVY_SHAPE) & (share > _HEAVY_SHARE)
        is_heavy &= _shape_of_excesses(top) > _HEAVY_EXCESSES
        doubt = jnp.where(share > _DOMINANT_SHARE, Doubt.DOMINATED, is_heavy * Doubt.HEAVY)
        return doubt.astype(np.int8)


def _padded(x: Array, multiple: int, value: float) -> Array:
    return jnp.pad(x, [(0, -len(x) % multiple), *[(0, 0)] * (x.ndim - 1)], constant_values=value)


def _shape_of_excesses(logs: Array) -> Array:
    """Fit a generalised Pareto tail, by weighted moments, to the terms above the last of these."""
    sizes = jnp.exp(logs - logs[..., :1])
    excesses = sizes - sizes[..., -1:]
    count = (excesses > 1e-3 * sizes).sum(axis=-1, keepdims=True).astype(logs.dtype)
    share_above = (lax.broadcasted_iota(logs.dtype, logs.shape, logs.ndim - 1) + 0.35) / count
    total, weighted = excesses.sum(axis=-1), (excesses * share_above).sum(axis=-1)
    return 2 - total / (total - 2 * weighted)


def worst_doubt(estimates: PyTree) -> Doubt:
    """Return the worst doubt of some estimates, as far as they are concrete."""
    each = jax.tree.leaves(estimates, is_leaf=lambda x: hasattr(x, "_doubt"))
    doubts = [internals.concrete_value(x._doubt) for x in each]
    known = (on_host(x).max(initial=0) for x in doubts if x is not None and not is_traced(x))
    return Doubt(max(known, default=0))


def with_warning(estimates: PyTree) -> PyTree:
    """Warn of the worst doubt of concrete estimates, at the caller of the public function."""
    worst = worst_doubt(estimates)
    if worst is Doubt.SHARED_NORMAL:
        raise ValueError(
            "Two draws of the simulation take their bits from one key, or a draw has the same key "
            "in several runs. This method would take them for independent. Give each draw a key of "
            "its own, or draw once and index the result, or take a plain mean."
        )
    if worst in _MESSAGES:
        message = f"The error bar of this estimate cannot be trusted: {_MESSAGES[worst]}."
        warnings.warn(message, ErrorBarWarning, stacklevel=3)
    elif worst in DOUBTS_OF_GRADIENTS:
        state = "is NaN" if worst >= Doubt.NOT_FINITE else "cannot be trusted"
        message = f"The gradient {state}: {DOUBTS_OF_GRADIENTS[worst]}."
        warnings.warn(message, GradientWarning, stacklevel=3)
    return estimates
