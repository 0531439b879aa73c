"""Running a simulation with each discrete draw differentiated as its mean.

Every value stays what it was. Beside an integer or a boolean goes a float of the same value, its
*twin*, which carries a derivative. The result is biased as a gradient. It serves as the
straight-through estimator, and gives the coefficients of the linear term, where any would do.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.checks import check_p
from .._arguments.dtypes import as_dtype
from .._arguments.failures import flag_p
from .._backend import internals
from .._backend.internals import Form
from .._engine.interpret import Interpreter, Place, Step
from .._engine.marks import Kind, mark_p
from .._engine.primitive import draw_p
from .._types import Array
from ._scores import score_at
from ._survey import Survey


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
        return (
            self.value if _is_float(self.value) else jnp.asarray(self.value).astype(as_dtype(None))
        )


def _is_float(x: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.result_type(x), np.inexact)


def _can_have_twin(x: Any) -> bool:
    return any(
        jax.dtypes.issubdtype(jnp.result_type(x), kind) for kind in (np.signedinteger, np.bool_)
    )


def _zero(x: Array) -> Array:
    return x - lax.stop_gradient(x)


def _blended(x: Array, outcomes: _Outcomes) -> Array:
    dtype = x.dtype if _is_float(x) else as_dtype(None)
    weights = jnp.moveaxis(outcomes.weights, -1, 0)
    weights = weights.reshape(len(weights)) if weights.size == len(weights) else weights
    weights = lax.expand_dims(weights, range(weights.ndim, outcomes.values.ndim))
    values = lax.stop_gradient(outcomes.values.astype(dtype))
    return x.astype(dtype) + (weights * jnp.where(jnp.isfinite(values), values, 0)).sum(0).astype(
        dtype
    )


def _with_twin(x: Array, twin: Array) -> Relaxed:
    if _is_float(x):
        return Relaxed(x + _zero(twin).astype(x.dtype))
    return Relaxed(x, twin.astype(as_dtype(None))) if _can_have_twin(x) else Relaxed(x)


class Relaxer(Interpreter):
    """Its inputs are zeros, which are added to the deviations of the draws."""

    def __init__(self, survey: Survey, nudges: dict[Place, Array] | None = None) -> None:
        super().__init__(nudges)
        self.survey, self.is_reverse = survey, nudges is not None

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

    def equation(self, step: Step, operands: list[Relaxed]) -> Sequence[Relaxed]:
        arrays, site = [x.value for x in operands], self.survey.sites.get(step.place)
        if site and self.survey.is_scored(site):
            return [self._draw(step, operands)]
        if step.equation.primitive in (flag_p, check_p, mark_p):
            return [operands[0]._replace(value=step.apply(arrays)[0])]
        if step.form is Form.WRAPPED and internals.source_of(step.bodies[0]).name == "no_gradient":
            arrays = lax.stop_gradient(arrays) if self.is_reverse else arrays
        results = step.apply(arrays)
        if all(x.twin is None and not x.outcomes for x in operands):
            return [*map(Relaxed, results)]
        return self._by_outcomes(step, operands, results) or self._by_twins(step, operands, results)

    def _draw(self, step: Step, operands: list[Relaxed]) -> Relaxed:
        site = self.survey.sites[step.place]
        x, score = score_at(site, [y.value for y in operands])
        if score.deviation is None:
            return operands[0] if site.kind is Kind.BOUNDARY else Relaxed(lax.stop_gradient(x))
        change = self.inputs.get(step.place, 0) - _zero(score.deviation)
        if site.kind is Kind.INDEX:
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
        if any(x.weights is not weights for x in given) or not all(
            _is_float(x) or _can_have_twin(x) for x in results
        ):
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
        rule = internals.relaxation_of(step.equation, is_logical)
        if step.form is Form.SELECT:
            if not (_is_float(results[0]) or _can_have_twin(results[0])):
                return [Relaxed(results[0])]
            twin = results[0] if _is_float(results[0]) else lax.select_n(first, *twins[1:])
            gap = lax.stop_gradient(twins[2] - twins[1]) if is_logical else jnp.zeros_like(twin)
            change = _zero(twins[0]) * jnp.where(jnp.isfinite(gap), gap, 0)
            return [_with_twin(results[0], change if _is_float(results[0]) else twin + change)]
        if rule:
            return [_with_twin(results[0], rule(*twins))]
        if not all(map(_can_have_twin, results)):
            return [*map(Relaxed, results)]
        if step.form is Form.MOVE or internals.moves_data(step.equation):
            count = internals.moves_data(step.equation) or 1
            found = step.bind(*twins[:count], *(x.value for x in operands[count:]))
        elif step.form is Form.JOIN or internals.is_arithmetic(step.equation):
            found = step.bind(*twins)
        else:
            return [*map(Relaxed, results)]
        return [*map(_with_twin, results, found)]


def nudges_for(survey: Survey) -> dict[Place, Array]:
    """Return zeros for each draw that has a deviation and stands in no while loop."""
    zeros = functools.partial(jnp.zeros, dtype=as_dtype(None))
    found = {}
    for place, site in survey.sites.items():
        equation = site.step.equation
        deviation = equation.outvars if site.side is not None else equation.invars[5:]
        if deviation and not site.context.is_in_while:
            found[place] = zeros((*site.context.lengths, *deviation[0].aval.shape))
    return found
