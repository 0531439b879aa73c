"""Following what is known of each value through a traced simulation, without computing a number.

A value *moves* if it has a derivative in the parameters. This file has the walk through calls,
branches and loops. A subclass of `Flow` says what any other equation does.
"""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._backend import primitives
from ..._backend.primitives import Form
from ..._engine.interpret import Place, Step, loop_parts, walk

#: Stands, among the sources of a derivative, for the parameters themselves.
PARAMETERS: Place = ()


@dataclasses.dataclass(frozen=True)
class Facts:
    """What is known of one value."""

    #: Two values with one label are equal.
    label: Hashable = dataclasses.field(default_factory=object)
    #: It moves if it has any. Each is a place whose result could be held fixed, or `PARAMETERS`.
    sources: frozenset[Place] = frozenset()
    is_random: bool = False
    #: The `Jump`s that it depends on.
    jumps: frozenset[Any] = frozenset()
    #: The places of each `stop_gradient` without which it would move.
    stops: frozenset[Place] = frozenset()
    #: The loops in which it changes from turn to turn.
    loops: frozenset[Place] = frozenset()
    #: The `Trail`s that lead to it.
    trails: tuple[Any, ...] = ()


def joined(facts: Sequence[Facts], label: Hashable = None) -> Facts:
    """Return what is known of a value that depends on all of these. No trail goes on."""

    def union(name: str) -> frozenset[Any]:
        return frozenset().union(*(getattr(x, name) for x in facts))

    is_random = any(x.is_random for x in facts)
    return Facts(label, union("sources"), is_random, union("jumps"), union("stops"), union("loops"))


class Context(NamedTuple):
    """What stands around an equation."""

    #: The steps that hold it, from the outermost in.
    steps: tuple[Step, ...] = ()
    #: The loops among them that may have more than one turn.
    loops: frozenset[Place] = frozenset()
    #: Whether one of them has rules of its own, so that nothing in it can be rewritten.
    is_sealed: bool = False

    def inside(self, step: Step) -> "Context":
        return self._replace(steps=(*self.steps, step))


class Flow:
    """One walk. A loop's body is walked again until what is known of its carry stops growing."""

    def __init__(self) -> None:
        #: Whether a moving value goes through a while loop, which has no reverse mode.
        self.has_while = False
        self._labels: dict[Hashable, int] = {}
        self._branchings: set[Place] = set()

    def equation(self, context: Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        """Apply an equation that is no control flow."""
        raise NotImplementedError

    def end_trails(self, place: Place, values: Sequence[Facts]) -> None:
        """Note that these values go where no trail can follow."""

    def row_of(self, rows: Facts, scan: Place) -> Facts:
        """Return what is known of one row of an input of a scan."""
        return dataclasses.replace(rows, label=(scan, rows.label), loops=rows.loops | {scan})

    def run(self, closed: Any, arguments: Sequence[Facts], place: Place, context: Context) -> Any:
        def constant(x: Any) -> Facts:
            is_literal = not isinstance(x, jax.Array) and not np.ndim(x)
            return Facts(repr(x) if is_literal else id(x))

        return walk(closed, arguments, constant, functools.partial(self.apply, context), place)

    def body(
        self, context: Context, step: Step, number: int, arguments: list[Facts]
    ) -> list[Facts]:
        """Walk a body of a step, from which no trail leads out."""
        place = (*step.place, number)
        results = self.run(step.bodies[number], arguments, place, context.inside(step))
        self.end_trails((*place, -1), results)
        return [dataclasses.replace(x, trails=()) for x in results]

    def label(self, step: Step, operands: Sequence[Facts]) -> Hashable:
        about = step.equation.primitive, *step.equation.params.items(), *(x.label for x in operands)
        try:
            return self._labels.setdefault(about, len(self._labels))
        except TypeError:  # A parameter has no hash.
            return step.place

    def are_exclusive(self, first: Place, second: Place) -> bool:
        """Whether two equations stand in different branches of one conditional."""
        pairs = zip(first, second, strict=False)
        shared = [*itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)]
        return first != second and first[: len(shared)] in self._branchings

    def apply(self, context: Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        if step.form is Form.JIT:
            return self.run(step.bodies[0], operands, (*step.place, 0), context.inside(step))
        if primitives.is_checkpoint(step.equation):
            return self.body(context, step, 0, operands)
        if step.form is Form.COND:
            return self._branches(context, step, operands)
        if step.form in (Form.SCAN, Form.WHILE):
            return self._loop(context, step, operands)
        return self.equation(context, step, operands)

    def _branches(self, context: Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        self._branchings.add(step.place)
        index, *arguments = operands
        each = [self.body(context, step, i, arguments) for i in range(len(step.bodies))]
        results = enumerate(zip(*each, strict=True))
        return [joined([index, *x], (step.place, i)) for i, x in results]

    def _loop(self, context: Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        is_scan, place = step.form is Form.SCAN, step.place
        first, second, third = loop_parts(step, operands)
        start = second if is_scan else third
        is_once = is_scan and step.equation.params["length"] == 1
        inner = context if is_once else context._replace(loops=context.loops | {place})
        self.end_trails((*place, -1), start)
        start = [dataclasses.replace(x, trails=()) for x in start]
        rows = [self.row_of(x, place) for x in third] if is_scan else []
        carry = [
            dataclasses.replace(x, label=(place, i), loops=x.loops | {place})
            for i, x in enumerate(start)
        ]
        while True:
            if is_scan:
                tests, results = [], self.body(inner, step, 0, first + carry + rows)
            else:
                tests = self.body(inner, step, 0, first + carry)
                results = self.body(inner, step, 1, second + carry)
            grown = [
                # A carry that is handed on unchanged is a constant.
                initial if new.label == old.label else joined([old, new, *tests], old.label)
                for initial, old, new in zip(start, carry, results, strict=False)
            ]
            if grown == carry:
                break
            carry = grown
        self.has_while |= not is_scan and any(x.sources for x in operands)
        return [
            dataclasses.replace(x, label=(place, "end", i), loops=x.loops - {place})
            for i, x in enumerate(carry + results[len(carry) :])
        ]
