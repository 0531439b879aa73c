"""The gradient of each run, pooled into an estimate with its error bar."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.keys import unconsumed
from ..._backend import primitives
from ..._backend.modes import standard_promotion
from ..._engine.interpret import nests
from ..._types import Array, Numbers
from .._diagnosis import Doubt
from .._estimate import Estimate, with_doubt
from .._moments import with_peaks
from .._normals.coordinates import Point
from .._normals.runs import at_each
from .._normals.scrambles import Scrambles
from .._results import as_vector, raveled
from .._runs import Blocks, Options, Runs
from .._totals import Totals
from .authors import Author
from .derivative import Quantity, computed, forward_jacobian
from .differences import can_be_checked, checked
from .estimators import Request
from .pilots import filled
from .simulation import Simulation
from .surrogate import Surrogate

#: Up to this many derivatives, each run has its own, and counts as one term of the error bar.
_MOST_FOR_SINGLE_RUNS = 16
#: With more, runs are differentiated in groups, of which there are at least this many.
_LEAST_GROUPS = 64
#: The cause of a NaN is looked for in so many runs.
_MOST_EXPLAINED = 1 << 20


class _Problem(NamedTuple):
    """A simulation of some arrays, among which the parameters are one vector."""

    simulation: Simulation
    place: int
    options: Options

    @staticmethod
    def of(runs: Runs, simulate: Any, params: Any, options: Options) -> tuple["_Problem", Any]:
        point, unravel = raveled(params)
        simulation, arrays = Simulation.of(
            lambda key: as_vector(simulate(unravel(point), key)), runs.key
        )
        return _Problem(simulation, [x is point for x in arrays].index(True), options), arrays

    @property
    def request(self) -> Request:
        return Request(self.options.method).differentiated([self.place])

    def surrogate(self, runs: Runs, arrays: Sequence[Array]) -> Surrogate:
        return Surrogate.of(self.simulation, self.request, arrays, runs.key, self.options.n)

    def totals(
        self, surrogate: Surrogate, runs: Runs, first: Numbers, count: Numbers, arrays: Any
    ) -> Totals:
        simulation, options, x = self.simulation, self.options, arrays[self.place]
        results, tuning, has_scores = (
            simulation.like.size,
            surrogate.tuning,
            surrogate.survey.has_scores,
        )
        is_forward = surrogate.survey.wants_forward_mode(is_cheaper=x.size <= max(results, 2))
        passes = max(min(x.size, 8) if is_forward else results, 1)
        longest = max(simulation.block_length(is_reverse=not is_forward) // passes, 1)

        def slope(each: Callable[[Callable[[Any], Array]], Array]) -> Array:
            """Differentiate the mean of a group, whose runs each(run) stacks."""

            def average(x: Array) -> Array:
                moved = filled(arrays, [self.place], [x])
                return each(lambda point: surrogate.terms(moved, point)[0]).mean(0)

            return forward_jacobian(average, x) if is_forward else jax.jacrev(average)(x)

        if options.scrambles:
            scrambles = Scrambles.of(simulation, arrays, runs, options, longest, has_scores)
            terms = functools.partial(_at_points, slope, x.size * results)
            found = scrambles.totals(terms, first, count, options.mesh)
        else:
            found = _of_groups(slope, x.size * results, runs.after(first), count, longest, options)
        doubt = jnp.maximum(surrogate.doubt, found.doubt).astype(np.int8)
        is_flat = tuning.is_flat if tuning and has_scores else np.False_
        return dataclasses.replace(found, doubt=doubt, is_flat=is_flat, is_gradient=True)

    def estimate(self, surrogate: Surrogate, runs: Runs, _: Any, arrays: Any) -> Estimate:
        return self.totals(surrogate, runs, 0, self.options.n, arrays).estimate(self.options.n)

    def judged(self, found: Estimate, surrogate: Surrogate, runs: Runs, arrays: Any) -> Estimate:
        """Add the doubts of the survey and of the differences."""
        if surrogate.survey.left_out:
            return with_doubt(found, found._doubt == 0, Doubt.LEFT_OUT)
        if not (self.options.check and can_be_checked(surrogate)):
            return found
        return checked(found, surrogate, runs, arrays, self.place, self.options.mesh)


def _group_size(derivatives: int, n: int, longest: int) -> int:
    """Return how many runs to differentiate together: if it can be, a divisor of n."""
    if derivatives <= _MOST_FOR_SINGLE_RUNS:
        return 1
    most = max(min(n // _LEAST_GROUPS, 4 * derivatives, longest), 1)
    return next((size for size in range(most, most // 2, -1) if n % size == 0), most)


def _of_groups(
    slope: Any, derivatives: int, runs: Runs, count: Numbers, longest: int, options: Options
) -> Totals:
    size = _group_size(derivatives, options.n, longest)

    def term(group: Array) -> Array:
        numbers = group * size + lax.iota(np.uint32, size)
        return slope(lambda run: runs.each(lambda i: run(runs.key_of(i)), numbers, size))

    def summarise(terms: Array, used: Array, number: Array) -> list[Any]:
        return [*with_peaks(terms, None, used, number)]

    blocks = Blocks.of(max(options.in_call // size, 1), max(longest // size, 1), derivatives)
    moments, peaks = runs.pooled(term, summarise, count // size, blocks, options.mesh)
    return Totals(moments, peaks, group=size)


def _at_points(slope: Any, derivatives: int, points: Point) -> Array:
    """Return the terms of a chunk of Sobol points."""
    if derivatives <= _MOST_FOR_SINGLE_RUNS:
        return at_each(lambda point: slope(lambda run: run(point)[None]), points)
    return slope(lambda run: at_each(run, points))[None]


def slopes_of_runs(runs: Runs, simulate: Any, params: list[Array], options: Options) -> Estimate:
    """Return the differentiable gradient from n runs, with a row for each result."""
    problem, arrays = _Problem.of(runs, simulate, params, options)

    def plain(runs: Runs, arrays: Sequence[Array]) -> Estimate:
        surrogate = problem.surrogate(runs, arrays)
        found = problem.estimate(surrogate, runs, None, arrays)
        return problem.judged(found, surrogate, runs, arrays)

    quantity = Quantity(problem.simulation, problem.request, options.n, problem.estimate, plain)
    return computed(quantity, *unconsumed((runs, None, arrays)))


@standard_promotion()
def totals_of_slopes(
    runs: Runs, first: Numbers, count: Numbers, simulate: Any, params: Any, *, options: Options
) -> Totals:
    """Return the totals of one stage."""
    problem, arrays = _Problem.of(runs, simulate, params, options)
    return problem.totals(problem.surrogate(runs, arrays), runs, first, count, arrays)


@standard_promotion()
def doubts_of_stages(
    runs: Runs, found: Estimate, simulate: Any, params: Any, *, options: Options
) -> Any:
    """Return the doubts of a gradient that has been computed in stages."""
    problem, arrays = _Problem.of(runs, simulate, params, options)
    return problem.judged(found, problem.surrogate(runs, arrays), runs, arrays)._doubt


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Clues:
    """What helps to say why a gradient is NaN."""

    #: Whether a result itself is not finite, and the number of the site that a pilot doubts.
    has_bad_result: Array
    site: Numbers
    #: Where each site is, and where the simulation takes roots, powers and logarithms.
    sites: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    singular: tuple[str, ...] = dataclasses.field(metadata={"static": True})


@standard_promotion()
def clues_to_nan(runs: Runs, simulate: Any, params: Any, *, options: Options) -> Clues:
    """Run the simulation and its pilots again. This is compiled only once a gradient has failed."""
    problem, arrays = _Problem.of(runs, simulate, params, options)
    simulation, surrogate = problem.simulation, problem.surrogate(runs, arrays)
    n = min(options.n, _MOST_EXPLAINED)

    def is_bad(i: Array) -> Array:
        return ~jnp.isfinite(simulation.run(arrays, runs.key_of(i))).all()

    blocks = Blocks.of(n, simulation.block_length(), 1)
    (bad,) = runs.pooled(is_bad, lambda x, used, _: [(x & used).sum()], n, blocks, options.mesh)
    singular = (
        Author.of(x)
        for x in nests(simulation.closed)
        if primitives.has_infinite_slope(x[-1].equation)
    )
    return Clues(
        bad > 0,
        surrogate.tuning.site if surrogate.tuning else np.int32(0),
        tuple(Author.of(x.steps).where for x in surrogate.survey.sites.values()),
        tuple(dict.fromkeys(x.where for x in singular if not x.is_ours)),
    )
