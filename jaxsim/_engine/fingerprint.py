"""Telling whether two traces are one program with other numbers in it.

A *fingerprint* is equal for two traces that differ only in their *captured* values: the arrays that
they close over, and the floats that are written in them. Anything that cannot be compared makes a
fingerprint unlike all others, which costs a compilation but never gives a wrong result.
"""

import hashlib
import warnings
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from .._backend import internals, primitives
from .._backend.primitives import Form
from .._math.gradients import jvp_in
from .interpret import Step, steps

#: The name of a jitted function of ours that holds a function of the user's.
AFRESH = "traced_afresh"
#: Custom rules for derivatives are compared up to this order.
_ORDERS = 2
#: XLA computes these powers by products and roots, if it sees the exponent.
_EASY_EXPONENTS = (-1, -0.5, 0.5, 2, 3)


class Fingerprint:
    """A nested tuple that computes its hash once."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fingerprint) and self._parts == other._parts


class Reading(NamedTuple):
    """The fingerprint of a program, its captured values, and the steps that have some inside."""

    fingerprint: Fingerprint
    captured: list[Any]
    holders: frozenset[int]


class _Scope(NamedTuple):
    """What is read in one part of a program."""

    #: How many orders of custom derivatives are compared.
    orders: int
    captures_arrays: bool = True
    #: Inside a jitted function the floats stay constants, as they do for JAX.
    captures_floats: bool = True
    #: Whether our own jitted functions may hold the user's code here.
    is_afresh: bool = False

    @property
    def closed(self) -> "_Scope":
        return self._replace(captures_arrays=False, captures_floats=False)

    def inside(self, step: Step) -> "_Scope":
        if step.form is not Form.JIT:
            return self if primitives.can_be_rebuilt(step.equation) else self.closed
        source = internals.source_of(step.bodies[0])
        is_afresh = self.is_afresh or source.name == AFRESH
        if source.is_jax or (source.is_ours and not is_afresh):
            return self.closed._replace(orders=0)
        return self._replace(captures_floats=False, is_afresh=is_afresh)


#: A jitted function gives the same trace each time, which is then read only once.
_readings: "weakref.WeakKeyDictionary[Any, dict[_Scope, Reading]]" = weakref.WeakKeyDictionary()


def read(closed: Any, with_derivatives: bool) -> Reading:
    """Read a traced program. Its custom rules count only if it may be differentiated."""
    return _Reader(_Scope(_ORDERS * with_derivatives)).read(closed)


def _read_inner(closed: Any, scope: _Scope) -> Reading:
    known = _readings.setdefault(closed, {})
    if scope not in known:
        known[scope] = _Reader(scope).read(closed)
    return known[scope]


class _Reader:
    def __init__(self, scope: _Scope) -> None:
        self.scope = scope
        #: By their identities, each with its number.
        self.captured: dict[int, tuple[int, Any]] = {}
        self.holders: set[int] = set()

    def read(self, closed: Any) -> Reading:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> Hashable:
            for x in variables:
                numbers[x] = len(numbers)
            return tuple(x.aval for x in variables)

        def use(x: Any, is_exponent: bool = False) -> Hashable:
            if not isinstance(x, Literal):
                return numbers[x]
            is_fixed = is_exponent and not np.ndim(x.val) and x.val in _EASY_EXPONENTS
            return x.aval, _contents(x.val) if is_fixed else self._literal(x)

        parts = [
            define([*jaxpr.constvars, *jaxpr.invars]),
            tuple(map(self._array, getattr(closed, "consts", ()))),
        ]
        for step in steps(closed):
            equation = step.equation
            is_power = internals.name_of(equation) == "pow"
            operands = tuple(use(x, is_power and i == 1) for i, x in enumerate(equation.invars))
            about = equation.primitive, internals.settings_of(equation), self._parameters(step)
            parts.append((about, operands, define(equation.outvars)))
        parts.append(tuple(map(use, jaxpr.outvars)))
        captured = [x for _, x in self.captured.values()]
        return Reading(Fingerprint(*parts), captured, frozenset(self.holders))

    def _capture(self, x: Any) -> int:
        return self.captured.setdefault(id(x), (len(self.captured), x))[0]

    def _array(self, x: Any) -> Hashable:
        return self._capture(x) if self.scope.captures_arrays else _contents(x)

    def _literal(self, x: Any) -> Hashable:
        """Integers stay in the program, where they may be lengths, divisors or indices."""
        if x.aval.ndim:
            return self._array(x.val)
        is_float = x.aval.dtype in (np.float32, jax.dtypes.canonicalize_dtype(float))
        is_captured = self.scope.captures_floats and is_float and np.isfinite(x.val)
        return self._capture(x.val) if is_captured else _contents(x.val)

    def _parameters(self, step: Step) -> Hashable:
        def described(x: Any) -> Hashable:
            if internals.is_program(x):
                inner = _read_inner(x, self.scope.inside(step))
                if inner.captured:
                    self.holders |= {id(step.equation), *inner.holders}
                return inner.fingerprint, tuple(map(self._capture, inner.captured))
            if isinstance(x, tuple | list):
                return type(x), *map(described, x)
            if isinstance(x, np.ndarray | jax.Array):
                return _contents(x)
            return (type(x), x) if _is_hashable(x) else object()

        plain = primitives.parameters_without_rules(step.equation)
        has_rule = self.scope.orders and primitives.has_custom_derivative(step.equation)
        rule = self._derivative(step) if has_rule else None
        return rule, *((name, described(x)) for name, x in plain.items())

    def _derivative(self, step: Step) -> Hashable:
        """A rule may close over numbers that its function does not, so it is traced as well."""
        types = [x.aval for x in step.equation.invars]
        try:
            with warnings.catch_warnings(action="ignore"):
                traced = jax.make_jaxpr(_differentiated(step))(*types)
        except Exception as error:  # The rule refuses, as it will if that derivative is asked for.
            return repr(error)
        scope = self.scope.closed._replace(orders=self.scope.orders - 1)
        return _Reader(scope).read(traced).fingerprint


def _differentiated(step: Step) -> Callable[..., Any]:
    places = primitives.differentiable_operands(step.equation)

    def forward(*arrays: Any) -> Any:
        return jvp_in(places, lambda *x: step.apply(x), arrays, arrays)

    def reverse(*arrays: Any) -> Any:
        results, pull_back = jax.vjp(lambda *x: step.apply(x), *arrays)
        return pull_back(results)

    return reverse if primitives.has_reverse_mode_only(step.equation) else forward


def _is_hashable(x: Any) -> bool:
    try:
        hash(x)
    except TypeError:
        return False
    return True


def _contents(x: Any) -> Hashable:
    """Describe an array by its bytes."""
    if isinstance(x, jax.core.Tracer) or not getattr(x, "is_fully_addressable", True):
        return object()
    if isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            x = jax.random.key_data(x)
    with jax.transfer_guard_device_to_host("allow"):
        x = np.asarray(x)
    return x.dtype, x.shape, hashlib.blake2b(x.tobytes()).digest() if x.ndim else x.tobytes()
