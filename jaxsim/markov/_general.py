"""A Markov chain on any state space, given by the user's step function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._arguments.arrays import as_items
from .._arguments.options import as_function
from .._arguments.shapes import as_shape
from .._backend.modes import per_element
from .._bits.stream import Stream
from .._engine.job import Trait
from .._engine.paths import as_steps, unfold
from .._engine.sampler import kernel_sampler
from .._types import Array, PyTree, ShapeLike, Sharding


@kernel_sampler("simulate", traits=Trait.CLOSURE)
def _simulate(
    stream: Stream,
    step: Callable[[Array, PyTree], PyTree],
    start: PyTree,
    *,
    points: int,
    thin: int,
) -> PyTree:
    steps, move = stream.sequence(), jax.jit(per_element(step, len(stream.shape)))
    state = jax.tree.map(lambda x: lax.broadcast(x, stream.shape), start)
    after = jax.eval_shape(move, steps.at(0).keys(), state)
    shapes = [jax.tree.map(lambda x: x.shape[len(stream.shape) :], x) for x in (state, after)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"step must return a state like the one it is given, but turned shapes {shapes[0]} "
            f"into {shapes[1]}. Pass as start the state of one path."
        )
    # One component may widen another a step later, so go on until the types settle.
    while True:
        wider = jax.tree.map(lambda x, y: x.astype(jnp.result_type(x, y)), state, after)
        is_settled = jax.tree.all(jax.tree.map(lambda x, y: x.dtype == y.dtype, state, wider))
        state, after = wider, jax.eval_shape(move, steps.at(0).keys(), wider)
        if is_settled:
            break

    def advance(t: Array, state: PyTree) -> PyTree:
        return jax.tree.map(
            lambda new, old: new.astype(old.dtype), move(steps.at(t).keys(), state), state
        )

    return unfold(advance, state, points, thin=thin, like=stream)


def _as_state(x: Any) -> Array:
    """A Python number keeps its weak type, so that the step decides its precision."""
    items = as_items("start", x)
    return jnp.asarray(x if isinstance(x, int | float | complex) else items)


def simulate(
    key: Array,
    step: Callable[[Array, PyTree], PyTree],
    start: PyTree,
    steps: int,
    shape: ShapeLike = (),
    *,
    thin: int = 1,
    out_sharding: Sharding = None,
) -> PyTree:
    """Draw paths of state = step(key, state), on any state space.

    Gradients flow through whatever `step` lets them.

    Args:
        key: a PRNG key.
        step: moves one path, with a fresh key each time.
        start: the state of one path, any pytree of arrays. For a start for each path, map this
            function over keys and starts with `jax.vmap`.
        steps: the number of steps.
        shape: the shape of the batch of paths.
        thin: keep every thin-th state. The others are never stored.
        out_sharding: where the draws live, on several devices.

    Returns:
        A pytree like `start`, whose leaves have shape `(steps // thin + 1, *shape, ...)`.

    >>> autoregression = lambda key, x: 0.9 * x + random.normal(key)
    >>> print(markov.simulate(key, autoregression, 0.0, 4))
    [ 0.   -0.42 -1.76 -0.99 -0.39]
    """
    points, thin = as_steps(steps, thin)
    shared = [as_function("step", step), jax.tree.map(_as_state, start)]
    return _simulate(
        key,
        shape=as_shape(shape),
        out_sharding=out_sharding,
        shared=shared,
        leading=(points,),
        cast=False,
        points=points,
        thin=thin,
    )
