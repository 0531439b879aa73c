"""Running a traced program with values of our own, through jit, branches and loops.

A subclass of `Interpreter` says what a value is, and what one plain equation does to values. This
file holds the walk itself. A value is a pytree whose `value` is the array of the original program.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, Primitive, jaxprs_in_params

from .._backend import internals, primitives
from .._backend.modes import varying_like
from .._backend.primitives import Form
from .._types import Array, Numbers, PyTree
from .devices import in_present_mesh
from .loops import select

#: Where an equation stands: its number, after those of the equations and bodies around it.
Place: TypeAlias = tuple[int, ...]


class Step(NamedTuple):
    """An equation, with the program that holds it."""

    jaxpr: Any
    equation: Any
    place: Place

    @property
    def form(self) -> Form:
        return primitives.form_of(self.equation)

    def apply(self, arrays: Sequence[Any]) -> list[Array]:
        """Compute what the original program does here."""
        return internals.run_equation(self.jaxpr, self.equation, list(arrays))

    def bind(self, *arrays: Any, **changes: Any) -> list[Array]:
        """Apply the primitive to arrays of other types or shapes."""
        return jax.tree.leaves(
            self.equation.primitive.bind(*arrays, **self.equation.params | changes)
        )

    def with_bodies(self, bodies: Sequence[Any]) -> Any:
        """Return the equation with these programs in place of its `bodies`."""
        new = {id(old): x for old, x in zip(self.bodies, bodies, strict=True)}
        changed = {name: new.get(id(x), x) for name, x in self.equation.params.items()}
        if self.form is Form.COND:
            changed["branches"] = tuple(bodies)
        return self.equation.replace(params=changed)

    @property
    def bodies(self) -> list[Any]:
        """The programs inside: the branches, a loop's test and then its body, or the function."""
        parameters = self.equation.params
        if self.form is Form.COND:
            return list(parameters["branches"])
        if self.form is Form.WHILE:
            return [parameters["cond_jaxpr"], parameters["body_jaxpr"]]
        if self.form in (Form.JIT, Form.SCAN, Form.WRAPPED):
            return [parameters.get("call_jaxpr") or parameters["jaxpr"]]
        return []


def holds_any(equation: Any, is_wanted: Callable[[Any], bool]) -> bool:
    """Whether an equation is or holds a wanted one, even in a body that no walk enters."""
    inner = (x for jaxpr in jaxprs_in_params(equation.params) for x in jaxpr.eqns)
    return is_wanted(equation) or any(holds_any(x, is_wanted) for x in inner)


def holds(equation: Any, primitive: Primitive) -> bool:
    """Whether an equation applies a primitive at any depth."""
    return holds_any(equation, lambda x: x.primitive is primitive)


def encloses(places: Iterable[Place]) -> frozenset[Place]:
    """Return these places, and those of all equations around them."""
    return frozenset(place[:i] for place in places for i in range(1, len(place) + 1, 2))


def steps(closed: Any, place: Place = ()) -> list[Step]:
    """Return the steps at the top of a program."""
    jaxpr = getattr(closed, "jaxpr", closed)
    return [Step(jaxpr, equation, (*place, i)) for i, equation in enumerate(jaxpr.eqns)]


def nests(
    closed: Any, enters: Callable[[Step], bool] = lambda _: True
) -> Iterator[tuple[Step, ...]]:
    """Yield each step of a program, at any depth, after the steps that hold it."""

    def within(body: Any, place: Place, around: tuple[Step, ...]) -> Iterator[tuple[Step, ...]]:
        for step in steps(body, place):
            yield (*around, step)
            for number, inner in enumerate(step.bodies if enters(step) else ()):
                yield from within(inner, (*step.place, number), (*around, step))

    return within(closed, (), ())


def walk(
    closed: Any,
    arguments: Sequence[Any],
    constant: Callable[[Any], Any],
    apply: Callable[[Step, list[Any]], Sequence[Any]],
    place: Place = (),
    mesh: Any = None,
) -> list[Any]:
    """Return the results of a program in which apply(step, operands) stands for each equation.

    Each is applied in the context in which it was traced, but on `mesh` if that is given.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    given = [*map(constant, getattr(closed, "consts", ())), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Any) -> Any:
        return constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for step in steps(closed, place):
        with internals.context_of(step.equation, mesh):
            results = apply(step, [*map(read, step.equation.invars)])
        known.update(zip(step.equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def loop_parts(step: Step, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Cut a loop's operands into three.

    Those of a scan are its constants, its carry and its inputs. Those of a while loop are the
    constants of its test, those of its body, and its carry.
    """
    if step.form is Form.SCAN:
        first, second = internals.scan_sizes(step.equation)
    else:
        first, second = (step.equation.params[f"{x}_nconsts"] for x in ("cond", "body"))
    return operands[:first], operands[first : first + second], operands[first + second :]


class Plain(NamedTuple):
    """The value of an interpreter that carries nothing beside each array."""

    value: Array


