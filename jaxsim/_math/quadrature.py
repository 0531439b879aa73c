"""Integrals of smooth functions by a fixed rule."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import varying_like
from .._backend.target import target
from .._types import Array, Numbers
from .elementary import by_precision


def integral(function: Callable[[Array], Array], length: Array, count: int | None = None) -> Array:
    """The integral over (0, length), elementwise, by a Gauss-Legendre rule.

    With the default `count` of nodes, it is accurate to rounding for a smooth integrand that
    falls no further than exp(-depth) over the range.
    """
    nodes, weights = np.polynomial.legendre.leggauss(count or by_precision(length.dtype, 20, 48))
    rule = np.stack([(nodes + 1) / 2, weights / 2], axis=1).astype(length.dtype)

    def add(total: Array, point: Numbers) -> tuple[Array, None]:
        return total + point[1] * function(point[0] * length), None

    # Unrolled, the sum is one kernel, and not one for each node. A CPU compiles a long one slowly.
    zero = varying_like(jnp.zeros_like(length), length)
    return length * lax.scan(add, zero, rule, unroll=target().accelerator or len(rule) <= 8)[0]


def negligible_decay(dtype: Any) -> float:
    """A tail below exp(-depth) of its peak adds nothing to an integral in this float type."""
    return by_precision(dtype, 20.0, 40.0)
