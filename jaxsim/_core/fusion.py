"""Steering XLA's fusion on CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .types import Array, PyTree


def unfused(function: Callable[[], PyTree]) -> PyTree:
    """function(), computed once and in its own shape, whatever uses the result.

    XLA's CPU backend copies a producer into each of its consumers, hash and all. It drops
    optimisation barriers before it fuses, but it never fuses out of a conditional.
    """
    function = jax.jit(function)

    def fenced() -> PyTree:
        always = lax.optimization_barrier(np.True_)
        return lax.cond(always, function, lambda: jax.tree.map(jnp.zeros_like, function()))

    return lax.platform_dependent(cpu=fenced, default=function)


def shared(x: Array) -> Array:
    """x, a finite float that is about to be used more than once.

    XLA ends a fusion at a division or a root with several uses, and at a binary operation whose
    uses lie on both sides of one. A cheap unary operation in between hides the uses from it.
    """
    return lax.max(x, jnp.finfo(x.dtype).min)
