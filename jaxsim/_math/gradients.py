"""Derivatives of draws that come out of a loop, and refusing those that do not exist."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._types import Array, Numbers, PyTree
from .modes import lenient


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


def scaled_exp(x: Array, a: Array, scale: Numbers = 1) -> Array:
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


@jax.custom_jvp
def with_derivative_of(source: Array, x: Array) -> Array:
    """x, with the derivative of `source`, which is dead code unless one is asked for."""
    return x


with_derivative_of.defjvps(lambda step, *_: step, None)


def refuse_gradients_within(what: str, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """function(*args), which has no derivative: not even the 0 that a comparison in it gives."""
    traced, result = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, count = traced.jaxpr, len(traced.jaxpr.outvars)
    hidden = [
        operand
        for equation in jaxpr.eqns
        if equation.primitive.name in ("jit", "floor", "ceil", "round", "sign")
        or not any(jax.dtypes.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)
        for operand in equation.invars
        if jax.dtypes.issubdtype(operand.aval.dtype, jnp.inexact)
    ]
    wider = jaxpr.replace(
        outvars=[*jaxpr.outvars, *hidden], debug_info=jaxpr.debug_info.with_unknown_names()
    )
    outputs = no_gradient(what, jax.core.eval_jaxpr(wider, traced.consts, *jax.tree.leaves(args)))
    return jax.tree.unflatten(jax.tree.structure(result), outputs[:count])
