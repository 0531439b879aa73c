"""Editing the trace of a user's function before it is opened.

Opening takes the floats out of a trace. Whether `where(x > a, x, b)` is continuous depends on them,
so that is settled first, and the comparison is put in a named scope that the survey knows.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

from jax.extend.core.primitives import copy_p
from jax.tree_util import Partial

from ..._backend import internals, primitives
from ..._backend.primitives import Continuity
from ..._engine.closures import opened
from ..._engine.interpret import Place, Step, encloses, holds_any, steps
from ..._types import PyTree
from .authors import Author
from .estimators import Method
from .kinks import kinks_in

#: The scope of a comparison across which the program is continuous.
KINK = "jaxsim_kink"


def opened_for(
    method: Method, function: Callable[..., PyTree], *given: Any, **options: Any
) -> Partial:
    """Do as `opened` does, with the marks and the edits that its derivatives need."""
    estimator = method.estimator
    options.setdefault("has_marks", estimator.follows_counts or estimator.is_unbiased)
    return opened(function, *given, edit=functools.partial(_edited, method), **options)


def _edited(method: Method, closed: Any) -> tuple[Any, Hashable]:
    kinks = frozenset(kinks_in(closed))
    involved, ignores = encloses(kinks), method.stop_gradient == "ignore"

    def program(closed: Any, place: Place, around: tuple[Step, ...]) -> Any:
        return internals.with_equations(
            closed, [equation((*around, x)) for x in steps(closed, place)]
        )

    def equation(nest: tuple[Step, ...]) -> Any:
        step = nest[-1]
        if step.place in kinks:
            return internals.with_scope(step.equation, KINK)
        may_stop = ignores and holds_any(step.equation, primitives.stops_gradient)
        if may_stop and primitives.stops_gradient(step.equation) and _is_the_users(nest):
            return step.equation.replace(primitive=copy_p)
        if not (step.bodies and (may_stop or step.place in involved)):
            return step.equation
        if primitives.has_custom_derivative(step.equation):  # Its rule decides, and not its body.
            return step.equation
        return step.with_bodies(
            [program(x, (*step.place, i), nest) for i, x in enumerate(step.bodies)]
        )

    return (program(closed, (), ()) if kinks or ignores else closed), kinks


def _is_the_users(nest: tuple[Step, ...]) -> bool:
    author = Author.of(nest)
    is_listed = author.continuity is not Continuity.JUMP
    return not (is_listed or author.is_ours or author.sampler_of_jax)
