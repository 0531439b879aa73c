"""Reading a function as a chain of elementary steps, each with its inverse and its slope.

A step takes x, a constant c, and the *side*: -1 if its input is never positive, and else 1. A
function such as a square is monotone on either side, but not across 0.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from ...._arguments.dtypes import is_kind
from ...._backend import internals
from ...._backend.primitives import Form
from ...._engine.interpret import Step, walk
from ...._math.special import log1p_square
from ...._math.wide import LOG_2
from ...._special.records import size_of
from ...._types import Array, Numbers


class Rule(NamedTuple):
    forward: Callable[[Array, Any], Array]
    inverse: Callable[[Array, Any, Numbers], Array]
    #: log |dy / dx|, at x.
    log_slope: Callable[[Array, Any], Numbers]
    #: direction(c, side) is positive if the step rises.
    direction: Callable[[Any, Numbers], Numbers] = lambda c, side: 1
    #: is_monotone(low, high, c), for a step that is not so on the whole line.
    is_monotone: Callable[[Array, Array, Any], Numbers] | None = None


def _plain(
    forward: Any, inverse: Any, log_slope: Any, low: float = -np.inf, high: float = np.inf
) -> Rule:
    """Return the rule of a function with no constant, which rises from `low` to `high`."""
    return Rule(
        lambda x, _: forward(x),
        lambda y, *_: inverse(y),
        lambda x, _: log_slope(x),
        is_monotone=None
        if high - low == np.inf and np.isinf(low)
        else lambda a, b, _: (a >= low) & (b <= high),
    )


def _log_sigmoid_slope(x: Array) -> Array:
    return -size_of(x) - 2 * jnp.log1p(jnp.exp(-size_of(x)))


def _inverse_softplus(y: Array) -> Array:
    return y + jnp.log(-jnp.expm1(-y))


def _is_one_sided(low: Array, high: Array, _: Any) -> Array:
    return (low >= 0) | (high <= 0)


def _is_odd(c: Numbers) -> Numbers:
    return c % 2 == 1


def _power(x: Array, c: Any) -> Array:
    return x**c


def _root(y: Array, c: Any, side: Numbers) -> Array:
    return jnp.where(_is_odd(c) & (c > 0), jnp.sign(y), side) * abs(y) ** (1 / c)


def _can_raise(low: Array, high: Array, c: Any) -> Array:
    return (c != 0) & ((low >= 0) | ((high <= 0) & (c % 1 == 0)) | (_is_odd(c) & (c > 0)))


def _log_of(x: Numbers) -> Array:
    return jnp.log(abs(x))


_LOG_ERF_SLOPE = math.log(2 / math.sqrt(math.pi))
RULES = {
    "plus": Rule(jnp.add, lambda y, c, _: y - c, lambda x, c: 0.0),
    "minus": Rule(jnp.subtract, lambda y, c, _: y + c, lambda x, c: 0.0),
    "from": Rule(lambda x, c: c - x, lambda y, c, _: c - y, lambda x, c: 0.0, lambda *_: -1),
    "neg": Rule(lambda x, _: -x, lambda y, *_: -y, lambda *_: 0.0, lambda *_: -1),
    "times": Rule(jnp.multiply, lambda y, c, _: y / c, lambda x, c: _log_of(c), lambda c, _: c),
    "over": Rule(jnp.divide, lambda y, c, _: y * c, lambda x, c: -_log_of(c), lambda c, _: c),
    "under": Rule(
        lambda x, c: c / x,
        lambda y, c, _: c / y,
        lambda x, c: _log_of(c) - 2 * _log_of(x),
        lambda c, _: -c,
        _is_one_sided,
    ),
    "power": Rule(
        _power,
        _root,
        lambda x, c: _log_of(c) + special.xlogy(c - 1, abs(x)),
        lambda c, side: c * jnp.where(_is_odd(c), 1, side),
        _can_raise,
    ),
    "base": Rule(
        lambda x, c: c**x,
        lambda y, c, _: jnp.log(y) / jnp.log(c),
        lambda x, c: x * jnp.log(c) + _log_of(jnp.log(c)),
        lambda c, _: jnp.log(c),
    ),
    "abs": Rule(
        lambda x, _: abs(x),
        lambda y, _, side: side * y,
        lambda *_: 0.0,
        lambda _, side: side,
        _is_one_sided,
    ),
    "exp": _plain(jnp.exp, jnp.log, lambda x: x),
    "exp2": _plain(jnp.exp2, jnp.log2, lambda x: x * LOG_2 + math.log(LOG_2)),
    "expm1": _plain(jnp.expm1, jnp.log1p, lambda x: x),
    "log": _plain(jnp.log, jnp.exp, lambda x: -jnp.log(x), 0),
    "log1p": _plain(jnp.log1p, jnp.expm1, lambda x: -jnp.log1p(x), -1),
    "sqrt": _plain(jnp.sqrt, jnp.square, lambda x: -jnp.log(x) / 2 - LOG_2, 0),
    "cbrt": _plain(jnp.cbrt, lambda y: y**3, lambda x: -2 / 3 * _log_of(x) - math.log(3)),
    "tanh": _plain(jnp.tanh, jnp.arctanh, lambda x: 2 * LOG_2 + _log_sigmoid_slope(2 * x)),
    "atanh": _plain(jnp.arctanh, jnp.tanh, lambda x: -jnp.log1p(x) - jnp.log1p(-x), -1, 1),
    "logistic": _plain(jax.nn.sigmoid, special.logit, _log_sigmoid_slope),
    "logit": _plain(special.logit, jax.nn.sigmoid, lambda x: -jnp.log(x) - jnp.log1p(-x), 0, 1),
    "softplus": _plain(jax.nn.softplus, _inverse_softplus, jax.nn.log_sigmoid),
    "sinh": _plain(jnp.sinh, jnp.arcsinh, lambda x: jnp.logaddexp(x, -x) - LOG_2),
    "asinh": _plain(jnp.arcsinh, jnp.sinh, lambda x: -log1p_square(x) / 2),
    "atan": _plain(jnp.arctan, jnp.tan, lambda x: -log1p_square(x)),
    "tan": _plain(jnp.tan, jnp.arctan, lambda x: -2 * _log_of(jnp.cos(x)), -np.pi / 2, np.pi / 2),
    "sin": _plain(jnp.sin, jnp.arcsin, lambda x: _log_of(jnp.cos(x)), -np.pi / 2, np.pi / 2),
    "asin": _plain(jnp.arcsin, jnp.sin, lambda x: -(jnp.log1p(x) + jnp.log1p(-x)) / 2, -1, 1),
    "erf": _plain(lax.erf, lax.erf_inv, lambda x: _LOG_ERF_SLOPE - x * x),
    "erf_inv": _plain(lax.erf_inv, lax.erf, lambda x: lax.erf_inv(x) ** 2 - _LOG_ERF_SLOPE, -1, 1),
}
#: The step for an operation of two operands, if x is the first and if it is the second.
_BINARY = {
    "add": ("plus", "plus"),
    "sub": ("minus", "from"),
    "mul": ("times", "times"),
    "div": ("over", "under"),
    "pow": ("power", "base"),
}
_POWERS = {"square": 2, "rsqrt": -0.5}
_NO_CHANGE = ("copy", "copy_p", "broadcast_in_dim", "pvary")


class NotAChain(Exception):
    """The function has an operation with no rule, or it uses its argument twice."""


class _Chain(NamedTuple):
    """The steps that lead from the argument to one value, each as its name and its constant."""

    links: tuple[tuple[str, Any], ...] = ()

    def then(self, name: str, constant: Any = None) -> list["_Chain"]:
        return [_Chain((*self.links, (name, constant)))]


def _follow(step: Step, operands: list[Any]) -> Sequence[Any]:
    chains = [x for x in operands if isinstance(x, _Chain)]
    if not chains:
        return step.apply(operands)
    chain = chains[0]
    name = internals.name_of(step.equation)
    parameters = step.equation.params
    if step.form in (Form.JIT, Form.WRAPPED):
        source = internals.source_of(step.bodies[0])
        if source.is_jax and source.name in ("softplus", "logit"):
            return chain.then(source.name)
        return walk(step.bodies[0], operands, lambda x: x, _follow)
    if len(chains) > 1:
        if name == "mul" and chains[0] is chains[1]:
            return chain.then("power", 2)
        raise NotAChain("it uses its argument more than once")
    if name in _BINARY:
        place = int(operands[1] is chain)
        return chain.then(_BINARY[name][place], operands[1 - place])
    if name == "integer_pow" or name in _POWERS:
        return chain.then("power", _POWERS.get(name) or parameters["y"])
    if name in _NO_CHANGE or is_kind(parameters.get("new_dtype", np.dtype(bool)), "float"):
        return [chain]
    if name in RULES:
        return chain.then(name)
    raise NotAChain(f"it has the operation {name}")


def read_chain(function: Callable[[Array], Array], dtype: np.dtype) -> tuple[tuple[str, Any], ...]:
    """Return the steps of a function, in order, or raise `NotAChain`."""
    try:
        closed = jax.make_jaxpr(lambda x: function(x))(jax.ShapeDtypeStruct((), dtype))
    except (TypeError, ValueError, IndexError) as error:
        raise NotAChain(f"it fails for a single number: {error}") from error
    results = walk(closed, [_Chain()], lambda x: x, _follow)
    if len(results) != 1 or not isinstance(results[0], _Chain):
        raise NotAChain("it does not return one array that depends on its argument")
    return results[0].links
