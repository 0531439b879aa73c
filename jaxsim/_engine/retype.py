"""Running a traced program inside a `shard_map`, though it was traced outside.

JAX's types name the mesh and the kinds of its axes, so a trace is valid only where it was made. And
a function that closes over an array on an explicit mesh cannot be traced inside a `shard_map`. So
the program is traced outside, and each of its equations is then bound again, with every array whole
on every device. The `shard_map` must have `check_vma=False`.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from .._backend import internals, primitives
from .._backend.primitives import Form
from .._math.gradients import jvp_in, moving, moving_results
from .._types import Array, PyTree
from .interpret import Step, walk
from .job import Job
from .pieces import Program


def run_here(closed: Any, *arrays: Array) -> list[Array]:
    """Evaluate a traced program on the mesh that is in force."""
    return _Retyper(jax.sharding.get_abstract_mesh()).run(closed, *arrays)


@dataclasses.dataclass(frozen=True)
class _Retyper:
    mesh: Any

    def run(self, closed: Any, *arrays: Array) -> list[Array]:
        with jax.sharding.use_abstract_mesh(self.mesh):
            return walk(closed, arrays, self._constant, self._apply, mesh=self.mesh)

    def _constant(self, x: Any) -> Any:
        is_placed = isinstance(x, jax.Array) and not jax.typeof(x).sharding.mesh.empty
        return jax.device_get(x) if is_placed else x

    def _type(self, like: Any) -> Any:
        return (
            like.update(sharding=NamedSharding(self.mesh, P())) if hasattr(like, "ndim") else like
        )

    def _apply(self, step: Step, arrays: list[Array]) -> Sequence[Array]:
        if primitives.only_places(step.equation):
            return arrays
        if step.form is Form.JIT:
            return jax.jit(functools.partial(self.run, step.bodies[0]))(*arrays)
        if primitives.has_reverse_mode_only(step.equation):
            return self._with_vjp(step)(*arrays)
        if primitives.has_custom_derivative(step.equation) or primitives.is_high_level(
            step.equation
        ):
            return self._with_jvp(step)(*arrays)
        changes = {name: self._parameter(step, x) for name, x in step.equation.params.items()}
        equation = step.equation.replace(params=changes)
        return internals.bind_equation(equation, arrays)

    def _parameter(self, step: Step, x: Any) -> Any:
        if internals.is_program(x):
            types = [self._type(y.aval) for y in getattr(x, "jaxpr", x).invars]
            closed = jax.make_jaxpr(functools.partial(self.run, x))(*types)
            return closed if hasattr(x, "consts") else closed.jaxpr
        if isinstance(x, NamedSharding):
            return NamedSharding(self.mesh, P(*[None] * len(x.spec)))
        if isinstance(x, Job):
            return dataclasses.replace(x, sharding=None)
        if isinstance(x, Program):

            def run(together: int, *arrays: Array) -> PyTree:
                return self._later(step, functools.partial(x.run, together), _types(step), arrays)

            return dataclasses.replace(x, run=run, results=tuple(map(self._type, x.results)))
        if isinstance(x, tuple) and (type(x) is tuple or hasattr(x, "_make")):
            return getattr(x, "_make", tuple)(self._parameter(step, y) for y in x)
        return x

    def _later(
        self, step: Step, function: Callable[..., PyTree], types: Sequence[Any], arrays: Any
    ) -> PyTree:
        """Trace what a rule of the step computes on the step's own mesh, and run it here."""
        with internals.context_of(step.equation):
            closed, like = jax.make_jaxpr(function, return_shape=True)(*types)
        return jax.tree.unflatten(jax.tree.structure(like), self.run(closed, *arrays))

    def _with_jvp(self, step: Step) -> Callable[..., list[Array]]:
        function, types = jax.custom_jvp(self._body(step)), _types(step)

        def original(*arrays: Array) -> list[Array]:
            return step.apply(arrays)

        @functools.partial(function.defjvp, symbolic_zeros=True)
        def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
            places = moving(tangents)
            with internals.context_of(step.equation):
                moved = moving_results(original, types, places)

            def both(*arrays: Array) -> Any:
                given = dict(zip(places, arrays[len(types) :], strict=True))
                results, changes = jvp_in(places, original, arrays[: len(types)], given)
                return results, {i: changes[i] for i in moved}

            all_types = [*types, *(types[i].to_tangent_aval() for i in places)]
            arrays = [*primals, *(tangents[i] for i in places)]
            results, changes = self._later(step, both, all_types, arrays)
            zeros = (SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in results)
            return results, [changes.get(i, zero) for i, zero in enumerate(zeros)]

        return function

    def _with_vjp(self, step: Step) -> Callable[..., list[Array]]:
        function, types = jax.custom_vjp(self._body(step)), _types(step)
        places = primitives.differentiable_operands(step.equation)
        results = [x.aval.to_tangent_aval() for x in step.equation.outvars]

        def pulled_back(arrays: list[Array], cotangents: list[Array]) -> Any:
            def varied(moved: dict[int, Array]) -> list[Array]:
                return step.apply([moved.get(i, x) for i, x in enumerate(arrays)])

            return jax.vjp(varied, {i: arrays[i] for i in places})[1](cotangents)[0]

        def backward(arrays: Any, cotangents: Any) -> tuple[Array | None, ...]:
            found = self._later(step, pulled_back, [types, results], [*arrays, *cotangents])
            return tuple(map(found.get, range(len(arrays))))

        function.defvjp(lambda *arrays: (function(*arrays), arrays), backward)
        return function

    def _body(self, step: Step) -> Callable[..., list[Array]]:
        if primitives.is_high_level(step.equation):
            with internals.context_of(step.equation):
                body = internals.in_plain_primitives(lambda *x: step.apply(x), *_types(step))
        else:
            body = step.bodies[0]
        return lambda *arrays: self.run(body, *arrays)


def _types(step: Step) -> list[Any]:
    return [x.aval for x in step.equation.invars]
