"""Derivatives of draws that come out of a loop, and refusing those that do not exist."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from .._backend import internals, primitives
from .._backend.modes import standard_promotion
from .._types import Array, Numbers, PyTree


def implicit(derivatives: Callable[..., Sequence[Array]], x: Array, *parameters: PyTree) -> Array:
    """Return x, with derivatives(x, *parameters) as its partial derivatives in the parameters.

    For a distribution with CDF F and density f, the derivative that keeps F(x) fixed is
    -(dF/dparameter) / f (Figurnov, Mohamed and Mnih, 2018). If fewer derivatives are returned than
    there are parameters, the remaining parameters are constants.
    """
    return _implicit(derivatives, lax.stop_gradient(x), *parameters)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(derivatives: Callable[..., Sequence[Array]], x: Array, *parameters: Array) -> Array:
    return x


@_implicit.defjvp
def _implicit_jvp(
    derivatives: Callable[..., Any], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    x = _implicit(derivatives, *primals)
    with standard_promotion():
        terms = zip(derivatives(x, *primals[1:]), tangents[1:], strict=False)
        return x, sum(
            (finite(derivative) * tangent for derivative, tangent in terms), jnp.zeros_like(x)
        )


def finite(derivative: Array) -> Array:
    """Clip a derivative to the finite floats, since infinity times a zero tangent is NaN."""
    return jnp.clip(derivative, jnp.finfo(derivative.dtype).min, jnp.finfo(derivative.dtype).max)


def scaled_exp(x: Array, a: Array, scale: Numbers = 1) -> Array:
    """scale exp(x / a) for a constant x, with derivatives that are never NaN."""

    def derivatives(y: Array, a: Array, scale: Array, x: Array) -> tuple[Array, Array]:
        return -finite(finite(y * x) / a) / a, jnp.exp(x / a)

    scale = jnp.asarray(scale, x.dtype)
    return implicit(derivatives, scale * jnp.exp(jnp.where(scale > 0, x, 0) / a), a, scale, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def no_gradient(what: str, tree: PyTree) -> PyTree:
    """The tree itself. Asking for a derivative through it raises, and names `what`."""
    return tree


@functools.partial(no_gradient.defjvp, symbolic_zeros=True)
def _refuse(what: str, primals: Any, tangents: Any) -> tuple[PyTree, PyTree]:
    if moving(jax.tree.leaves(tangents)):
        raise TypeError(
            f"{what} have no reparameterised gradient. To hold them constant, pass them through "
            "jax.lax.stop_gradient. montecarlo.mean differentiates a mean over the draws of "
            "named samplers, choices and distributions, but not over their quantiles."
        )
    return primals[0], tangents[0]


@jax.custom_jvp
def with_derivative_of(source: Array, x: Array) -> Array:
    """x, with the derivative of `source`, which is dead code unless one is asked for."""
    return x


with_derivative_of.defjvps(lambda tangent, *_: tangent, None)


def refuse_gradients_within(what: str, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call function(*args), and raise if its derivative is asked for.

    A comparison or a rounding inside it would give the derivative 0 without asking. So the float
    operands of such equations are made outputs too, where `no_gradient` sees them.
    """
    traced, result = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, count = traced.jaxpr, len(traced.jaxpr.outvars)
    hidden = [
        operand
        for equation in jaxpr.eqns
        if primitives.may_drop_derivatives(equation)
        or not any(jax.dtypes.issubdtype(out.aval.dtype, jnp.inexact) for out in equation.outvars)
        for operand in equation.invars
        if jax.dtypes.issubdtype(operand.aval.dtype, jnp.inexact)
    ]
    wider = internals.with_outputs(jaxpr, [*jaxpr.outvars, *hidden])
    outputs = no_gradient(what, jax.core.eval_jaxpr(wider, traced.consts, *jax.tree.leaves(args)))
    return jax.tree.unflatten(jax.tree.structure(result), outputs[:count])


def moving(tangents: Sequence[Any]) -> list[int]:
    """Return the places of the tangents that a rule with symbolic zeros has to follow."""
    return [
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero | ad.Zero)
        and getattr(tangent, "dtype", None) != jax.dtypes.float0
    ]


def jvp_in(
    places: Sequence[int], function: Callable[..., PyTree], primals: Sequence[Any], tangents: Any
) -> tuple[PyTree, PyTree]:
    """Differentiate function(*primals) in the arguments at these places alone."""

    def varied(*moved: Array) -> PyTree:
        changes = dict(zip(places, moved, strict=True))
        return function(*(changes.get(i, x) for i, x in enumerate(primals)))

    return jax.jvp(varied, [primals[i] for i in places], [tangents[i] for i in places])


def moving_results(
    function: Callable[..., Sequence[Array]], primals: Sequence[Array], places: Sequence[int]
) -> list[int]:
    """Return the places of the results that have a derivative in the arguments at these places."""
    found: list[int] = []
    watch = jax.custom_jvp(lambda results: ())

    @functools.partial(watch.defjvp, symbolic_zeros=True)
    def record(_: Any, tangents: Any) -> tuple[Any, Any]:
        found.extend(moving(tangents[0]))
        return (), ()

    jax.make_jaxpr(lambda *x: jvp_in(places, lambda *x: watch(function(*x)), x, x))(*primals)
    return found
