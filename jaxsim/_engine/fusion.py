"""Steering XLA's fusion on CPU."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._math.modes import most
from .._math.target import target
from .._types import Array, Numbers, PyTree


def blank(function: Any, *args: Any, axis: int = 0, length: int | None = None) -> PyTree:
    """Zeros of the type that a jitted function returns, with `length` on `axis` if given."""

    def zeros(like: Any) -> Array:
        shape = (
            like.shape if length is None else (*like.shape[:axis], length, *like.shape[axis + 1 :])
        )
        axes = tuple(like.manual_axis_type.varying)
        return lax.pcast(jnp.zeros(shape, like.dtype), axes, to="varying")

    traced = function.trace(*args)
    return jax.tree.unflatten(
        jax.tree.structure(traced.out_info), map(zeros, traced.jaxpr.out_avals)
    )


def unfused(function: Callable[[], PyTree]) -> PyTree:
    """function(), computed once and in its own shape, whatever uses the result.

    XLA's CPU backend copies a producer into each of its consumers, hash and all. It drops
    optimisation barriers before it fuses, but it never fuses out of a conditional.
    """
    if target().accelerator:
        return function()
    function = jax.jit(function)

    def fenced() -> PyTree:
        always = lax.optimization_barrier(np.True_)
        return lax.cond(always, function, lambda: blank(function))

    return fenced() if target().cpu else lax.platform_dependent(cpu=fenced, default=function)


@functools.cache
def has_vector_lookups() -> bool:
    """Whether this CPU has AVX-512.

    Without a fast gather, LLVM computes all that leads to an address one element at a time, and
    that includes the hash behind a lookup.
    """
    features = np.show_config("dicts").get("SIMD Extensions", {})
    found = {*features.get("baseline", ()), *features.get("found", ())}
    return bool(found & {"X86_V4", "AVX512_SKX"})


def in_one_pass(x: Array, add: Callable[[Array, Array], Array], axes: Sequence[int]) -> Array:
    """Sums, or maxima, of non-negative terms, by one kernel that also computes the terms.

    XLA's CPU backend stores the terms of a long reduction, and adds a kernel for each factor of
    32, unless it makes two reductions at once. The second here is the least of the terms and 0.
    """

    def combine(a: Any, b: Any) -> Any:
        return add(a[0], b[0]), lax.select(a[1] < b[1], a[1], b[1])

    total, zero = lax.reduce((x, x), (x.dtype.type(0),) * 2, combine, axes)
    return total + zero


def along_rows(x: Numbers, add: Callable[[Array, Array], Array] = lax.add) -> Numbers:
    """Sums, or maxima, of non-negative terms along the last axis, as a column."""
    is_stored = most(x.shape[-1]) > 32 or x.dtype.kind == "f"
    if isinstance(x, jax.Array) and target().cpu and is_stored and most(x.size) >= 1 << 12:
        return in_one_pass(x, add, [x.ndim - 1])[..., None]
    return x.sum(-1, x.dtype, keepdims=True) if add is lax.add else x.max(-1, keepdims=True)


def reduced(x: Array, add: Any) -> Array:
    """`jnp.add` or `jnp.maximum` along the last axis, as a column.

    A CPU takes a short row term by term, in the pass that uses the result.
    """
    if target().cpu and most(x.shape[-1]) <= 8:
        return functools.reduce(add, jnp.unstack(x, axis=-1))[..., None]
    return (jnp.sum if add is jnp.add else jnp.max)(x, axis=-1, keepdims=True)
