"""Stepping through time: the one loop behind chains and walks, and running sums."""

import functools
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
    step: Callable[..., PyTree],
    state: PyTree,
    points: int,
    *,
    thin: int = 1,
    record: Callable[[Any], PyTree] = lambda state: state,
    like: PyTree = (),
    ahead: tuple[Callable[[Array], PyTree], int] | None = None,
) -> PyTree:
    """Record the start and every thin-th state of state = step(t, state), for t = 0, 1, ...

    Args:
        like: whatever `step` reads besides the state, for the types under shard_map.
        ahead: (prepare, length). Then prepare(t) runs before each block of `length` steps, and
            its result is a third argument of `step`.
    """

    def run(carry: tuple[Any, ...], length: int) -> tuple[Any, ...]:
        prepared = [ahead[0](carry[0])] if ahead else []

        def advance(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            t, state, path = carry
            state = step(t, state, *prepared)
            # A state that is not kept is overwritten by the next.
            store = functools.partial(lax.dynamic_update_index_in_dim, index=t // thin + 1, axis=0)
            return (t + 1, state, jax.tree.map(store, path, record(state))), None

        return lax.scan(advance, carry, length=length)[0] if length else carry

    state, steps = varying_like(state, like), (points - 1) * thin
    path = jax.tree.map(lambda x: lax.broadcast(x, (points,)), record(state))
    carry: tuple[Any, ...] = (jnp.zeros((), np.uint32), state, path)
    if ahead and steps >= ahead[1]:
        carry = lax.fori_loop(0, steps // ahead[1], lambda _, carry: run(carry, ahead[1]), carry)
        steps %= ahead[1]
    return run(carry, steps)[2]


def step_numbers(count: int, ndim: int) -> Array:
    """0, 1, ..., count - 1 along an axis that comes before `ndim` others."""
    return lax.broadcasted_iota(np.uint32, (count, *[1] * ndim), 0)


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
