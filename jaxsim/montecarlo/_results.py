"""A function's results as one array of floats, and an estimate of that as a tree of estimates."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._arguments.arrays import as_float
from .._engine.devices import as_type, replicated
from .._types import Array, ArrayLike, PyTree
from ._estimate import Estimate


def call_users(function: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """Call a user's function. `_gradient/authors.py` takes all inside this frame as theirs."""
    return function(*arguments)


def values_of(f: Callable[[Any], ArrayLike], point: PyTree) -> Array:
    return replicated(jnp.asarray(as_float("The values of f", call_users(f, point))))


def results_of(simulate: Callable[..., PyTree], *arguments: Any) -> PyTree:
    """Call a simulation, and return its results as arrays of floats."""
    results = call_users(simulate, *arguments)
    return jax.tree.map(lambda x: jnp.asarray(as_float("Each result", x)), results)


def as_vector(results: PyTree) -> Array:
    leaves = [jnp.asarray(as_float("Each result", x)) for x in jax.tree.leaves(results)]
    if not leaves:
        raise ValueError(f"There is nothing to average in {results!r}. Return an array.")
    leaves = [x.ravel() for x in replicated(leaves)]
    return jnp.concatenate(leaves) if len(leaves) > 1 else leaves[0]


def raveled(arrays: Sequence[Array]) -> tuple[Array, Callable[[Array], list[Array]]]:
    """Do as `ravel_pytree` does, also for arrays that are sharded or vary between devices."""
    vector, unravel = ravel_pytree(replicated(arrays))
    return vector, lambda x: [*map(as_type, unravel(x), map(jax.typeof, arrays))]


def as_tree(estimate: Estimate, like: PyTree, axis: int = 0) -> PyTree:
    """Cut an axis of an estimate into the leaves of `like`, which `as_vector` has joined."""
    leaves, tree = jax.tree.flatten(like)
    starts = itertools.accumulate((x.size for x in leaves), initial=0)

    def part(start: int, leaf: Any) -> Estimate:
        own = estimate[(*[slice(None)] * axis, slice(start, start + leaf.size))]
        shape = own.value.shape[:axis] + leaf.shape + own.value.shape[axis + 1 :]
        shaped = jax.tree.map(lambda x: x.reshape(shape), dataclasses.replace(own, ess=None))  # type: ignore[arg-type]
        return dataclasses.replace(shaped, ess=own.ess)

    return jax.tree.unflatten(tree, map(part, starts, leaves))
