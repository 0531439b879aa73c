"""Giving an estimate the derivatives of its surrogate, in any mode and of any order.

What must be scored depends on which arrays move and on the order, and JAX asks for one derivative
at a time. So a derivative in a few numbers is computed as a Jacobian, which is a `Quantity` in its
own right. If that is differentiated in turn, the simulation is surveyed anew for both derivatives.
One in many numbers is left to reverse mode, and warns if a further one would need other scores.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from ..._arguments.failures import fail_unless
from ..._arguments.keys import unconsumed
from ..._backend import internals
from ..._backend.modes import standard_promotion, varying_like
from ..._engine.devices import as_type
from ..._math.elementary import safe_sqrt
from ..._math.gradients import jvp_in, moving
from ..._types import Array, Numbers, PyTree
from .._diagnosis import Doubt
from .._estimate import Estimate, with_doubt
from .._normals.scrambles import Scrambles
from .._results import raveled
from .._runs import MOST_RUNS, Blocks, Options, Runs
from .estimators import Request
from .messages import warn_of_fixed_scores
from .pilots import filled
from .simulation import Simulation
from .surrogate import Surrogate

#: A derivative in up to so many numbers is a Jacobian by forward mode, which keeps nothing of the
#: steps of a run. A while loop has no reverse mode, so there the second limit holds.
_FEW, _MOST_FORWARD = 4, 256
_FLOATS = ("value", "stderr", "ess")

#: It takes a surrogate, the runs, the estimate that is being differentiated, and the arrays.
_ByRuns: TypeAlias = Callable[[Surrogate, Runs, Estimate, Sequence[Array]], Estimate]


def forward_jacobian(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """Do as `jax.jacfwd` does for a vector, a few columns at a time."""

    def column(i: Array) -> PyTree:
        unit = varying_like((jnp.arange(x.size) == i).astype(x.dtype), x)
        return jax.jvp(function, [x], [unit])[1]

    places = jnp.arange(x.size)
    columns = jax.vmap(column)(places) if x.size <= 8 else lax.map(column, places, batch_size=8)
    return jax.tree.map(lambda y: jnp.moveaxis(y, 0, -1), columns)


@dataclasses.dataclass(frozen=True, eq=False)
class Quantity:
    """An estimate, or a derivative of one, as a function of some arrays.

    The first of the arrays are the simulation's.
    """

    simulation: Simulation
    #: The derivative that it is. For an estimate itself, the order is 0.
    request: Request
    n: int
    #: Computes it from a surrogate, and so has every derivative that the surrogate is right for.
    by_runs: _ByRuns
    #: Computes it from the runs and the arrays, if that is not done by the surrogate of `request`.
    plain: Callable[[Runs, Sequence[Array]], Estimate] | None = None
    #: Whether `plain` has draws of its own, whose paths give the derivative if nothing is scored.
    has_own_draws: bool = False

    def surrogate(self, runs: Runs, arrays: Sequence[Array]) -> Surrogate:
        count = len(self.simulation.closed.in_avals) - 1
        return Surrogate.of(self.simulation, self.request, arrays[:count], runs.key, self.n)

    def follows_own_paths(self, surrogate: Surrogate) -> bool:
        return self.has_own_draws and not surrogate.survey.has_scores

    def by(self, surrogate: Surrogate, runs: Runs, root: Estimate, arrays: Any) -> Estimate:
        """Compute it with the derivatives of a surrogate. They are NaN if a pilot doubts them."""
        if self.plain and self.follows_own_paths(surrogate):
            found = self.plain(runs, arrays)
        else:
            found = self.by_runs(surrogate, runs, root, arrays)
        if not surrogate.tuning:
            return found
        found = replace(found, value=fail_unless(surrogate.doubt == 0, found.value))
        return with_doubt(found, surrogate.doubt > 0, surrogate.doubt)

    def jacobian(self, places: list[int]) -> "Quantity":
        """Return its derivatives in the arrays at these places, along a last axis."""

        def by_runs(surrogate: Surrogate, runs: Runs, root: Estimate, arrays: Any) -> Estimate:
            point, unravel = raveled([arrays[i] for i in places])

            def floats(x: Array) -> dict[str, Array]:
                found = self.by(surrogate, runs, root, filled(arrays, places, unravel(x)))
                return {name: getattr(found, name) for name in _FLOATS}

            slopes = forward_jacobian(floats, point)
            doubt = jnp.where(jnp.isnan(slopes["value"]).any(), Doubt.NOT_FINITE, 0)
            return Estimate(**slopes, n=root.n, _doubt=doubt.astype(jnp.int8))

        return Quantity(self.simulation, self.request.differentiated(places), self.n, by_runs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def computed(quantity: Quantity, runs: Runs, root: Any, arrays: Sequence[Array]) -> Estimate:
    """Compute a quantity. `root` is the estimate of which it is a derivative, or None."""
    if quantity.plain:
        found = quantity.plain(runs, arrays)
    else:
        found = quantity.by(quantity.surrogate(runs, arrays), runs, root, arrays)
    return varying_like(found, arrays)  # Under shard_map, its tangents vary as those do.


@functools.partial(computed.defjvp, symbolic_zeros=True)
@standard_promotion()
def _differentiate(quantity: Quantity, primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
    (runs, root, arrays), changes = primals, tangents[2]
    places = moving(changes)
    derivative = quantity.jacobian(places)
    survey = quantity.simulation.surveyed(derivative.request)
    found = computed(quantity, *unconsumed(primals))
    root = lax.stop_gradient(found) if root is None else root
    size = sum(arrays[i].size for i in places)
    if 0 < size <= _MOST_FORWARD and survey.wants_forward_mode(is_cheaper=size <= _FEW):
        slopes = computed(derivative, unconsumed(runs), root, unconsumed(arrays))
        step, doubt = raveled([changes[i] for i in places])[0], cast(Numbers, slopes._doubt)
        change = {name: (getattr(slopes, name) * step).sum(axis=-1) for name in _FLOATS}
    else:
        surrogate = derivative.surrogate(runs, arrays)
        own, moved = jvp_in(
            places,
            lambda *x: quantity.by(surrogate, runs, root, x),
            _guarded(quantity.simulation, derivative.request, derivative.request, arrays),
            changes,
        )
        if quantity.follows_own_paths(surrogate) and not surrogate.tuning:
            found = varying_like(own, arrays)  # This spares a second pass over the draws.
        change, doubt = {name: getattr(moved, name) for name in _FLOATS}, surrogate.doubt
    if survey.has_scores and not quantity.request.order:
        found = with_doubt(found, (root.stderr == 0).all(), Doubt.UNSEEN)
    found = with_doubt(found, (doubt > 0) & ~jnp.isnan(root.value).any(), doubt)
    zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), found)
    likes = {name: jax.typeof(getattr(found, name)) for name in _FLOATS}
    typed = {name: as_type(change[name].astype(x.dtype), x) for name, x in likes.items()}
    return found, replace(zeros, **typed)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _guarded(simulation: Simulation, chosen: Request, asked: Request, arrays: Any) -> Any:
    """Return the arrays. Their derivative warns if the scores chosen so far do not serve it."""
    return arrays


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
def _guard(
    simulation: Simulation, chosen: Request, asked: Request, primals: Any, tangents: Any
) -> Any:
    asked = asked.differentiated(moving(tangents[0]))
    have, need = map(simulation.surveyed, (chosen, asked))
    scored = {x for x, site in have.sites.items() if site.is_scored and have.has_scores}
    for place, site in need.sites.items():
        if site.is_scored and site.moves and place not in scored:
            warn_of_fixed_scores(site, _FEW)
    return _guarded(simulation, chosen, asked, *primals), tangents[0]


def _mean_by_runs(
    n: int, mesh: Mesh | None, surrogate: Surrogate, runs: Runs, root: Estimate, arrays: Any
) -> Estimate:
    """Return an estimate whose value and standard error have the right derivatives.

    Both come from plain sums about a fixed centre, so reverse mode keeps nothing for a block.
    """
    simulation, tuning = surrogate.simulation, surrogate.tuning
    arrays = arrays[: len(simulation.closed.in_avals) - 1]
    centre, unit = root.value.ravel(), root.stderr.ravel() * math.sqrt(n)
    centre, unit = (tuning.baseline, tuning.unit) if tuning else (centre, unit)
    centre, unit = jnp.where(jnp.isfinite(centre), centre, 0), jnp.where(unit > 0, unit, 1)

    def term(i: Array) -> list[Array]:
        surrogate_of_f, f, box = surrogate.terms(arrays, runs.key_of(i))
        return [surrogate_of_f - centre, box * ((f - centre) / unit) ** 2]

    def shares(terms: list[Array], used: Array, _: Array) -> list[Array]:
        return [jnp.where(used[:, None], x, 0).sum(axis=0) / float(n) for x in terms]

    blocks = Blocks.of(n, simulation.block_length(is_reverse=True), centre.size)
    mean, square = runs.pooled(term, shares, n, blocks, mesh)
    stderr = unit * safe_sqrt((square - (mean / unit) ** 2) / float(n - 1))
    shape = root.value.shape
    return replace(root, value=(centre + mean).reshape(shape), stderr=stderr.reshape(shape))


def _mean_at_points(
    options: Options, surrogate: Surrogate, runs: Runs, root: Estimate, arrays: Any
) -> Estimate:
    """Do likewise for Sobol points."""
    simulation = surrogate.simulation
    arrays, longest = arrays[: len(simulation.closed.in_avals) - 1], simulation.block_length(True)
    scrambles = Scrambles.of(simulation, arrays, runs, options, longest, is_rewritten=True)
    totals = scrambles.means(lambda x: surrogate.terms(arrays, x)[0], 0, options.n, options.mesh)
    found = totals.estimate(options.n)
    return replace(root, value=found.value, stderr=found.stderr)


def differentiable(
    estimate: Callable[[], Estimate],
    simulation: Simulation,
    arrays: list[Array],
    runs: Runs,
    options: Options,
    has_own_draws: bool,
) -> Estimate:
    """Return estimate(), with the derivatives of the mean of a simulation of these arrays."""
    closed, like = jax.make_jaxpr(estimate, return_shape=True)()
    opened, own = internals.with_tracers_as_arguments(closed)
    every = {id(x): x for x in (*arrays, *own)}
    places = [[*every].index(id(x)) for x in own]

    def plain(_: Runs, arrays: Sequence[Array]) -> Estimate:
        given = (arrays[i] for i in places)
        leaves = jax.core.eval_jaxpr(opened.jaxpr, opened.consts, *given)
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    n = min(like.n, MOST_RUNS)
    by_runs = functools.partial(_mean_by_runs, n, options.mesh)
    if options.scrambles:
        by_runs, has_own_draws = functools.partial(_mean_at_points, options), True
    quantity = Quantity(simulation, Request(options.method), n, by_runs, plain, has_own_draws)
    return computed(quantity, *unconsumed((runs, None, [*every.values()])))
