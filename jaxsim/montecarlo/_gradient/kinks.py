"""Proving that a comparison makes only a kink, as it does in `where(x > 0, x, 0)`.

The two sides of the comparison are set equal, and what follows from it is computed for both of its
outcomes. If no difference is left, the program is continuous there. The arithmetic is exact, and a
random fraction stands for each number that is not known. Two rational functions that agree at such
a point are the same function (Schwartz, 1980). A proof that fails only leaves a jump.
"""

import math
import operator
import random
from collections.abc import Callable, Hashable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple, cast

import numpy as np

from ..._arguments.dtypes import is_kind
from ..._backend import internals, primitives
from ..._backend.primitives import Form
from ..._engine.interpret import Place, Step, nests, walk

#: Operands are worked out to this depth. Beyond it they count as unknown.
_DEPTH = 12
#: JAX's own functions are looked into only if they are as short as `where`.
_SHORT = 6
#: Two constants that Python and float32 have rounded differently agree within this share.
_ROUNDING = 1e-6

#: These hold for any operands. A boolean counts as a number, since each formula is linear in it.
_ALGEBRA: dict[str, Callable[..., Any]] = {
    **{"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv},
    "neg": lambda x: -x,
    "square": lambda x: x * x,
    "same": lambda x: x,
    **{"not": lambda x: 1 - x, "and": operator.mul, "or": lambda x, y: x + y - x * y},
    "select_n": lambda test, no, yes: no + test * (yes - no),
}
#: These are computed for constants alone.
_NUMERIC: dict[str, Callable[..., Any]] = {
    **{x: getattr(math, x) for x in "exp expm1 log log1p sqrt sin cos tanh pow".split()},
    **{x: getattr(operator, x) for x in ("lt", "le", "gt", "ge", "abs")},
    **{"max": max, "min": min},
}


class _Node(NamedTuple):
    """An elementwise operation on earlier nodes. Any other has no name, and is unknown."""

    name: str | None
    operands: tuple[int, ...] = ()
    #: The value of a constant, the exponent of a power, or what tells it from other nodes.
    detail: Hashable = None


class _Number(NamedTuple):
    value: Fraction
    is_constant: bool


class _Graph:
    """One body, with its calls and its branches written out. Equal nodes are merged."""

    def __init__(self, closed: Any, place: Place) -> None:
        self.numbers: dict[_Node, int] = {}
        #: The places of each comparison, and the bodies that need graphs of their own.
        self.comparisons: dict[int, list[Place]] = {}
        self.loops: list[tuple[Any, Place]] = []
        count = len(getattr(closed, "jaxpr", closed).invars)
        arguments = [self._node(None, detail=object()) for _ in range(count)]
        self.results = walk(closed, arguments, self._constant, self._apply, place)
        self.nodes = [*self.numbers]

    def _node(self, name: str | None, operands: Any = (), detail: Hashable = None) -> int:
        return self.numbers.setdefault(_Node(name, tuple(operands), detail), len(self.numbers))

    def _constant(self, x: Any) -> int:
        is_number = isinstance(x, int | float | np.generic | np.ndarray) and not np.ndim(x)
        if is_number and np.asarray(x).dtype.kind in "biuf" and np.isfinite(x):
            return self._node("constant", detail=float(x))
        return self._node(None, detail=id(x))

    def _apply(self, step: Step, operands: list[int]) -> list[int]:
        equation, bodies = step.equation, step.bodies

        def inlined(number: int, operands: list[int]) -> list[int]:
            place = (*step.place, number)
            return walk(bodies[number], operands, self._constant, self._apply, place)

        if step.form is Form.JIT and _is_worth_reading(bodies[0]):
            return inlined(0, operands)
        if step.form is Form.COND and len(bodies) == 2:
            pairs = zip(inlined(0, operands[1:]), inlined(1, operands[1:]), strict=True)
            return [self._node("select_n", (operands[0], *pair)) for pair in pairs]
        if step.form in (Form.COND, Form.SCAN, Form.WHILE) or primitives.is_checkpoint(equation):
            self.loops += [(x, (*step.place, i)) for i, x in enumerate(bodies)]
        name = _elementwise_name(step)
        if name is None:
            same = _label(step) or step.place
            count = max(len(equation.outvars), 1)
            results = [self._node(None, operands, (same, i)) for i in range(count)]
            return results[: len(equation.outvars)]
        if name == "same":
            return operands[:1]
        node = self._node(name, operands, equation.params.get("y") or _label(step))
        is_switch = name == "sign" or primitives.is_less(equation) is not None
        if is_switch and primitives.is_float(equation.invars[0]):
            self.comparisons.setdefault(node, []).append(step.place)
        return [node]


def _is_worth_reading(body: Any) -> bool:
    source = internals.source_of(body)
    is_short = len(getattr(body, "jaxpr", body).eqns) <= _SHORT
    return is_short or not (source.is_jax or source.is_ours)


def _label(step: Step) -> Hashable:
    """Return what tells an operation from all others, or None if that cannot be hashed."""
    label = step.equation.primitive, *step.equation.params.items()
    try:
        hash(label)
    except TypeError:
        return None
    return label


def _elementwise_name(step: Step) -> str | None:
    equation, name = step.equation, internals.name_of(step.equation)
    if name == "broadcast_in_dim":
        given, result = equation.invars[0].aval, equation.outvars[0].aval
        return "same" if given.size == 1 or given.shape == result.shape else None
    if name == "convert_element_type":
        is_exact = primitives.is_float(equation.outvars[0]) or equation.invars[0].aval.dtype == bool
        return "same" if is_exact else name
    if name == "select_n":
        return name if len(equation.invars) == 3 else None
    if step.form is not Form.ELEMENTWISE or len(equation.outvars) != 1:
        return None
    is_whole = is_kind(equation.outvars[0].aval.dtype, "integer")
    return f"whole {name}" if is_whole and name in ("div", "not", "and", "or") else name


class _Tie:
    """The values of a graph's nodes where the two sides of a comparison are equal."""

    def __init__(self, graph: _Graph) -> None:
        self.graph, self.random = graph, random.Random(0)
        self.known: dict[int, _Number] = {}
        self.unknown: dict[Hashable, _Number] = {}

    def _any(self, name: Hashable) -> _Number:
        number = _Number(Fraction(self.random.getrandbits(48) + 1, 1 << 40), False)
        return self.unknown.setdefault(name, number)

    def value(self, index: int, depth: int = _DEPTH) -> _Number:
        if index not in self.known:
            node = self.graph.nodes[index]
            if node.name is None or (node.operands and not depth):
                self.known[index] = self._any(index)
            else:
                operands = [self.value(x, depth - 1) for x in node.operands]
                self.known[index] = self._computed(node, operands)
        return self.known[index]

    def _computed(self, node: _Node, operands: list[_Number]) -> _Number:
        name, values = str(node.name), [x.value for x in operands]
        is_constant = all(x.is_constant for x in operands)
        if name == "constant":
            return _Number(Fraction(cast(float, node.detail)), True)
        if name in _ALGEBRA or name == "integer_pow":
            value = _ALGEBRA[name](*values) if name in _ALGEBRA else values[0] ** node.detail  # type: ignore[operator]
            return _Number(value, is_constant or value == 0)
        is_tie = name in ("lt", "le", "gt", "ge") and values[0] == values[1]
        if name in _NUMERIC and is_constant and not is_tie:
            return _Number(Fraction(_NUMERIC[name](*values)), True)
        if name in ("max", "min") and values[0] == values[1]:
            return operands[0]
        if values == [0] and name != "sign":
            raise ZeroDivisionError  # It may be infinite there, which no factor of 0 would cancel.
        return self._any((name, node.detail, *values))

    def is_continuous(self, switch: int) -> bool:
        """Whether the two outcomes of a comparison give the same results."""
        nodes = self.graph.nodes
        outcomes = (-1, 1) if nodes[switch].name == "sign" else (0, 1)
        differing = {switch: [_Number(Fraction(x), True) for x in outcomes]}
        for index, node in enumerate(nodes[switch + 1 :], switch + 1):
            if differing.keys().isdisjoint(node.operands):
                continue
            if node.name is None:
                return False
            operands = [differing.get(x) or [self.value(x)] * 2 for x in node.operands]
            no, yes = (self._computed(node, [*each]) for each in zip(*operands, strict=True))
            slack = _ROUNDING * abs(no.value) if no.is_constant and yes.is_constant else 0
            if abs(no.value - yes.value) <= slack:
                self.known[index] = no
            else:
                differing[index] = [no, yes]
        return differing.keys().isdisjoint(self.graph.results)


def _is_kink(graph: _Graph, switch: int) -> bool:
    first, second = (*graph.nodes[switch].operands, None)[:2]
    is_zero = second is None or graph.nodes[second] == _Node("constant", detail=0.0)
    if is_zero and graph.nodes[first].name == "sub":  # type: ignore[index]
        first, second = graph.nodes[first].operands  # type: ignore[index]

    def holds(free: int | None, other: int | None, sign: int) -> bool:
        """Give the free side the value of the other. If it is |x|, x gets that with this sign."""
        tie = _Tie(graph)
        level = _Number(Fraction(0), True) if other is None else tie.value(other)
        if free is None or graph.nodes[free].name == "constant":
            return False
        given = {free: level}
        if graph.nodes[free].name == "abs":
            given[graph.nodes[free].operands[0]] = level._replace(value=sign * level.value)
        if not tie.known.keys().isdisjoint(given):  # The other side depends on the free one.
            return False
        tie.known |= given
        return tie.is_continuous(switch)

    try:
        sides = (first, second), (second, first)
        return any(holds(*pair, 1) and holds(*pair, -1) for pair in sides)
    except (ZeroDivisionError, OverflowError, ValueError):  # Something is not finite at the tie.
        return False


def kinks_in(closed: Any, place: Place = ()) -> Iterator[Place]:
    """Yield the places of the comparisons of a program across which it is continuous."""
    if not any(_may_switch(x[-1]) for x in nests(closed, _is_entered)):
        return
    graph = _Graph(closed, place)
    for switch, places in graph.comparisons.items():
        if _is_kink(graph, switch):
            yield from places
    for body, inner in graph.loops:
        yield from kinks_in(body, inner)


def _is_entered(step: Step) -> bool:
    return step.form is not Form.JIT or _is_worth_reading(step.bodies[0])


def _may_switch(step: Step) -> bool:
    equation = step.equation
    return primitives.is_less(equation) is not None or internals.name_of(equation) == "sign"
