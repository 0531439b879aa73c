"""Stepping through time: the one loop behind chains and walks, and running sums."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.failures import fail_unless, flagged
from .._arguments.shapes import as_size
from .._backend.modes import varying_like
from .._backend.target import target
from .._backend.workarounds import rounded
from .._math.exact import compensated_add, two_sum
from .._types import Array, Numbers, PyTree
from . import marks

MOST_TIME_STEPS = 2**31 - 2
#: Prepared steps are short, so on an accelerator this many share one turn of the loop, and
#: no more are prepared at a time.
_GROUP = 8


def as_steps(steps: Any, thin: Any = 1) -> tuple[int, int]:
    """The number of points in a path, the start included, and the thinning."""
    thin = as_size("thin", thin, 1, MOST_TIME_STEPS)
    return as_size("steps", steps, 0, MOST_TIME_STEPS) // thin + 1, thin


class _Progress(NamedTuple):
    t: Array
    state: PyTree
    path: PyTree


def unfold(
    step: Callable[..., PyTree],
    state: PyTree,
    points: int,
    *,
    thin: int = 1,
    record: Callable[[Any], PyTree] = lambda state: state,
    like: PyTree = (),
    ahead: tuple[Callable[[Array, int], PyTree], int] | None = None,
) -> PyTree:
    """Record the start and every thin-th state of state = step(t, state), for t = 0, 1, ...

    Args:
        like: whatever `step` reads besides the state, for the types under shard_map.
        ahead: (prepare, most). Then prepare(t, length) runs before each block of steps, and its
            result is a third argument of `step`. The length is a power of two, as `most` is.
    """

    def run(block: int, group: int) -> PyTree:
        def advance(count: int, prepared: Any, carry: _Progress) -> _Progress:
            t, state, path = carry
            rows = []
            for k in range(count):
                state = step(t + k, state, *prepared)
                rows.append(record(state))

            def store(path: Array, *rows: Array) -> Array:
                # A state that is not kept is overwritten by a later one.
                kept = jnp.stack(rows if thin == 1 else rows[-1:])
                return lax.dynamic_update_slice_in_dim(path, kept, t // thin + 1, 0)

            return _Progress(t + count, state, jax.tree.map(store, path, *rows))

        def through(length: int, carry: _Progress) -> _Progress:
            prepared = [ahead[0](carry.t, block)] if ahead else []
            carry = _repeat(functools.partial(advance, group, prepared), length // group, carry)
            return _repeat(functools.partial(advance, 1, prepared), length % group, carry)

        path = jax.tree.map(lambda x: lax.broadcast(x, (points,)), record(state))
        carry = _Progress(jnp.zeros((), np.uint32), state, path)
        carry = _repeat(functools.partial(through, block), steps // block, carry)
        return (through(steps % block, carry) if steps % block else carry).path

    state, steps = varying_like(state, like), (points - 1) * thin
    if not ahead:
        return run(steps + 1, 1)
    short = min(ahead[1], _GROUP)
    group = math.gcd(thin if thin > 1 else 0, short)
    return run(short, group) if target().accelerator else run(ahead[1], 1)


def _repeat(function: Callable[[Any], PyTree], count: int, x: PyTree) -> PyTree:
    return lax.fori_loop(0, count, lambda _, x: function(x), x) if count else x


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

    def plus(self, term: Array, failed: Numbers = False) -> "Sum":
        """Add a term. Once a term has failed, so has the sum."""
        if jnp.issubdtype(term.dtype, jnp.inexact):
            term = term if failed is False else fail_unless(~failed, term)
            return Sum(*compensated_add(self.total, self.error, term))
        total = self.total + term
        fails = ((total < self.total) != (term < 0)) | failed
        return Sum(total, self.error | fails.astype(term.dtype))

    def running(self, terms: Array, failed: Numbers = False) -> "Sum":
        """Return the sum after each of these terms, along their first axis, with no loop.

        Floats are summed twice: roughly, and then what each step of the rough sums has missed.
        """
        is_float = jnp.issubdtype(terms.dtype, jnp.inexact)
        terms = fail_unless(~failed, terms) if is_float and failed is not False else terms
        rough = self.total[None] + lax.cumsum(terms)
        before = jnp.concatenate([self.total[None], rough])[:-1]
        if not is_float:
            fails = ((rough < before) != (terms < 0)) | failed
            return Sum(rough, self.error[None] | lax.cummax(fails.astype(terms.dtype)))
        exact, lost = two_sum(before, terms)
        missed = lax.stop_gradient(rounded(exact - rough) + lost)
        missed = lax.cumsum(jnp.where(jnp.isfinite(exact - rough), missed, 0))
        return Sum(*compensated_add(rough, self.error[None], missed))

    @property
    def value(self) -> Array:
        if jnp.issubdtype(self.total.dtype, jnp.inexact):
            return self.total
        return flagged(fail_unless(self.error == 0, self.total), self.error != 0)


def sums_from_zero(terms: Array, failed: Numbers = False) -> Array:
    """Return 0 and the sums of the first 1, 2, ... terms. More terms change none of them."""
    zero = Sum.zero(jnp.zeros_like(terms.sum(0, terms.dtype)))

    def add(t: Array, total: Sum) -> Sum:
        at = functools.partial(lax.dynamic_index_in_dim, index=t, keepdims=False)
        return total.plus(at(terms), failed is not False and at(failed))

    def in_turn() -> Array:
        return unfold(add, zero, len(terms) + 1, record=lambda total: total.value, like=terms)

    def at_once() -> Array:
        return jnp.concatenate([zero.total[None], zero.running(terms, failed).value])

    if target().accelerator:
        return at_once()
    if target().cpu or marks.wanted():  # An estimate differentiates what it can read.
        return in_turn()
    return lax.platform_dependent(cpu=in_turn, default=at_once)
