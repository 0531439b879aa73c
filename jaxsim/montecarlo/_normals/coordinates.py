"""Giving the draws of a traced run their own standard normals.

A draw gets normals if it has an inverse and a key of its own, and if there is room. Every other
draw keeps its bits, which come from the run's key. So a key that is used twice still gives one
draw, and a key that does not come from the run's still gives a constant.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.checks import check_p
from ..._arguments.failures import flag_p
from ..._backend import primitives
from ..._backend.modes import is_symbolic, standard_promotion
from ..._backend.primitives import Form
from ..._engine import marks
from ..._engine.devices import as_type, in_present_mesh, replicated
from ..._engine.interpret import Interpreter, Place, Plain, Step, encloses, holds_any
from ..._types import Array, Numbers, PyTree, Shape
from .._gradient.families import draw_of_jax
from .._gradient.flow import Context, Facts, Flow, joined
from .._gradient.sites import Use, reused_among
from . import quantiles  # noqa: F401  It fills in marks.QUANTILES.

#: A draw in a while loop gets normals in so many turns.
_TURNS = 16


class Draw(NamedTuple):
    """A draw that has an inverse."""

    #: Where its key is used.
    use: Place
    #: The shape of its normals: an axis for each loop around it, and then its own.
    shape: Shape
    #: It takes the normals and the operands of the draw's equation.
    inverse: Callable[[Array, list[Array]], marks.Inverted]


def _by_mark(step: Step, z: Array, arrays: list[Array]) -> marks.Inverted:
    leaves = marks.read(step.equation, arrays).parameters["leaves"]
    return step.equation.params["about"].inverse.function(z, *map(jnp.asarray, leaves))


def _of_jax(name: str, z: Array, arrays: list[Array]) -> marks.Inverted:
    return marks.Inverted(marks.QUANTILES[name](z, *(jnp.reshape(x, ()) for x in arrays[1:])))


class Coordinates(Flow):
    """The draws of a program whose last argument is its key, and where their normals lie."""

    def __init__(self, closed: Any, room: float) -> None:
        super().__init__()
        self.uses: dict[Place, Use] = {}
        self._found: dict[Place, Draw] = {}
        #: The latest use of a key, if that key is random and no draw has yet been found for it.
        self._open: Place | None = None
        key = Facts(is_random=True)
        #: The label of the run's own key.
        self.key = key.label
        self.run(closed, [*(Facts() for _ in closed.in_avals[1:]), key], (), Context())
        self.reused = reused_among(self.uses, self.are_exclusive)
        #: The draws that get normals, in order; how many those are; and how many all would need.
        self.draws: dict[Place, Draw] = {}
        self.size = self.needed = 0
        for place, draw in self._found.items():
            size = math.prod(draw.shape)
            if draw.use in self.reused or is_symbolic(size) or not size:
                continue
            self.needed += size
            if self.size + size <= room:
                self.draws[place], self.size = draw, self.size + size

    def apply(self, context: Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        if not (family := draw_of_jax((*context.steps, step))):
            return super().apply(context, step, operands)
        self._use(context, step, operands[0])
        shape = step.equation.outvars[0].aval.shape
        self._add(context, step, shape, functools.partial(_of_jax, family.name))
        return [joined(operands, self.label(step, operands))]

    def equation(self, context: Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        equation, about = step.equation, marks.about(step.equation)
        if about and about.inverse and not about.shares_key:
            self._add(context, step, about.inverse.shape, functools.partial(_by_mark, step))
        if about or equation.primitive in (flag_p, check_p):
            return operands[:1]
        if primitives.consumes_key(equation):
            self._use(context, step, operands[0])
        elif step.bodies and holds_any(equation, primitives.consumes_key):
            self.body(context._replace(is_sealed=True), step, 0, operands)
        whole, label = joined(operands), self.label(step, operands)
        return [replace(whole, label=(label, i)) for i in range(len(equation.outvars))]

    def _use(self, context: Context, step: Step, key: Facts) -> None:
        self.uses[step.place] = Use.of(context, step, key)
        self._open = step.place if key.is_random and not context.is_sealed else None

    def _add(self, context: Context, step: Step, shape: Shape, inverse: Any) -> None:
        """Of two inverses around one use of a key, the inner one serves."""
        if self._open is not None:
            loops = (x for x in context.steps if x.form in (Form.SCAN, Form.WHILE))
            lengths = (x.equation.params.get("length", _TURNS) for x in loops)
            self._found[step.place] = Draw(self._open, (*lengths, *shape), inverse)
        self._open = None

    def cut(self, normals: Array) -> dict[Place, Array]:
        """Return the normals of each draw."""
        sizes = [math.prod(x.shape) for x in self.draws.values()]
        parts = lax.split(normals[: self.size], sizes) if sizes else []
        pairs = zip(self.draws.items(), parts, strict=True)
        return {place: z.reshape(draw.shape) for (place, draw), z in pairs}


class _Chooser(Interpreter):
    """Its inputs are the normals of the draws, and its state counts the turns of a while loop."""

    def __init__(self, coordinates: Coordinates, normals: Array, is_relaxed: bool) -> None:
        super().__init__(coordinates.cut(normals))
        self.draws, self.is_relaxed = coordinates.draws, is_relaxed
        self._involved = encloses(self.draws)
        #: Whether the while loops around the present equation are in turns that have normals.
        self._has_normals: Numbers = True

    def constant(self, x: Any) -> Plain:
        return Plain(x)

    def is_involved(self, step: Step, operands: list[Plain]) -> bool:
        return step.place in self._involved

    def _apply(self, step: Step, operands: list[Plain]) -> Sequence[Plain]:
        if step.place not in self.draws:
            return super()._apply(step, operands)
        arrays, like = [x.value for x in operands], step.equation.outvars[0].aval
        with standard_promotion():
            x, smooth = self.draws[step.place].inverse(self.inputs[step.place], replicated(arrays))
            x = as_type(jnp.broadcast_to(x, like.shape).astype(like.dtype), like)
            if self._has_normals is not True:
                x = jnp.where(in_present_mesh(self._has_normals), x, step.apply(arrays)[0])
            if self.is_relaxed and smooth is not None:
                x = marks.marked(x, marks.Score(deviation=-smooth), site=0)
        return [Plain(x)]

    def while_loop(self, step: Step, operands: list[Plain]) -> list[Plain]:
        outer, self.state = self.state, jnp.zeros((), np.int32)
        results = super().while_loop(step, operands)
        self.state = outer
        return results

    def _body(self, step: Step, number: int, state: PyTree, operands: list[Any]) -> tuple[Any, Any]:
        if step.form is not Form.WHILE:
            return super()._body(step, number, state, operands)
        inputs, has_normals, row = self.inputs, self._has_normals, jnp.minimum(state, _TURNS - 1)
        self.inputs = {place: z[row] for place, z in self._inputs_within(step).items()}
        self._has_normals = in_present_mesh(has_normals) & (state < _TURNS)
        state, results = super()._body(step, number, state, operands)
        self.inputs, self._has_normals = inputs, has_normals
        return jnp.minimum(state + number, _TURNS), results


class Point(NamedTuple):
    """What decides one run: its standard normals, and a key for the draws that get none."""

    normals: Array
    key: Array


def run_at(point: Point | Array, run: Callable[[Array], PyTree], is_relaxed: bool = False) -> Any:
    """Return run(key), for a key or at a point. The draws of `run` must have their marks.

    With `is_relaxed`, each count is marked for `Relaxer` with its smooth stand-in.
    """
    if not isinstance(point, Point):
        return run(point)
    closed, like = jax.make_jaxpr(run, return_shape=True)(point.key)
    chooser = _Chooser(Coordinates(closed, point.normals.size), point.normals, is_relaxed)
    results = chooser.run(closed, [Plain(point.key)])
    return jax.tree.unflatten(jax.tree.structure(like), [x.value for x in results])
