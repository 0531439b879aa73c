"""The simple walk, on the integers and on lattices."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms import by_normals, scores
from .._algorithms.binomial import draw_binomial
from .._algorithms.integers import integer_below
from .._arguments.arrays import shape_of
from .._arguments.domains import POPULATION, PROBABILITY
from .._arguments.dtypes import as_dtype
from .._arguments.shapes import as_size, widened
from .._backend.workarounds import materialize
from .._bits.stream import Stream
from .._engine.count import ExactCount
from .._engine.job import Trait
from .._engine.loops import iterate
from .._engine.marks import Inverted, Score
from .._engine.paths import as_steps, step_numbers, sums_from_zero
from .._engine.sampler import kernel_sampler
from .._special.counts import binomial_at
from .._types import Array, ArrayLike, Numbers, ShapeLike, Sharding

_WORD = 32


class _Comparisons(NamedTuple):
    below: Array
    undecided: Array


def _flips(stream: Stream, p: Array) -> Array:
    """Words of 32 bits that are each 1 with probability p.

    Each bit compares a uniform with p, and all 32 read one binary digit of theirs from each
    random word. That ends when every comparison is decided or p has no more digits: at once for
    p = 1/2.
    """

    branch = stream.branches(32)

    def compare(t: Numbers, state: _Comparisons) -> _Comparisons:
        below, undecided = state
        shift = lax.shift_left(np.uint32(1), jnp.asarray(t, np.uint32)).astype(p.dtype) ** 2
        rest = jnp.where(p < 1, p * shift - jnp.floor(p * shift), 1)
        for digits in branch(t).words():
            one = 2 * rest >= 1
            below |= jnp.where(one, undecided & ~digits, 0)
            undecided &= jnp.where(one, digits, ~digits)
            rest = 2 * rest - one
        return _Comparisons(below, jnp.where(rest > 0, undecided, 0))

    zero = jnp.zeros(stream.shape, np.uint32)
    first = compare(0, _Comparisons(zero, ~zero))
    return iterate(compare, first, lambda s: s.undecided != 0, 32, start=1).below


def _score_of_end(x: Array, steps: Numbers, p: Array) -> Score:
    steps = jnp.asarray(steps).astype(p.dtype)
    score = scores.of_trials(lax.stop_gradient((x + steps) / 2), steps, p)
    return score._replace(deviation=x - steps * (2 * p - 1))


def _score(x: Array, p: Array, *, points: int, dim: int | None) -> Score:
    times = step_numbers(points, x.ndim - 1).astype(p.dtype)
    end, drift = (x[-1].sum(axis=-1), (2 * p[..., None] - 1) / dim) if dim else (x[-1], 2 * p - 1)
    return _score_of_end(end, points - 1, p)._replace(deviation=x - times * drift)


def _inverse(z: Array, p: Array, *, points: int, dim: int | None) -> Inverted:
    """On a lattice, a step's first normal gives its sign and its last one its axis."""
    ups, smooth = by_normals.coin(z[:-1] if dim is None else z[:-1, ..., 0], p)
    moves = 2 * ups.astype(np.int32) - 1
    if dim is None:
        return Inverted(sums_from_zero(moves), sums_from_zero(2 * smooth - 1))
    axis = by_normals.index(z[:-1, ..., -1], jnp.ones(dim))
    return Inverted(
        sums_from_zero(jnp.where(axis[..., None] == jnp.arange(dim), moves[..., None], 0))
    )


