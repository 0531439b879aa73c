"""Giving an estimate the derivatives of its surrogate, in any mode and of any order."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from .._arguments.failures import fail_unless
from .._backend import internals
from .._backend.modes import standard_promotion
from .._math.elementary import safe_sqrt
from .._math.gradients import jvp_in, moving
from .._types import Array, PyTree
from ._blocks import rows_in_use
from ._designs import Designs
from ._estimate import Estimate
from ._moments import of_terms
from ._runs import MOST_RUNS, Estimator, Simulation, Surrogate, Tuning, for_each_run

#: Through a while loop, reverse mode is served by a forward pass for each of up to so many numbers.
_MOST_FORWARD = 256


def forward_jacobian(function: Callable[[Array], PyTree], x: Array) -> PyTree:
    """Do as `jax.jacfwd` does for a vector, a few columns at a time."""

    def column(i: Array) -> PyTree:
        return jax.jvp(function, [x], [(jnp.arange(x.size) == i).astype(x.dtype)])[1]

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

    def evaluate(self, *arrays: Array) -> Estimate:
        results = jax.core.eval_jaxpr(self.estimate.jaxpr, self.estimate.consts, *arrays)
        return self.tree.unflatten(results)

    def by_runs(
        self, surrogate: Surrogate, tuning: Tuning | None, key: Array, *arrays: Array
    ) -> Any:
        """Return the mean and its standard error from the runs' surrogates."""
        n = min(self.n, MOST_RUNS)
        designs = Designs.of("plain", n, self.simulation.block_length(is_reverse=True))

        def block(number: Array, shared: Any) -> list[Any]:
            key, tuning, arrays = shared
            numbers = number * designs.length + lax.iota(np.uint32, designs.length)
            run = functools.partial(surrogate.terms, arrays, tuning)
            terms, f, box = for_each_run(run, key, numbers, designs.length)
            used = rows_in_use(number, designs.length, n)
            if tuning is None:
                return [of_terms(terms, None, used)]
            squares = box[:, None] * ((f - tuning.baseline) / tuning.unit) ** 2
            return [of_terms(x, None, used) for x in (terms, squares)]

        terms, *squares = designs.averaged(block, (key, tuning, arrays), self.mesh)
        if tuning is None:
            return terms.value, terms.stderr
        variance = squares[0].value - ((terms.value - tuning.baseline) / tuning.unit) ** 2
        return terms.value, tuning.unit * safe_sqrt(variance / (n - 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _estimate(plan: _Plan, key: Array, own: Sequence[Array], arrays: Sequence[Array]) -> Estimate:
    return plan.evaluate(*own)


@functools.partial(_estimate.defjvp, symbolic_zeros=True)
@standard_promotion()
def _differentiate(plan: _Plan, primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
    key, own, arrays = primals
    _, own_changes, changes = tangents
    places = moving(changes)
    surrogate = Surrogate.of(
        plan.simulation, [i in places for i in range(len(arrays))], plan.estimator
    )
    tuning = surrogate.tuned(arrays, key, plan.n)
    function: Callable[..., Any] = plan.evaluate
    if surrogate.has_scores:
        function = functools.partial(plan.by_runs, surrogate, tuning, key)
        own = arrays
        own_changes = changes
    places = moving(own_changes)
    moved, unravel = ravel_pytree([own[i] for i in places])
    if surrogate.survey.wants_forward_mode() and 0 < moved.size <= _MOST_FORWARD:

        def floats(x: Array) -> tuple[Array, Array]:
            new = dict(zip(places, unravel(x), strict=True))
            found = function(*(new.get(i, y) for i, y in enumerate(own)))
            return (found.value, found.stderr) if isinstance(found, Estimate) else found

        step = ravel_pytree([own_changes[i] for i in places])[0]
        change = tuple((x * step).sum(axis=-1) for x in forward_jacobian(floats, moved))
        estimate = _estimate(plan, *primals)
    else:
        estimate, change = jvp_in(places, function, own, own_changes)
        estimate = _estimate(plan, *primals) if surrogate.has_scores or tuning else estimate
    if not isinstance(change, Estimate):
        zeros = jax.tree.map(
            lambda x: np.zeros(x.shape, jax.typeof(x).to_tangent_aval().dtype), estimate
        )
        value, stderr = (
            x.reshape(estimate.value.shape).astype(estimate.value.dtype) for x in change
        )
        change = dataclasses.replace(zeros, value=value, stderr=stderr)
    if tuning:
        factor = fail_unless(tuning.is_sound, jnp.ones((), change.value.dtype))
        change = dataclasses.replace(change, value=change.value * factor)
    return estimate, change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def warning_of_jumps(simulation: Simulation, arrays: Sequence[Array], value: Array) -> Array:
    """Return the value. Its derivative warns if the simulation of these arrays has a jump."""
    return value


@functools.partial(warning_of_jumps.defjvp, symbolic_zeros=True)
def _look_for_jumps(simulation: Simulation, primals: Any, tangents: Any) -> tuple[Array, Any]:
    places = moving(tangents[0])
    simulation.surveyed([i in places for i in range(len(primals[0]))], "auto")
    return primals[1], tangents[1]


def differentiable(
    estimate: Callable[[], Estimate],
    simulation: tuple[Simulation, list[Array]],
    key: Array,
    estimator: Estimator,
    mesh: Mesh | None,
) -> Estimate:
    """Return estimate(), whose derivatives are those of the mean of the simulation.

    If no probability of a draw moves, they are the estimate's own, along its paths.
    """
    closed, like = jax.make_jaxpr(estimate, return_shape=True)()
    opened, own = internals.with_tracers_as_arguments(closed)
    plan = _Plan(opened, jax.tree.structure(like), simulation[0], estimator, like.n, mesh)
    return _estimate(plan, key, own, simulation[1])
