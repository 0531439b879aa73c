"""Sums with a fixed number of terms, such as the integral of a smooth function."""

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
    return length * fold(lambda total, w: total + w[1] * function(w[0] * length), rule, length)


def fold(step: Callable[[Array, Array], Array], rows: Numbers, like: Array) -> Array:
    """Apply total = step(total, row) for each row in turn, from zeros shaped as `like`."""
    # Unrolled, this is one kernel, and not one for each row. A CPU compiles a long one slowly.
    unroll = target().accelerator or len(rows) <= 8
    zero = varying_like(jnp.zeros_like(like), like)
    return lax.scan(lambda total, row: (step(total, row), None), zero, rows, unroll=unroll)[0]


def negligible_decay(dtype: Any) -> float:
    """A tail below exp(-depth) of its peak adds nothing to an integral in this float type."""
    return by_precision(dtype, 20.0, 40.0)
