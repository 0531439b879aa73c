"""The mean of any simulation, and its gradient."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.options import as_function, as_option
from .._arguments.shapes import as_size
from .._backend.modes import standard_promotion
from .._engine.marks import Purpose
from .._types import Array, PyTree
from ._blocks import rows_in_use
from ._derivative import differentiable, forward_jacobian
from ._designs import Designs
from ._diagnosis import Doubt, with_warning
from ._estimate import Estimate, as_proportion, with_doubt
from ._mesh import as_mesh
from ._moments import with_peaks
from ._results import as_tree, as_vector
from ._runs import MOST_RUNS, Estimator, Simulation, Surrogate, for_each_run

#: Up to this many derivatives, each run has its own, and counts as one term of the error bar.
_MOST_FOR_SINGLE_RUNS = 16
#: With more, runs are differentiated in groups, of which there are at least this many.
_LEAST_GROUPS = 64
#: The derivatives in one block, and those kept until all are pooled.
_MOST_IN_BLOCK, _MOST_KEPT = 1 << 20, 1 << 22
#: A relative error bar below this shows only that no two runs differed.
_ROUNDING = 1e-6


def _traced(function: Callable[[Array], PyTree], key: Array) -> tuple[Any, PyTree]:
    """Return the simulation with its tracers, and the shapes of its results."""
    shapes = []

    def flat(key: Array) -> Array:
        results = function(key)
        vector = as_vector(results)
        shapes.append(
            jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), vector.dtype), results)
        )
        return vector

    return Simulation.of(Purpose.SIMULATION, flat, key), shapes[0]


@functools.partial(jax.jit, static_argnames=("n", "estimator", "mesh"))
@standard_promotion()
def _mean(key: Array, simulate: Any, *, n: int, estimator: Estimator, mesh: Mesh | None) -> PyTree:
    (simulation, arrays), like = _traced(simulate, key)
    designs = Designs.of("plain", n, simulation.block_length())

    def block(number: Array, shared: Any) -> list[Any]:
        key, arrays = shared
        length = designs.length
        numbers = number * length + lax.iota(np.uint32, length)
        values = for_each_run(functools.partial(simulation.run, arrays), key, numbers, length)
        return [*with_peaks(values, None, rows_in_use(number, length, n), number)]

    def estimate() -> Estimate:
        terms, peaks = designs.averaged(block, (key, arrays), mesh)
        return as_proportion(
            designs.estimate(terms, peaks, jnp.asarray(float(n), terms.mean.dtype), n)
        )

    return as_tree(differentiable(estimate, (simulation, arrays), key, estimator, mesh), like)


def mean(
    key: Array,
    simulate: Callable[[Array], PyTree],
    n: int,
    *,
    estimator: Estimator = "auto",
    mesh: Mesh | None = None,
) -> PyTree:
    """Estimate E simulate(key) from n independent runs, in memory that does not grow with n.

    The estimate is differentiable, forward, in reverse and again, in whatever `simulate` closes
    over. Its derivatives are unbiased through discrete draws too. What cannot be followed raises,
    gives NaN, or warns with a `GradientWarning`.

    Args:
        key: a PRNG key. Run i gets `random.fold_in(key, i)`, as in `replicate`.
        simulate: takes a key, and returns an array or a pytree of arrays.
        n: from 2 to 2^32 - 1.
        estimator: how to differentiate. "auto" follows the paths of continuous draws, and takes
            likelihood ratios for discrete ones. "score" takes them for every distribution of
            `stats` as well. "pathwise" treats discrete draws as constants, and "straight_through"
            differentiates each as its mean; both are biased.
        mesh: share the work out over these devices; the result is the same.

    Returns:
        An `Estimate` for each array that `simulate` returns, in its tree.

    >>> def square(rate):
    ...     return montecarlo.mean(key, lambda key: random.poisson(key, rate) ** 2, 100_000).value
    >>> print(f"{square(3.0):.0f} {jax.grad(square)(3.0):.0f}")
    12 7
    """
    options = {"estimator": as_option("estimator", estimator, Estimator), "mesh": as_mesh(mesh)}
    n = as_size("n", n, 2, MOST_RUNS)
    return with_warning(_mean(as_key(key), as_function("simulate", simulate), n=n, **options))


def _group_size(derivatives: int, n: int, longest: int) -> int:
    """Return how many runs to differentiate together: if it can be, a divisor of n."""
    if derivatives <= _MOST_FOR_SINGLE_RUNS:
        return 1
    most = max(min(n // _LEAST_GROUPS, 4 * derivatives, longest), 1)
    return next((size for size in range(most, most // 2, -1) if n % size == 0), most)


@functools.partial(jax.jit, static_argnames=("n", "estimator", "mesh"))
@standard_promotion()
def _gradient(
    key: Array, simulate: Any, params: PyTree, *, n: int, estimator: Estimator, mesh: Mesh | None
) -> PyTree:
    point, unravel = ravel_pytree(params)
    (simulation, arrays), like = _traced(lambda key: simulate(key, unravel(point)), key)
    surrogate = Surrogate.of(simulation, [x is point for x in arrays], estimator)
    tuning, results = surrogate.tuned(arrays, key, n), simulation.like.size
    is_forward = surrogate.survey.wants_forward_mode(is_cheaper=point.size <= max(results, 2))
    longest = simulation.block_length(is_reverse=not is_forward)
    longest = max(longest // min(point.size, 8) if is_forward else longest // results, 1)
    size = _group_size(point.size * results, n, longest)
    groups = max(min(longest // size, _MOST_IN_BLOCK // (point.size * results)), 1)
    designs = Designs.of("plain", n // size, groups)

    def block(number: Array, shared: Any) -> list[Any]:
        key, tuning, point, arrays = shared

        def group(i: Array) -> Array:
            def average(x: Array) -> Array:
                def run(key: Array) -> Array:
                    return surrogate.terms(surrogate.filled(arrays, [x]), tuning, key)[0]

                return for_each_run(run, key, i * size + lax.iota(np.uint32, size), size).mean(0)

            return forward_jacobian(average, point) if is_forward else jax.jacrev(average)(point)

        numbers = number * designs.length + lax.iota(np.uint32, designs.length)
        slopes = lax.map(group, numbers) if "rbg" in str(key.dtype) else jax.vmap(group)(numbers)
        return [*with_peaks(slopes, None, rows_in_use(number, designs.length, designs.n), number)]

    slots = max(_MOST_KEPT // (4 * point.size * results), 1)
    terms, peaks = designs.averaged(block, (key, tuning, point, arrays), mesh, slots)
    runs = designs.n * size
    estimate = designs.estimate(terms, peaks, jnp.asarray(float(runs), terms.mean.dtype), runs)
    estimate = dataclasses.replace(
        estimate,
        value=fail_unless(tuning is None or tuning.is_sound, estimate.value),
        df=designs.n - 1 if size > 1 else None,
    )
    if tuning and surrogate.has_scores:
        is_still = (estimate.stderr <= _ROUNDING * abs(estimate.value)).all()
        estimate = with_doubt(estimate, tuning.is_flat & is_still, Doubt.UNSEEN)
    return jax.tree.map(
        lambda x: as_tree(x, jax.tree.map(jnp.asarray, params), x.value.ndim - 1),
        as_tree(estimate, like),
        is_leaf=lambda x: isinstance(x, Estimate),
    )


def gradient(
    key: Array,
    simulate: Callable[[Array, Any], PyTree],
    params: PyTree,
    n: int,
    *,
    estimator: Estimator = "auto",
    mesh: Mesh | None = None,
) -> PyTree:
    """Estimate the derivative of E simulate(key, params) in the parameters, with its error bar.

    This is the estimator of `mean`, which says what it follows. With more than 16 derivatives the
    error bar comes from at least 64 groups of runs, and n is rounded down to whole groups.

    Args:
        key: a PRNG key. Run i gets `random.fold_in(key, i)`, as in `replicate`.
        simulate: takes a key and the parameters, and returns an array or a pytree of arrays.
        params: a pytree of floats.
        n: from 2 to 2^32 - 1.
        estimator: as for `mean`.
        mesh: share the work out over these devices; the result is the same.

    Returns:
        An `Estimate` for each parameter, in the tree of `params`, with the axes of the result
        before its own. If `simulate` returns a tree, each of its leaves gets such a tree.

    >>> slope = montecarlo.gradient(key, lambda key, p: random.geometric(key, p), 0.25, 10_000)
    >>> print(f"{slope.value:.1f}")
    -16.0
    """
    options = {"estimator": as_option("estimator", estimator, Estimator), "mesh": as_mesh(mesh)}
    n, leaves = as_size("n", n, 2, MOST_RUNS), jax.tree.leaves(params)
    if not leaves or not all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in leaves):
        raise TypeError(f"params must hold floats, got {params!r}. Close over any integers.")
    function = as_function("simulate", simulate)
    return with_warning(_gradient(as_key(key), function, params, n=n, **options))
