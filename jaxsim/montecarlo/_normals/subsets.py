"""Subset simulation (Au and Beck, 2001): a rare event as a chain of likely ones.

A *population* of points climbs through rising thresholds. At each *stage* its points move by a
Markov chain that keeps them above the last threshold, and those that pass the next one are copied.
The shares that pass multiply to the probability. A pilot chooses the thresholds and the lengths of
the steps, so that the product is unbiased.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._arguments.keys import unconsumed
from ..._backend.modes import varying_like
from ..._engine.keys import fold_in
from ..._engine.loops import select
from ..._types import Array
from .._gradient.simulation import Simulation
from .._runs import Runs
from .coordinates import Point
from .runs import at_each

#: The share of a pilot's points that pass each threshold, and the most stages that it climbs.
_PASSING, MOST_STAGES = 0.2, 24
#: The pilot makes so many moves at a stage, and tunes its steps until this share is accepted.
PILOT_MOVES, _ACCEPTED = 5, 0.35
#: Each move scales its step by a log-normal factor of this spread, so that no one length need suit.
_JITTER = 0.4
#: Of so many moves, the one of the second number is a leap.
_LEAP_EVERY, _LEAP_AT = 6, 2


class Ladder(NamedTuple):
    """What the pilot has chosen. Only so many stages are in use, and the last ends at the level."""

    stages: Array
    thresholds: Array
    steps: Array
    #: Whether the pilot stopped short of the level, and whether one of its results was NaN.
    is_stuck: Array
    has_failed: Array


class _Chains(NamedTuple):
    points: Point
    results: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Climber:
    """A simulation of one number, with so many normals, and so many points in a population."""

    simulation: Simulation
    arrays: Sequence[Array]
    size: int
    count: int

    def _start(self, key: Array) -> _Chains:
        """The first move replaces all of these."""
        keys = jax.vmap(Runs(key).key_of)(jnp.zeros(self.count, np.uint32))
        results = jnp.zeros(self.count, self.simulation.like.dtype)
        chains = _Chains(Point(jnp.zeros((self.count, self.size)), keys), results)
        return varying_like(chains, key, self.arrays)

    def _moved(
        self, key: Array, number: Array, old: _Chains, floor: Array, step: Array
    ) -> tuple[_Chains, Array, Array]:
        """Make a move above a floor, which is NaN at the first stage, where there is none.

        Each proposal leaves standard normals as they are, so only the floor can reject it.

        Returns:
            The new chains, the share of the steps that was accepted, and whether a result was NaN.
        """
        is_first = jnp.isnan(floor)
        is_leap = (number % _LEAP_EVERY == _LEAP_AT) & ~is_first
        steps = functools.partial(_stepped, jnp.where(is_first, np.inf, step))
        start = unconsumed((key, old.points))
        points = _leapt_or(steps, is_leap, *start) if self.size else steps(*start)
        results = self._results(unconsumed(points))
        is_kept = ~(results <= floor)
        new = select(is_kept, *unconsumed((_Chains(points, results), old)))
        return new, jnp.where(is_leap, _ACCEPTED, is_kept.mean()), jnp.isnan(results).any()

    def _results(self, points: Point) -> Array:
        run = functools.partial(self.simulation.run, self.arrays)
        together = max(self.simulation.block_length(), 16)
        if self.count <= 4 * together:
            return at_each(run, points)[:, 0]
        turns = -(-self.count // together)
        rows = (np.arange(turns * together) % self.count).reshape(turns, together)
        found = lax.map(lambda i: at_each(run, jax.tree.map(lambda x: x[i], points)), rows)
        return found.ravel()[: self.count]

    def _copied(self, key: Array, chains: _Chains, weights: Array) -> _Chains:
        """Resample systematically. If all weights are 0, the population has died, and any serve."""
        ends = jnp.cumsum(weights)
        places = (jnp.arange(self.count) + random.uniform(key)) / self.count * ends[-1]
        places = jnp.minimum(places.astype(ends.dtype), ends[-1] - 1)
        index = jnp.searchsorted(ends, places, "right")
        return jax.tree.map(lambda x: x[index], unconsumed(chains))

    def ladder(self, key: Array, level: Array) -> Ladder:
        """Run the pilot. It stops at the level, or where all its results tie."""

        def stage(now: tuple[Ladder, _Chains, Array, Array, Array]) -> tuple:
            ladder, chains, floor, step, _ = now
            own = fold_in(key, ladder.stages)

            def move(i: Array, now: tuple[_Chains, Array, Array]) -> tuple[_Chains, Array, Array]:
                chains, accepted, is_nan = self._moved(fold_in(own, i), i, now[0], floor, now[1])
                step = jnp.minimum(now[1] * jnp.exp(accepted - _ACCEPTED), 1)
                return chains, step.astype(now[1].dtype), now[2] | is_nan

            first = chains, step, ladder.has_failed
            chains, step, has_failed = lax.fori_loop(0, PILOT_MOVES, move, first)
            threshold = _threshold(chains.results)
            is_last = ~(threshold < level) | (ladder.stages == MOST_STAGES - 1) | has_failed
            ladder = Ladder(
                ladder.stages + 1,
                ladder.thresholds.at[ladder.stages].set(jnp.where(is_last, level, threshold)),
                ladder.steps.at[ladder.stages].set(step),
                ~(chains.results > level).any(),
                has_failed,
            )
            passes = (chains.results > threshold).astype(np.int32)
            return (
                ladder,
                self._copied(fold_in(own, PILOT_MOVES), chains, passes),
                threshold,
                step,
                is_last,
            )

        no, thresholds = jnp.zeros((), bool), jnp.zeros(MOST_STAGES, level.dtype)
        ladder = Ladder(jnp.zeros((), np.int32), thresholds, jnp.ones(MOST_STAGES), no, no)
        first = ladder, self._start(key), jnp.full_like(level, np.nan), ladder.steps[0], no
        return lax.while_loop(lambda now: ~now[-1], stage, varying_like(first, key, self.arrays))[0]

    def probability(self, key: Array, ladder: Ladder, moves: Array) -> Array:
        """Return the estimate of one population, which makes so many moves at each stage.

        Every point that a chain visits counts (Dau and Chopin, 2022). To store no more than one,
        it keeps one of those that passed, at random, and that is copied by their number.
        """

        def stage(j: Array, now: tuple[_Chains, Array]) -> tuple[_Chains, Array]:
            own, floor = fold_in(key, j), jnp.where(j > 0, ladder.thresholds[j - 1], np.nan)

            def move(i: Array, now: tuple[_Chains, _Chains, Array, Array]) -> tuple:
                moving, keeping = random.split(fold_in(own, i + 1))
                chains, _, is_nan = self._moved(moving, i, now[0], floor, ladder.steps[j])
                passes = chains.results > ladder.thresholds[j]
                hits = now[2] + passes
                is_kept = passes & (random.uniform(keeping, self.count) * hits < 1)
                return (
                    chains,
                    select(is_kept, *unconsumed((chains, now[1]))),
                    hits,
                    jnp.where(is_nan, np.nan, now[3]),
                )

            none = varying_like(jnp.zeros(self.count, np.int32), now)
            start = now[0], now[0], none, now[1]
            _, kept, hits, product = lax.fori_loop(0, moves, move, start)
            share = (hits.sum() / moves / self.count).astype(product.dtype)
            return self._copied(fold_in(own, 0), kept, hits), product * share

        first = self._start(key), varying_like(jnp.ones(()), key, self.arrays)
        return lax.fori_loop(0, ladder.stages, stage, first)[1]


def _leapt_or(steps: Callable, is_leap: Array, key: Array, old: Point) -> Point:
    """Keys cross the branch as data, since `debug_key_reuse` refuses a mapped `cond` of keys."""
    wrap = functools.partial(jax.random.wrap_key_data, impl=jax.random.key_impl(key))
    own, keys = map(jax.random.key_data, (key, old.key))

    def proposed(propose: Callable) -> tuple[Array, Array]:
        new = propose(wrap(own), Point(old.normals, wrap(keys)))
        return new.normals, jax.random.key_data(new.key)

    normals, new_keys = lax.cond(is_leap, lambda: proposed(_leapt), lambda: proposed(steps))
    return Point(normals, wrap(new_keys))


def _stepped(step: Array, key: Array, old: Point) -> Point:
    """Propose sqrt(1 - s^2) z + s e, and with the chance s^2 a new key for the other draws."""
    keys, count = random.split(key, 4), len(old.normals)
    s = jnp.minimum(step * jnp.exp(_JITTER * random.normal(keys[0], count)), 1)
    noise = random.normal(keys[1], old.normals.shape)
    fresh = Runs(keys[2]).first_keys(count)
    z = jnp.sqrt(1 - s * s)[:, None] * old.normals + s[:, None] * noise
    return Point(z, select(random.bernoulli(keys[3], s * s), fresh, old.key))


def _leapt(key: Array, old: Point) -> Point:
    """Propose to swap the largest normal with another, or to shift, reverse or negate them all.

    Steps cannot cross from one way to fail to another. Without leaps, a way that is rare at a low
    threshold would be lost there, however much it matters at the level.
    """
    keys, z = random.split(key, 3), old.normals
    (count, size), places = z.shape, lax.broadcasted_iota(np.int32, z.shape, 1)
    other = random.randint(keys[0], (count, 1), 0, size, np.int32)
    largest = abs(z).argmax(axis=1, keepdims=True).astype(np.int32)
    swapped = jnp.where(places == largest, other, jnp.where(places == other, largest, places))
    kind, signs = random.randint(keys[1], (count, 1), 0, 5), random.rademacher(keys[2], (count, 1))
    order = jnp.select(
        [kind < 2, kind == 2, kind == 3],
        [swapped, (places + other) % size, size - 1 - places],
        places,
    )
    moved = jnp.take_along_axis(z, order, 1, mode="promise_in_bounds")
    return Point(moved * jnp.where(kind == 4, -1, signs), old.key)


def _threshold(results: Array) -> Array:
    """Return one that some results pass and some do not, or NaN if they all tie."""
    ordered = jnp.sort(results)
    wanted, top = ordered[int((1 - _PASSING) * (len(results) - 1))], ordered[-1]
    below_top = jnp.where(ordered < top, ordered, -np.inf).max()
    return jnp.where(ordered[0] < top, jnp.minimum(wanted, below_top), np.nan)
