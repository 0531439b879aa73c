"""A traced simulation, and how many of its runs to compute at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from ..._arguments.checks import check_p
from ..._arguments.failures import fail_unless, flag_p
from ..._backend import internals
from ..._backend.modes import size_bound
from ..._backend.primitives import Form
from ..._engine.interpret import Place, Step
from ..._engine.marks import mark_p, traced_with_marks
from ..._engine.tracking import tracked
from ..._types import Array
from .._normals.coordinates import Point, run_at
from .estimators import Request
from .flow import Context, Facts, Flow
from .holding import settled_survey
from .messages import refuse_shared_key
from .survey import Survey

#: The runs in one block hold about this many numbers at a time, and keep this many for a gradient.
#: That suits a CPU's cache. An accelerator computes many blocks at once.
_NUMBERS_IN_BLOCK, NUMBERS_KEPT, _LONGEST_BLOCK = 1 << 16, 1 << 24, 1 << 13


class Sizes(NamedTuple):
    """How many random numbers one run has: in its largest equation, and in all its turns."""

    largest: int
    total: int


def lengths_around(steps: Sequence[Step]) -> list[int]:
    """Return the lengths of the scans among some steps."""
    return [x.equation.params["length"] for x in steps if x.form is Form.SCAN]


class _Counter(Flow):
    def __init__(self) -> None:
        super().__init__()
        self.sizes: dict[Place, tuple[int, int]] = {}

    def equation(self, context: Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        if step.equation.primitive in (mark_p, flag_p, check_p):
            return operands[:1]
        results, is_random = step.equation.outvars, any(x.is_random for x in operands)
        if is_random:
            size = sum(size_bound(x.aval.size) for x in results)
            self.sizes[step.place] = size, size * math.prod(lengths_around(context.steps))
        return [Facts(None, is_random=is_random)] * len(results)


def failing(function: Callable[[], Array]) -> Array:
    """Return function(), which is NaN wherever it depends on a failed draw."""
    values, failed = tracked(function)
    return fail_unless(~failed, values)


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """A traced function of some arrays and a key, which gives a vector of floats."""

    closed: Any
    _surveys: dict[Request, Survey] = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(function: Callable[[Array], Array], key: Array) -> tuple["Simulation", list[Array]]:
        """Trace function(key), and return it with the tracers that it closes over."""
        closed, _ = traced_with_marks(True, function, key)
        opened, tracers = internals.with_tracers_as_arguments(closed)
        return Simulation(opened), tracers

    @property
    def like(self) -> Any:
        """The shape and the type of its result."""
        return self.closed.out_avals[0]

    def unchecked(self, arrays: Sequence[Array], key: Array) -> Array:
        """Return the results of a run, which may hide a failed draw."""
        return jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *arrays, key)[0]

    def run(self, arrays: Sequence[Array], point: Point | Array) -> Array:
        return failing(lambda: run_at(point, functools.partial(self.unchecked, arrays)))

    def surveyed(self, request: Request) -> Survey:
        """Return the survey, or raise if it shows that the estimator would be wrong."""
        if request not in self._surveys:
            self._surveys[request] = refuse_shared_key(settled_survey(self.closed, request))
        return self._surveys[request]

    @functools.cached_property
    def sizes(self) -> Sizes:
        counter, count = _Counter(), len(self.closed.in_avals)
        arguments = [Facts(is_random=i == count - 1) for i in range(count)]
        counter.run(self.closed, arguments, (), Context())
        largest, totals = zip((1, 0), *counter.sizes.values(), strict=True)
        return Sizes(max(largest), max(sum(totals), 1))

    def block_length(self, is_reverse: bool = False) -> int:
        """Return how many runs to compute at a time."""
        length = min(_NUMBERS_IN_BLOCK // self.sizes.largest, _LONGEST_BLOCK)
        return max(min(length, NUMBERS_KEPT // self.sizes.total) if is_reverse else length, 1)
