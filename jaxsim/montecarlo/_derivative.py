"""Giving an estimate the derivatives of its surrogate, in any mode and of any order."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import Mesh

from .._arguments.failures import fail_unless
from .._arguments.keys import unconsumed
from .._backend import internals
from .._backend.modes import standard_promotion, varying_like
from .._engine.devices import as_type
from .._engine.marks import Purpose
from .._math.elementary import safe_sqrt
from .._math.gradients import jvp_in, moving
from .._types import Array, PyTree
from ._estimate import Estimate
from ._results import raveled
from ._runs import MOST_RUNS, Blocks, Runs
from ._surrogate import Estimator, Simulation, Surrogate, Tuning

#: Through a while loop, reverse mode is served by a forward pass for each of up to so many numbers.
_MOST_FORWARD = 256


def forward_jacobian(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """Do as `jax.jacfwd` does for a vector, a few columns at a time."""

    def column(i: Array) -> PyTree:
        unit = varying_like((jnp.arange(x.size) == i).astype(x.dtype), x)
        return jax.jvp(function, [x], [unit])[1]

    places = jnp.arange(x.size)
    columns = jax.vmap(column)(places) if x.size <= 8 else lax.map(column, places, batch_size=8)
    return jax.tree.map(lambda y: jnp.moveaxis(y, 0, -1), columns)


@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    """An estimate as a traced function of some arrays, and the simulation whose mean it is."""

    estimate: Any
    tree: Any
    simulation: Simulation
    estimator: Estimator
    n: int
    mesh: Mesh | None
    #: Whether the estimate's terms are the simulation's runs, and not other draws like them.
    has_same_runs: bool

    def evaluate(self, *arrays: Array) -> Estimate:
        results = jax.core.eval_jaxpr(self.estimate.jaxpr, self.estimate.consts, *arrays)
        return self.tree.unflatten(results)

    def by_runs(
        self,
        surrogate: Surrogate,
        tuning: Tuning | None,
        runs: Runs,
        estimate: Estimate,
        *arrays: Array,
    ) -> tuple[Array, Array]:
        """Return two arrays with the derivatives of the mean and of its standard error.

        Both come from plain sums about a fixed centre, so reverse mode keeps nothing for a block.
        """
        n = min(self.n, MOST_RUNS)
        centre, spread = (x.ravel() for x in (estimate.value, estimate.stderr * math.sqrt(n)))
        centre, unit = lax.stop_gradient(
            (tuning.baseline, tuning.unit) if tuning else (centre, spread)
        )
        centre, unit = jnp.where(jnp.isfinite(centre), centre, 0), jnp.where(unit > 0, unit, 1)

        def term(i: Array) -> list[Array]:
            surrogate_of_f, f, box = surrogate.terms(arrays, tuning, runs.key_of(i))
            return [surrogate_of_f - centre, box * ((f - centre) / unit) ** 2]

        def shares(terms: list[Array], used: Array, _: Array) -> list[Array]:
            return [jnp.where(used[:, None], x, 0).sum(axis=0) / float(n) for x in terms]

        blocks = Blocks.of(n, self.simulation.block_length(is_reverse=True), centre.size)
        mean, square = runs.pooled(term, shares, n, blocks, self.mesh)
        return mean, unit * safe_sqrt((square - (mean / unit) ** 2) / float(n - 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(plan: _Plan, runs: Runs, own: Sequence[Array], arrays: Sequence[Array]) -> Estimate:
    return plan.evaluate(*own)


@functools.partial(_estimate.defjvp, symbolic_zeros=True)
@standard_promotion()
def _differentiate(plan: _Plan, primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
    runs, own, arrays = primals
    _, own_changes, changes = tangents
    places = moving(changes)
    surrogate = Surrogate.of(
        plan.simulation, [i in places for i in range(len(arrays))], plan.estimator
    )
    tuning = surrogate.tuned(arrays, runs.key, plan.n)
    estimate = _estimate(plan, *unconsumed(primals))
    function: Callable[..., Any] = plan.evaluate
    if surrogate.has_scores or plan.has_same_runs:
        function = functools.partial(plan.by_runs, surrogate, tuning, runs, estimate)
        own, own_changes = arrays, changes
    places = moving(own_changes)
    size = sum(own[i].size for i in places)
    if surrogate.survey.wants_forward_mode() and 0 < size <= _MOST_FORWARD:
        moved, unravel = raveled([own[i] for i in places])

        def floats(x: Array) -> tuple[Array, Array]:
            new = dict(zip(places, unravel(x), strict=True))
            found = function(*(new.get(i, y) for i, y in enumerate(own)))
            return (found.value, found.stderr) if isinstance(found, Estimate) else found

        step = raveled([own_changes[i] for i in places])[0]
        change = tuple((x * step).sum(axis=-1) for x in forward_jacobian(floats, moved))
    else:
        found, change = jvp_in(places, function, own, own_changes)
        estimate = found if isinstance(found, Estimate) and not tuning else estimate
    if not isinstance(change, Estimate):
        zeros = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), estimate)
        like = jax.typeof(estimate.value)
        value, stderr = (as_type(x.reshape(like.shape), like) for x in change)
        change = dataclasses.replace(zeros, value=value, stderr=stderr)
    if tuning:
        factor = fail_unless(tuning.is_sound, jnp.ones((), change.value.dtype))
        change = dataclasses.replace(change, value=change.value * factor)
    return estimate, change


def differentiable(
    estimate: Callable[[], Estimate],
    simulation: tuple[Simulation, list[Array]],
    runs: Runs,
    estimator: Estimator,
    mesh: Mesh | None,
    has_same_runs: bool = False,
) -> Estimate:
    """Return estimate(), whose derivatives are those of the mean of the simulation.

    If no probability of a draw moves, they are the estimate's own, along its paths.
    """
    closed, like = jax.make_jaxpr(estimate, return_shape=True)()
    opened, own = internals.with_tracers_as_arguments(closed)
    tree = jax.tree.structure(like)
    plan = _Plan(opened, tree, simulation[0], estimator, like.n, mesh, has_same_runs)
    return _estimate(plan, *unconsumed((runs, own, simulation[1])))


def warning_of_jumps(
    estimates: PyTree,
    run: Callable[..., Array],
    key: Array,
    *operands: PyTree,
    estimator: Estimator,
) -> PyTree:
    """Return the estimates. Each derivative of them warns if run(key, *operands) has a jump.

    This stands outside the compiled program, whose derivative is traced only once.
    """
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(operands)):
        return estimates
    with standard_promotion():
        simulation, arrays = Simulation.of(
            Purpose.EXPECTATION, lambda key: run(key, *operands), key
        )
    return _watched(simulation, estimator, unconsumed(arrays), estimates)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _watched(simulation: Simulation, estimator: Estimator, arrays: Any, estimates: PyTree) -> Any:
    return estimates


@functools.partial(_watched.defjvp, symbolic_zeros=True)
def _look_for_jumps(
    simulation: Simulation, estimator: Estimator, primals: Any, tangents: Any
) -> Any:
    places = moving(tangents[0])
    simulation.warn_of_jumps([i in places for i in range(len(primals[0]))], estimator)
    return _watched(simulation, estimator, *primals), tangents[1]
