"""The simple walk, on the integers and on lattices."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arguments import as_dtype, as_size, widened
from .._core.checks import PROBABILITY
from .._core.count import Count
from .._core.fusion import unfused
from .._core.law import law
from .._core.paths import as_steps, running_sum, step_numbers
from .._core.retry import iterate
from .._core.stream import Stream
from .._core.types import Array, ArrayLike, ShapeLike, Sharding
from ..random._binomial import draw_binomial
from ..random._bits import integer_below
from ..random._hypergeometric import POPULATION

_WORD = 32


def _flips(stream: Stream, p: Array) -> Array:
    """Words of 32 bits that are each 1 with probability p.

    Each bit compares a uniform with p, and all 32 read one binary digit of theirs from each
    random word. That ends when every comparison is decided or p has no more digits: at once for
    p = 1/2.
    """

    def compare(t: ArrayLike, state: tuple[Array, Array]) -> tuple[Array, Array]:
        below, undecided = state
        shift = lax.shift_left(np.uint32(1), jnp.asarray(t, np.uint32)).astype(p.dtype) ** 2
        rest = jnp.where(p < 1, p * shift - jnp.floor(p * shift), 1)
        for digits in stream.branch(t, 32).words():
            one = 2 * rest >= 1
            below |= jnp.where(one, undecided & ~digits, 0)
            undecided &= jnp.where(one, digits, ~digits)
            rest = 2 * rest - one
        return below, jnp.where(rest > 0, undecided, 0)

    zero = jnp.zeros(stream.shape, np.uint32)
    return iterate(compare, compare(0, (zero, ~zero)), lambda s: s[1] != 0, 32, start=1)[0]


@law("simple", discrete=True, p=PROBABILITY)
def _simple(stream: Stream, p: Array, *, points: int, dim: int | None) -> Array:
    signs, axes = (part.sequence() for part in stream.split())
    words = _flips(signs.at(step_numbers(-(-points // _WORD), len(stream.shape))), p)
    t = step_numbers(points, len(stream.shape))
    if dim is None:
        # The position is a count of set bits: those of earlier words, and part of one.
        ones = lax.population_count(words)
        words, before = unfused(lambda: (words, lax.cumsum(ones) - ones))
        word, bit = t.ravel() // _WORD, t % _WORD
        ups = before[word] + lax.population_count(words[word] & ((1 << bit) - 1))
        return (2 * ups - t).astype(np.int32)
    t = t[:-1]
    sign = 2 * ((words[t.ravel() // _WORD] >> t % _WORD) & 1).astype(np.int32) - 1
    axis = integer_below(axes.at(t), jnp.asarray(dim, np.uint32))
    moves = unfused(
        lambda: jnp.where(axis[..., None] == jnp.arange(dim, dtype=np.uint32), sign[..., None], 0)
    )
    return running_sum(moves)


def simple(
    key: Array,
    steps: int,
    shape: ShapeLike = (),
    *,
    p: ArrayLike = 0.5,
    dim: int | None = None,
    out_sharding: Sharding = None,
) -> Array:
    """Walks from 0 that step +1 with probability p and else -1: shape (steps + 1, *shape).

    Args:
        steps: below 2^31 - 1.
        p: in [0, 1]; it broadcasts against `shape`. A bad traced p gives a path that is -1
            throughout, its start included.
        dim: walk on the lattice of this dimension, which is appended to the shape. Each step
            picks an axis uniformly, and goes up it with probability p.

    >>> walks.simple(key, 3, p=1.0).tolist()
    [0, 1, 2, 3]
    """
    points, _ = as_steps(steps)
    event = () if dim is None else (as_size("dim", dim, 1),)
    shape, dtype = widened(shape, p=np.shape(p)), as_dtype(int, kinds="integer")
    return _simple(
        key,
        shape,
        dtype,
        out_sharding,
        p,
        time=(points,),
        event=event,
        points=points,
        dim=dim and math.prod(event),
    )


@law("endpoint", loops=True, discrete=True, steps=POPULATION, p=PROBABILITY)
def _endpoint(stream: Stream, steps: Array, p: Array) -> Array:
    integer = as_dtype(int, kinds="integer")
    ups = draw_binomial(stream, Count.of(steps, stream.dtype), p, 1 - p).astype(integer)
    return ups - (steps.astype(integer) - ups)


def endpoint(
    key: Array,
    steps: ArrayLike,
    shape: ShapeLike = (),
    *,
    p: ArrayLike = 0.5,
    out_sharding: Sharding = None,
) -> Array:
    """Where a simple walk is after `steps`: 2 Binomial(steps, p) - steps, in constant time.

    It has the law of the last point of `simple`, not its value.

    Args:
        steps: whole numbers that fit the default integer, and broadcast against `shape`.
        p: in [0, 1]. A bad traced argument gives -1, which is also a valid position.

    >>> int(walks.endpoint(key, 10**9, p=0.0))
    -1000000000
    """
    shape = widened(shape, steps=np.shape(steps), p=np.shape(p))
    return _endpoint(key, shape, as_dtype(int, kinds="integer"), out_sharding, steps, p)
