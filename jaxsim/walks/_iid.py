"""Walks with any independent increments."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.keys import as_key
from .._arguments.shapes import check_size, widened
from .._bits.stream import threefry_key
from .._distribution.base import Distribution
from .._distribution.convert import as_sampler, batch_shape
from .._engine.paths import as_steps, sums_from_zero
from .._engine.user_functions import compiled, draw_from, summable
from .._types import Array, Sampler, Shape, ShapeLike, Sharding


def _walk(key: Array, increment: Sampler, *, points: int, shape: Shape) -> Array:
    draw = functools.partial(draw_from, increment, threefry_key(key), shape=shape)
    terms, failed = jax.vmap(draw)(jnp.arange(points - 1, dtype=np.uint32))
    path = sums_from_zero(summable(terms), failed)
    return path.astype(terms.dtype) if jnp.issubdtype(terms.dtype, jnp.inexact) else path


def iid(
    key: Array,
    increment: Sampler | Distribution,
    steps: int,
    shape: ShapeLike = (),
    *,
    out_sharding: Sharding = None,
) -> Array:
    """Draw walks from 0 with independent increments.

    Float sums are compensated, so they do not drift; an integer sum that overflows, or meets a
    failed count, is -1 from there on.

    Args:
        key: a PRNG key.
        increment: a distribution; or a sampler, which is called as `increment(key, shape=shape)`
            with a key for each step.
        steps: the number of steps.
        shape: the shape of the batch of paths.
        out_sharding: where the draws live, on several devices.

    Returns:
        Positions of shape `(steps + 1, *shape)`, in the type of the increments.

    >>> flight = walks.iid(key, random.cauchy, 4)
    >>> print(flight)
    [ 0.   10.56  6.7   7.21  8.22]
    """
    points, _ = as_steps(steps)
    shape = widened(shape, increment=batch_shape(increment))
    check_size((points, *shape))
    arguments = as_key(key), as_sampler("increment", increment)
    return compiled(_walk, out_sharding, (points, *shape), *arguments, points=points, shape=shape)