class Interpreter:
    """One run of a program."""

    #: What the run has gathered so far. It is carried through branches and loops.
    state: PyTree = ()
    #: For each while loop under vmap around the present equation, which members have not finished.
    running: tuple[Array, ...] = ()

    def __init__(self, inputs: dict[Place, Array] | None = None) -> None:
        #: Arrays for single equations, each with a first axis for every scan around its equation.
        #: An axis of length 1 serves all its turns.
        self.inputs = inputs or {}

    def constant(self, x: Any) -> Any:
        """Make a value of a plain array."""
        raise NotImplementedError

    def equation(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        """Apply an equation that is not control flow."""
        raise NotImplementedError

    def is_involved(self, step: Step, operands: list[Any]) -> bool:
        """Whether an equation needs more than to run as it is."""
        raise NotImplementedError

    def filled(self, x: Any) -> Any:
        """Return x with all its optional parts, since every path must give one structure."""
        return x

    def decided_by(self, results: list[Any], test: Any) -> list[Any]:
        """Return the results of a branch or a loop whose course depended on `test`."""
        return results

    def run(self, closed: Any, arguments: Sequence[Any], place: Place = ()) -> list[Any]:
        results = walk(closed, arguments, self.constant, self._apply_on_its_mesh, place)
        self.state = in_present_mesh(self.state)
        return results

    def _apply_on_its_mesh(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        """Bring all that an equation may read into its region of the mesh, and apply it."""
        if jax.sharding.get_abstract_mesh().empty:
            return self._apply(step, operands)
        if primitives.only_places(step.equation):
            operands = in_present_mesh(operands, step.equation.outvars[0].aval)
        outer = self.inputs, self.running
        self.state, self.inputs, self.running = in_present_mesh(
            (self.state, self._inputs_within(step), self.running)
        )
        results = self._apply(step, operands)
        self.inputs, self.running = outer
        return results

    def _inputs_within(self, step: Step) -> dict[Place, Array]:
        depth = len(step.place)
        return {place: x for place, x in self.inputs.items() if place[:depth] == step.place}

    def _apply(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if not self.is_involved(step, operands):
            return [*map(self.constant, step.apply([x.value for x in operands]))]
        if step.form is Form.JIT:
            return self.run(step.bodies[0], operands, (*step.place, 0))
        if primitives.is_checkpoint(step.equation):
            body = jax.checkpoint(functools.partial(self._body, step, 0))
            self.state, results = body(self.state, operands)
            return results
        rules = {Form.COND: self.cond, Form.WHILE: self.while_loop, Form.SCAN: self.scan}
        return rules.get(step.form, self.equation)(step, operands)

    def _body(self, step: Step, number: int, state: PyTree, operands: list[Any]) -> tuple[Any, Any]:
        self.state = state
        results = self.run(step.bodies[number], operands, (*step.place, number))
        return varying_like(self.state, operands), [*map(self.filled, results)]

    def cond(self, step: Step, operands: list[Any]) -> list[Any]:
        index, *arguments = operands
        branches = [
            functools.partial(self._body, step, number, self.state, arguments)
            for number in range(len(step.bodies))
        ]
        self.state, results = lax.switch(index.value, branches)
        return self.decided_by(results, index)

    def may_go_on(self, state: PyTree) -> Numbers:
        """Whether a while loop is allowed another turn."""
        return True

    def while_loop(self, step: Step, operands: list[Any]) -> list[Any]:
        """Under vmap the test is an array, and a member of the batch that stops stays so."""
        for_test, for_body, start = loop_parts(step, operands)

        def tested(state: PyTree, carry: list[Any]) -> tuple[PyTree, Any, list[Any]]:
            state, (test,) = self._body(step, 0, state, for_test + carry)
            return state, test, carry

        def goes_on(now: tuple[PyTree, Any, list[Any]]) -> Array:
            return jnp.any(now[1].value) & self.may_go_on(now[0])

        def turn(now: tuple[PyTree, Any, list[Any]]) -> tuple[PyTree, Any, list[Any]]:
            (state, test, old), outer = now, self.running
            is_batch = jnp.ndim(test.value) > 0
            self.running = (*outer, test.value) if is_batch else outer
            state, new = self._body(step, 1, state, for_body + old)
            new = self.decided_by(new, test)
            state, again, carry = tested(state, select(test.value, new, old) if is_batch else new)
            self.running = outer
            return state, select(test.value, again, test) if is_batch else again, carry

        first = tested(varying_like(self.state, operands), [*map(self.filled, start)])
        self.state, test, end = lax.while_loop(goes_on, turn, first)
        return self.decided_by(end, test)

    def loop(self, turn: Any, first: PyTree, rows: PyTree, **options: Any) -> tuple[Any, Any]:
        """Do as `lax.scan` does."""
        return lax.scan(turn, first, rows, **options)

    def scan(self, step: Step, operands: list[Any]) -> list[Any]:
        constants, start, rows = loop_parts(step, operands)
        inputs = self.inputs
        options = {name: step.equation.params[name] for name in ("length", "reverse", "unroll")}
        own = {
            place: jnp.broadcast_to(x, (options["length"], *x.shape[1:]))
            for place, x in self._inputs_within(step).items()
        }

        def turn(both: tuple[PyTree, list[Any]], now: tuple[Any, list[Any]]) -> tuple[Any, Any]:
            self.inputs = now[0]
            state, results = self._body(step, 0, both[0], constants + both[1] + now[1])
            return (state, results[: len(start)]), results[len(start) :]

        first = varying_like(self.state, operands), [*map(self.filled, start)]
        (self.state, carry), outputs = self.loop(turn, first, (own, rows), **options)
        self.inputs = inputs
        return carry + outputs
