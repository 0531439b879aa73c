"""Stepping through time: the one loop behind chains and walks, and running sums."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arguments import as_size
from .checks import spoil
from .elementary import compensated_add
from .sharding import varying_like
from .types import Array, PyTree

MOST_TIME_STEPS = 2**31 - 2


def as_steps(steps: Any, thin: Any = 1) -> tuple[int, int]:
    """The number of points in a path, the start included, and the thinning."""
    thin = as_size("thin", thin, 1, MOST_TIME_STEPS)
    return as_size("steps", steps, 0, MOST_TIME_STEPS) // thin + 1, thin


def unfold(
    step: Callable[[Array, Any], PyTree],
    state: PyTree,
    points: int,
    *,
    thin: int = 1,
    record: Callable[[Any], PyTree] = lambda state: state,
    like: PyTree = (),
) -> PyTree:
    """Record the start and every thin-th state of state = step(t, state), for t = 0, 1, ...

    `like` holds whatever `step` reads besides the state, for the types under shard_map.
    """

    def advance(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
        row, state, path = carry
        if thin == 1:
            state = step(row, state)
        else:
            state = lax.fori_loop(
                0, thin, lambda k, x: step(row * thin + k.astype(row.dtype), x), state
            )

        def store(path: Array, x: Array) -> Array:
            return lax.dynamic_update_index_in_dim(path, x, row + 1, 0)

        return (row + 1, state, jax.tree.map(store, path, record(state))), None

    state = varying_like(state, like)
    path = jax.tree.map(lambda x: lax.broadcast(x, (points,)), record(state))
    if points == 1:
        return path
    return lax.scan(advance, (np.uint32(0), state, path), length=points - 1)[0][2]


class Sum(NamedTuple):
    """A running sum that does not drift if it is a float, and notices overflow if it is not."""

    total: Array
    error: Array

    @staticmethod
    def zero(like: Array) -> "Sum":
        return Sum(jnp.zeros_like(like), jnp.zeros_like(like))

    def plus(self, term: Array) -> "Sum":
        if jnp.issubdtype(term.dtype, jnp.inexact):
            return Sum(*compensated_add(self.total, self.error, term))
        total = self.total + term
        return Sum(total, self.error | ((total < self.total) != (term < 0)).astype(term.dtype))

    @property
    def value(self) -> Array:
        if jnp.issubdtype(self.total.dtype, jnp.inexact):
            return self.total
        return spoil(self.error == 0, self.total)


def running_sum(terms: Array) -> Array:
    """0 and the sums of the first 1, 2, ... terms, in order, so that more terms change none."""
    zero = Sum.zero(jnp.zeros_like(terms, shape=terms.shape[1:]))

    def add(t: Array, total: Sum) -> Sum:
        return total.plus(lax.dynamic_index_in_dim(terms, t, keepdims=False))

    return unfold(add, zero, len(terms) + 1, record=lambda total: total.value, like=terms)
