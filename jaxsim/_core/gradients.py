"""Derivatives of draws that come out of a loop, and refusing those that do not exist."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .arguments import lenient
from .elementary import by_precision
from .sharding import varying_like
from .types import Array, ArrayLike, PyTree


def implicit(slopes: Callable[..., Sequence[Array]], x: Array, *parameters: PyTree) -> Array:
    """x, with the derivatives slopes(x, *parameters) in the parameters.

    For a law with CDF F and density f, the slope that keeps F(x) fixed is -(dF/dparameter) / f
    (Figurnov, Mohamed and Mnih, 2018). Parameters beyond the slopes returned are constants.
    """
    return _implicit(slopes, lax.stop_gradient(x), *parameters)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(slopes: Callable[..., Sequence[Array]], x: Array, *parameters: Array) -> Array:
    return x


@_implicit.defjvp
def _implicit_jvp(slopes: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Array, Array]:
    x = _implicit(slopes, *primals)
    with lenient():
        terms = zip(slopes(x, *primals[1:]), tangents[1:], strict=False)
        return x, sum((finite(slope) * step for slope, step in terms), jnp.zeros_like(x))


def finite(slope: Array) -> Array:
    """A slope that has overflowed would turn a zero tangent into NaN."""
    return jnp.clip(slope, jnp.finfo(slope.dtype).min, jnp.finfo(slope.dtype).max)


def scaled_exp(x: Array, a: Array, scale: ArrayLike = 1) -> Array:
    """scale exp(x / a) for a constant x, with derivatives that are never NaN."""

    def slopes(y: Array, a: Array, scale: Array, x: Array) -> tuple[Array, Array]:
        return -finite(finite(y * x) / a) / a, jnp.exp(x / a)

    scale = jnp.asarray(scale, x.dtype)
    return implicit(slopes, scale * jnp.exp(jnp.where(scale > 0, x, 0) / a), a, scale, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def no_gradient(what: str, tree: PyTree) -> PyTree:
    """The tree itself. Asking for a derivative through it raises, and names `what`."""
    return tree


@functools.partial(no_gradient.defjvp, symbolic_zeros=True)
def _refuse(what: str, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    for tangent in jax.tree.leaves(tangents):
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0:
            raise TypeError(
                f"{what} have no reparameterised gradient. Use a score-function estimator, or "
                "pass them through jax.lax.stop_gradient."
            )
    return primals[0], tangents[0]


def integral(function: Callable[[Array], Array], length: Array) -> Array:
    """The integral over (0, length), elementwise, by a Gauss-Legendre rule.

    The rule is accurate to rounding for a smooth integrand that falls no further than
    exp(-depth) over the range.
    """
    nodes, weights = np.polynomial.legendre.leggauss(by_precision(length.dtype, 20, 48))
    rule = np.stack([(nodes + 1) / 2, weights / 2], axis=1).astype(length.dtype)

    def add(total: Array, point: ArrayLike) -> tuple[Array, None]:
        return total + point[1] * function(point[0] * length), None

    def total(unroll: bool) -> Array:
        return lax.scan(add, varying_like(jnp.zeros_like(length), length), rule, unroll=unroll)[0]

    # Unrolled, the sum is one kernel on an accelerator, and not one for each node.
    return length * lax.platform_dependent(cpu=lambda: total(False), default=lambda: total(True))


def depth(dtype: Any) -> float:
    """A tail below exp(-depth) of its peak adds nothing to an integral in this float type."""
    return by_precision(dtype, 20.0, 40.0)