@kernel_sampler("simple", traits=Trait.DISCRETE, score=_score, inverse=_inverse, p=PROBABILITY)
def _simple(stream: Stream, p: Array, *, points: int, dim: int | None) -> Array:
    signs, axes = (part.sequence() for part in stream.split())
    words = _flips(signs.at(step_numbers(-(-points // _WORD), len(stream.shape))), p)
    t = step_numbers(points, len(stream.shape))
    if dim is None:
        # The position is a count of set bits: those of earlier words, and part of one.
        ones = lax.population_count(words)
        words, before = materialize(lambda: (words, lax.cumsum(ones) - ones))
        word, bit = t.ravel() // _WORD, t % _WORD
        ups = before[word] + lax.population_count(words[word] & ((1 << bit) - 1))
        return (2 * ups - t).astype(np.int32)
    t = t[:-1]
    sign = 2 * ((words[t.ravel() // _WORD] >> t % _WORD) & 1).astype(np.int32) - 1
    axis = integer_below(axes.at(t), jnp.asarray(dim, np.uint32))
    moves = materialize(
        lambda: jnp.where(axis[..., None] == jnp.arange(dim, dtype=np.uint32), sign[..., None], 0)
    )
    return sums_from_zero(moves)


def simple(
    key: Array,
    steps: int,
    shape: ShapeLike = (),
    *,
    p: ArrayLike = 0.5,
    dim: int | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Draw walks from 0 that step +1 with probability p, and otherwise -1.

    Args:
        key: a PRNG key.
        steps: below 2^31 - 1.
        shape: the shape of the batch of paths.
        p: in [0, 1]; it broadcasts against `shape`. A bad traced p gives a path that is -1
            throughout, its start included.
        dim: walk on the lattice of this dimension, which is appended to the shape. Each step picks
            an axis uniformly, and goes up it with probability p.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `(steps + 1, *shape)`, followed by `dim` if that is given.

    >>> print(walks.simple(key, 8))
    [0 1 0 1 2 1 2 3 4]
    """
    points, _ = as_steps(steps)
    event = () if dim is None else (as_size("dim", dim, 1),)
    shape = widened(shape, p=shape_of("p", p))
    dtype = as_dtype(int, kinds="integer")
    return _simple(
        key,
        p,
        shape=shape,
        dtype=dtype,
        out_sharding=out_sharding,
        leading=(points,),
        event=event,
        points=points,
        dim=dim and math.prod(event),
    )


def _inverse_of_end(z: Array, steps: Array, p: Array) -> Inverted:
    count, smooth = binomial_at(z, steps, p, jnp.zeros((), np.int32))
    ups, steps = (x.astype(as_dtype(int, kinds="integer")) for x in (count, steps))
    return Inverted(ups - (steps - ups), 2 * smooth - steps)


@kernel_sampler(
    "endpoint",
    traits=Trait.LOOPS | Trait.DISCRETE,
    score=_score_of_end,
    inverse=_inverse_of_end,
    steps=POPULATION,
    p=PROBABILITY,
)
def _endpoint(stream: Stream, steps: Array, p: Array) -> Array:
    integer = as_dtype(int, kinds="integer")
    ups = draw_binomial(stream, ExactCount.of(steps, stream.dtype), p, 1 - p).astype(integer)
    return ups - (steps.astype(integer) - ups)


def endpoint(
    key: Array,
    steps: ArrayLike,
    shape: ShapeLike = (),
    *,
    p: ArrayLike = 0.5,
    out_sharding: Sharding = None,
) -> Array:
    """Draw the end of a simple walk, 2 Binomial(steps, p) - steps, in constant time.

    It has the distribution of the last point of `simple`, not its value.

    Args:
        key: a PRNG key.
        steps: whole numbers that fit the default integer, and broadcast against `shape`.
        shape: the shape of the batch of paths.
        p: in [0, 1]. A bad traced argument gives -1, which is also a valid position.
        out_sharding: where the draws live, on several devices.

    Returns:
        Integers of shape `shape`.

    >>> ends = walks.endpoint(key, 10_000, (4,))
    >>> print(ends)
    [ 38  80 -40  32]
    """
    shape = widened(shape, steps=shape_of("steps", steps), p=shape_of("p", p))
    return _endpoint(
        key, steps, p, shape=shape, dtype=as_dtype(int, kinds="integer"), out_sharding=out_sharding
    )
