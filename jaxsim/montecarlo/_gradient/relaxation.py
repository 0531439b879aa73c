"""Running a simulation with each discrete draw differentiated as its mean.

Every value stays what it was. Beside an integer or a boolean goes a float of the same value, its
*twin*, which carries a derivative. The result is biased as a gradient. It serves as the
straight-through estimator, and gives the coefficients of the linear term, where any would do.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.checks import check_p
from ..._arguments.dtypes import as_dtype
from ..._arguments.failures import flag_p
from ..._backend import primitives
from ..._backend.modes import is_symbolic, size_bound
from ..._backend.primitives import Form
from ..._engine import marks
from ..._engine.interpret import Interpreter, Place, Step, nests
from ..._engine.loops import select
from ..._engine.marks import Kind, mark_p
from ..._engine.primitive import draw_p
from ..._types import Array, PyTree
from .push_out import change_of
from .scores import site_number
from .simulation import lengths_around

#: A draw in a loop gets at most about so many nudges. Beyond that, its elements share one.
_MOST_NUDGES = 1 << 21
#: A long scan is cut into nested ones of at most this length. Reverse mode keeps one turn of each.
_NESTED_LENGTH = 12


class _Outcomes(NamedTuple):
    """A value that follows from an index: what it would be for each outcome, and their weights."""

    values: Array
    #: Zeros with the derivative of the one-hot vector, which lies along their last axis.
    weights: Array


class Relaxed(NamedTuple):
    value: Array
    twin: Array | None = None
    outcomes: _Outcomes | None = None

    @property
    def smooth(self) -> Array:
        """The value as a float with its derivative."""
        if self.outcomes:
            return _blended(self.value, self.outcomes)
        if self.twin is not None:
            return self.twin
        x = self.value
        return x if _is_float(x) else jnp.asarray(x).astype(as_dtype(None))


def _is_float(x: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.result_type(x), np.inexact)


def _can_have_twin(x: Any) -> bool:
    return any(
        jax.dtypes.issubdtype(jnp.result_type(x), kind) for kind in (np.signedinteger, np.bool_)
    )


def _blended(x: Array, outcomes: _Outcomes) -> Array:
    dtype = x.dtype if _is_float(x) else as_dtype(None)
    weights = jnp.moveaxis(outcomes.weights, -1, 0)
    weights = weights.reshape(len(weights)) if weights.size == len(weights) else weights
    weights = lax.expand_dims(weights, range(weights.ndim, outcomes.values.ndim))
    values = lax.stop_gradient(outcomes.values.astype(dtype))
    change = (weights * jnp.where(jnp.isfinite(values), values, 0)).sum(0)
    return x.astype(dtype) + change.astype(dtype)


def _with_twin(x: Array, twin: Array) -> Relaxed:
    if _is_float(x):
        return Relaxed(x + change_of(twin).astype(x.dtype))
    return Relaxed(x, twin.astype(as_dtype(None))) if _can_have_twin(x) else Relaxed(x)


class Relaxer(Interpreter):
    """Its inputs are the *nudges*: zeros that are added to the draws.

    So the gradient in the nudges is the derivative of the result in each discrete draw.
    """

    def __init__(self, nudges: dict[Place, Array] | None = None, is_long: bool = False) -> None:
        super().__init__(nudges)
        self.is_reverse, self.is_long = nudges is not None, is_long

    def constant(self, x: Any) -> Relaxed:
        return Relaxed(x)

    def is_involved(self, step: Step, operands: list[Relaxed]) -> bool:
        return True

    def filled(self, x: Relaxed) -> Relaxed:
        return Relaxed(x.value, x.smooth if _can_have_twin(x.value) else None)

    def while_loop(self, step: Step, operands: list[Relaxed]) -> list[Relaxed]:
        if not self.is_reverse:
            return super().while_loop(step, operands)
        return [*map(Relaxed, step.apply(lax.stop_gradient([x.value for x in operands])))]

    def loop(self, turn: Any, first: PyTree, rows: PyTree, **options: Any) -> tuple[Any, Any]:
        length = options["length"]
        if self.is_long and not is_symbolic(length) and length > _NESTED_LENGTH:
            return _nested_scan(turn, first, rows, length, options["reverse"])
        return super().loop(turn, first, rows, **options)

    def equation(self, step: Step, operands: list[Relaxed]) -> Sequence[Relaxed]:
        arrays = [x.value for x in operands]
        if site_number(step.equation) is not None:
            return [self._draw(step, operands)]
        if step.equation.primitive in (flag_p, check_p, mark_p):
            return [operands[0]._replace(value=step.apply(arrays)[0])]
        if self.is_reverse:
            fixed = _without_derivative(step)
            arrays = [lax.stop_gradient(x) if i in fixed else x for i, x in enumerate(arrays)]
        results = step.apply(arrays)
        if all(x.twin is None and not x.outcomes for x in operands):
            return [*map(Relaxed, results)]
        return self._by_outcomes(step, operands, results) or self._by_twins(step, operands, results)

    def _draw(self, step: Step, operands: list[Relaxed]) -> Relaxed:
        mark = marks.read(step.equation, [y.value for y in operands])
        x, kind = mark.value, marks.kind_of(step.equation)
        if mark.deviation is None:
            return operands[0] if kind is Kind.BOUNDARY else Relaxed(lax.stop_gradient(x))
        change = self.inputs.get(step.place, 0) - change_of(mark.deviation)
        if kind is Kind.INDEX:
            count = change.shape[-1]
            values = lax.broadcasted_iota(x.dtype, (count, *x.shape), 0)
            return Relaxed(x, outcomes=_Outcomes(values, change))
        return _with_twin(lax.stop_gradient(x), lax.stop_gradient(x).astype(change.dtype) + change)

    def _by_outcomes(self, step: Step, operands: list[Relaxed], results: list[Array]) -> Any:
        """Compute the equation for every outcome of one index, if its elements stay in line."""
        given = [x.outcomes for x in operands if x.outcomes]
        if not given or step.equation.primitive is draw_p or step.equation.effects:
            return None
        weights, shape = given[0].weights, given[0].weights.shape[:-1]
        is_in_line = weights.size == weights.shape[-1] or all(
            x.shape[: len(shape)] == shape for x in results
        )
        if not is_in_line or any(x.twin is not None for x in operands):
            return None
        are_numbers = all(_is_float(x) or _can_have_twin(x) for x in results)
        if not are_numbers or any(x.weights is not weights for x in given):
            return None
        arrays = lax.stop_gradient([x.outcomes.values if x.outcomes else x.value for x in operands])
        axes = [0 if x.outcomes else None for x in operands]
        each = [_Outcomes(x, weights) for x in jax.vmap(step.apply, [axes])(arrays)]
        pairs = zip(results, each, strict=True)
        return [
            Relaxed(_blended(x, own)) if _is_float(x) else Relaxed(x, outcomes=own)
            for x, own in pairs
        ]

    def _by_twins(self, step: Step, operands: list[Relaxed], results: list[Array]) -> list[Relaxed]:
        twins = [x.smooth if _can_have_twin(x.value) else x.value for x in operands]
        first = operands[0].value
        is_logical = jnp.result_type(first) == np.bool_
        rule = primitives.relaxation_of(step.equation, is_logical)
        if step.form is Form.SELECT:
            if not (_is_float(results[0]) or _can_have_twin(results[0])):
                return [Relaxed(results[0])]
            twin = results[0] if _is_float(results[0]) else lax.select_n(first, *twins[1:])
            gap = lax.stop_gradient(twins[2] - twins[1]) if is_logical else jnp.zeros_like(twin)
            change = change_of(twins[0]) * jnp.where(jnp.isfinite(gap), gap, 0)
            return [_with_twin(results[0], change if _is_float(results[0]) else twin + change)]
        if rule:
            return [_with_twin(results[0], rule(*twins))]
        found = self._twins_of(step, operands, twins, results) or results
        return [
            _with_twin(x, twin) if _can_have_twin(x) and _is_float(twin) else Relaxed(x)
            for x, twin in zip(results, found, strict=True)
        ]

    def _twins_of(
        self, step: Step, operands: list[Relaxed], twins: list[Array], results: list[Array]
    ) -> list[Array]:
        """Return the results of an equation of integers as floats, or none if it has no rule."""
        equation, arrays = step.equation, [x.value for x in operands]
        if all(map(_can_have_twin, results)):
            if step.form is Form.MOVE or primitives.moves_data(equation):
                count = primitives.moves_data(equation) or 1
                return step.bind(*twins[:count], *arrays[count:])
            if step.form is Form.JOIN or primitives.is_arithmetic(equation):
                return step.bind(*twins)
        # The linear term is unbiased with any coefficients. More rules for it would change the
        # estimate that a key gives, so it takes only those without which a mesh would.
        is_wanted = not self.is_reverse or primitives.only_places(equation)
        if not is_wanted or not any(map(_can_have_twin, results)):
            return []
        if step.form is Form.WRAPPED and all(map(_can_have_twin, arrays)):
            return [x.smooth for x in self.run(step.bodies[0], operands, (*step.place, 0))]
        return jax.tree.leaves(primitives.on_floats(equation, twins, arrays))


def _without_derivative(step: Step) -> list[int]:
    """Return the operands in which JAX refuses to differentiate an equation, such as a callback.

    A nudge reaches values that the parameters do not, so the simulation need not have a derivative
    there. Only the way through that one operand is then left out of the linear term.
    """
    if primitives.has_every_derivative(step.equation):
        return []
    types = [x.aval for x in step.equation.invars]

    def is_refused(places: list[int]) -> bool:
        def pull_back(*arrays: Array) -> Any:
            def varied(moved: dict[int, Array]) -> list[Array]:
                results = step.apply([moved.get(i, x) for i, x in enumerate(arrays)])
                return [x for x in results if _is_float(x)]

            results, back = jax.vjp(varied, {i: arrays[i] for i in places})
            return back(results)

        try:
            jax.make_jaxpr(pull_back)(*types)
        except (TypeError, ValueError, NotImplementedError):
            return True
        return False

    floats = [i for i, x in enumerate(step.equation.invars) if primitives.is_float(x)]
    return [i for i in floats if is_refused([i])] if floats and is_refused(floats) else []


def _nested_scan(turn: Any, first: PyTree, rows: PyTree, length: int, reverse: bool) -> Any:
    """Do as `lax.scan` does, in nested loops that reverse mode computes again (Griewank, 1992)."""
    depth = math.ceil(math.log(length, _NESTED_LENGTH))
    shape = (math.ceil(length ** (1 / depth) - 1e-9),) * depth
    numbers = np.arange(math.prod(shape)).reshape(shape)
    order = np.minimum(numbers, length - 1)

    def inner(carry: PyTree, now: tuple[Any, PyTree]) -> tuple[Any, Any]:
        new, results = turn(carry, now[1])
        return select(now[0] < length, new, carry), results

    for _ in shape:
        inner = functools.partial(lax.scan, jax.checkpoint(inner))
    rows = jax.tree.map(lambda x: x[length - 1 - order if reverse else order], rows)
    carry, results = inner(first, (numbers, rows))
    ordered = jax.tree.map(lambda x: x.reshape(numbers.size, *x.shape[depth:])[:length], results)
    return carry, jax.tree.map(lambda x: x[::-1], ordered) if reverse else ordered


def nudges_for(program: Any) -> tuple[dict[Place, Array], dict[Place, int]]:
    """Return zeros for each site that has a deviation and stands in no while loop.

    They have an axis for each scan around it, and then its own. Also return how many elements of
    the draws share each zero, which is 1 unless there would be too many.
    """
    nudges, shares = {}, {}
    for *around, step in nests(program):
        if site_number(step.equation) is None or any(x.form is Form.WHILE for x in around):
            continue
        if deviation := marks.read(step.equation, step.equation.invars).deviation:
            lengths = lengths_around(around)
            whole = [*lengths, *deviation.aval.shape]
            shape, is_index = whole.copy(), marks.kind_of(step.equation) is Kind.INDEX
            for axis in reversed(range(1, len(whole) - is_index) if lengths else ()):
                shape[axis] = 1 if size_bound(math.prod(shape)) > _MOST_NUDGES else shape[axis]
            # A scalar zero would have no mesh in its type, and its gradient that of its draw.
            nudges[step.place] = jnp.zeros(math.prod(shape), as_dtype(None)).reshape(shape)
            shares[step.place] = math.prod(x for x, y in zip(whole, shape, strict=True) if x != y)
    return nudges, shares
