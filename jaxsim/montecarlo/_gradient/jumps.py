"""Finding what a derivative along the paths would leave out.

A *jump* is a discontinuity of a value that moves and is random: the derivative on either side is
then wrong on average. A *kink* is a jump of the derivative, and so spoils the second one. Whatever
is not known to be continuous may jump.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend.core import Literal

from ..._backend import internals, primitives
from ..._backend.primitives import Continuity
from ..._engine.interpret import Place, Step
from .authors import function_of_jax
from .edits import KINK
from .flow import Facts
from .trails import is_search

#: The functions of JAX of which only some results are continuous.
_BY_RESULT: dict[str | None, list[Continuity]] = {"slogdet": [Continuity.JUMP, Continuity.SMOOTH]}


class Cause(enum.Enum):
    """Why a part of a derivative is left out."""

    #: An equation jumps, or has a kink.
    JUMP = enum.auto()
    #: Likewise, and it compares a value that does not move with one that is not random.
    THRESHOLD = enum.auto()
    #: Nothing is known of a primitive.
    UNKNOWN = enum.auto()
    #: A draw stands inside a function with a derivative of its own.
    SEALED = enum.auto()
    #: A draw has the same key in every run, and parameters that are random.
    FIXED_KEY = enum.auto()
    #: A value is written to a mutable reference.
    REFERENCE = enum.auto()
    #: A `stop_gradient` hides something that reaches a result or the parameter of a draw.
    STOP = enum.auto()
    #: It hides something that is only compared or rounded, which says that this is meant.
    MEANT = enum.auto()


class Jump(NamedTuple):
    """A place where a derivative of this order, or a higher one, is wrong."""

    place: Place
    cause: Cause
    order: Continuity = Continuity.JUMP
    #: Where the derivative of its operands comes from. If all of these are held, it goes away.
    sources: frozenset[Place] = frozenset()


def at_stops(stops: frozenset[Place], cause: Cause) -> frozenset[Jump]:
    return frozenset(Jump(place, cause) for place in stops)


def is_one_equation(step: Step) -> bool:
    """Whether a call is judged as a whole, and not by what is inside it."""
    return is_search(step) or function_of_jax(step) in _BY_RESULT


def continuity_at(step: Step, operands: Sequence[Facts]) -> list[Continuity]:
    """Return how each result of an equation behaves, given what is known of its operands."""
    equation = step.equation
    if internals.is_in_scope(equation, KINK):
        return [Continuity.KINK]
    if (name := function_of_jax(step)) in _BY_RESULT:
        return _BY_RESULT[name]
    if not primitives.tests_equality(equation):
        return primitives.continuity_of(equation)
    # Two numbers are equal with a probability above 0 only after a kink, as in `x == x.max()`.
    may_tie = any(jump.order is Continuity.KINK for x in operands for jump in x.jumps)
    constants = [x.val for x in equation.invars if isinstance(x, Literal)]
    is_guard = operands[0].label == operands[1].label or not np.isfinite(constants).all()
    return [Continuity.JUMP if may_tie and not is_guard else Continuity.SMOOTH]


def cause_at(step: Step, operands: Sequence[Facts]) -> Cause:
    """Return why an equation jumps."""
    if primitives.is_less(step.equation) is not None:
        is_threshold = all(x.is_random != bool(x.sources) for x in operands)
        return Cause.THRESHOLD if is_threshold else Cause.JUMP
    is_whole = not any(map(primitives.is_float, step.equation.outvars))
    return Cause.JUMP if is_whole or primitives.is_known(step.equation) else Cause.UNKNOWN
