"""The mean of any simulation, and its gradient."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from .._arguments.arrays import as_array
from .._arguments.keys import as_key
from .._arguments.options import as_callable, as_option
from .._arguments.shapes import as_size
from .._backend.modes import standard_promotion, varying_like
from .._engine.closures import call_compiled, opened, with_varying_key
from .._engine.marks import Purpose
from .._types import Array, ArrayLike, Numbers, PyTree
from ._derivative import differentiable, forward_jacobian, warning_of_jumps
from ._diagnosis import with_warning
from ._estimate import Estimate, map_estimates
from ._mesh import as_mesh, brought_to
from ._moments import with_peaks
from ._pool import Kind, with_origin
from ._results import as_tree, as_vector, raveled, results_of
from ._runs import MOST_RUNS, Blocks, Runs
from ._stages import Tolerance, in_stages, sizes_of_stages
from ._surrogate import Estimator, Simulation, Surrogate
from ._totals import Totals

#: Up to this many derivatives, each run has its own, and counts as one term of the error bar.
_MOST_FOR_SINGLE_RUNS = 16
#: With more, runs are differentiated in groups, of which there are at least this many.
_LEAST_GROUPS = 64


class Options(NamedTuple):
    """The static arguments of a program that pools runs."""

    #: The runs that its pilots and its groups are chosen for, and those that its blocks are.
    n: int
    in_call: int
    estimator: Estimator
    mesh: Mesh | None


def opened_simulation(name: str, simulate: Any, key: Array) -> Partial:
    """Open a function of a key, with the marks that its derivatives need."""
    with standard_promotion():
        return opened(as_callable(name, simulate), key, call=results_of, purpose=Purpose.SIMULATION)


def as_run(key: Array, simulate: Callable[[Array], PyTree]) -> Array:
    return as_vector(simulate(key))


def traced(simulate: Callable[[Array], PyTree], key: Array) -> tuple[Simulation, list[Array]]:
    return Simulation.of(Purpose.SIMULATION, functools.partial(as_run, simulate=simulate), key)


def _with_peaks(terms: Array, used: Array, number: Array) -> list[Any]:
    return [*with_peaks(terms, None, used, number)]


@standard_promotion()
def _totals(runs: Runs, count: Numbers, simulate: Any, *, options: Options) -> Totals:
    simulation, arrays = traced(simulate, runs.key)
    blocks = Blocks.of(options.in_call, simulation.block_length(), simulation.like.size)

    def term(i: Array) -> Array:
        return simulation.run(arrays, runs.key_of(i))

    return Totals(*runs.pooled(term, _with_peaks, count, blocks, options.mesh))


def mean_of_runs(runs: Runs, simulate: Callable[[Array], PyTree], options: Options) -> Estimate:
    """Return the differentiable mean of n runs, as one vector."""

    def estimate() -> Estimate:
        return _totals(runs, options.n, simulate, options=options).estimate(options.n)

    simulation = traced(simulate, runs.key)
    return differentiable(estimate, simulation, runs, options.estimator, options.mesh, True)


@standard_promotion()
def _shaped(flat: Estimate, runs: Runs, count: Numbers, simulate: Any, *params: list[Array]) -> Any:
    """Cut an estimate into the tree of the results, and then into the leaves of any parameters."""
    found = as_tree(flat, jax.eval_shape(simulate, *params, runs.key))
    if params:
        found = map_estimates(lambda x: as_tree(x, params[0], x.value.ndim - 1), found)
    return with_origin(found, Kind.GRADIENT if params else Kind.MEAN, runs, count)


@standard_promotion()
def _mean(runs: Runs, simulate: Any, *, options: Options) -> PyTree:
    return _shaped(mean_of_runs(runs, simulate, options), runs, options.n, simulate)


def _group_size(derivatives: int, n: int, longest: int) -> int:
    """Return how many runs to differentiate together: if it can be, a divisor of n."""
    if derivatives <= _MOST_FOR_SINGLE_RUNS:
        return 1
    most = max(min(n // _LEAST_GROUPS, 4 * derivatives, longest), 1)
    return next((size for size in range(most, most // 2, -1) if n % size == 0), most)


@standard_promotion()
def _totals_of_slopes(
    runs: Runs, count: Numbers, simulate: Any, params: list[Array], *, options: Options
) -> Totals:
    point, unravel = raveled(params)
    simulation, arrays = traced(lambda key: simulate(unravel(point), key), runs.key)
    surrogate = Surrogate.of(simulation, [x is point for x in arrays], options.estimator)
    tuning, results = surrogate.tuned(arrays, runs.key, options.n), simulation.like.size
    is_forward = surrogate.survey.wants_forward_mode(is_cheaper=point.size <= max(results, 2))
    passes = max(min(point.size, 8) if is_forward else results, 1)
    longest = max(simulation.block_length(is_reverse=not is_forward) // passes, 1)
    size = _group_size(point.size * results, options.n, longest)

    def term(group: Array) -> Array:
        def average(x: Array) -> Array:
            def run(i: Array) -> Array:
                return surrogate.terms(surrogate.filled(arrays, [x]), tuning, runs.key_of(i))[0]

            return runs.each(run, group * size + lax.iota(np.uint32, size), size).mean(0)

        return forward_jacobian(average, point) if is_forward else jax.jacrev(average)(point)

    blocks = Blocks.of(
        max(options.in_call // size, 1), max(longest // size, 1), point.size * results
    )
    moments, peaks = runs.pooled(term, _with_peaks, count // size, blocks, options.mesh)
    is_sound = tuning.is_sound if tuning else np.True_
    is_flat = tuning.is_flat if tuning and surrogate.has_scores else np.False_
    return Totals(moments, peaks, is_sound, is_flat, size, is_gradient=True)


@standard_promotion()
def _gradient(runs: Runs, simulate: Any, params: list[Array], *, options: Options) -> PyTree:
    flat = _totals_of_slopes(runs, options.n, simulate, params, options=options).estimate(options.n)
    return _shaped(flat, runs, flat.n, simulate, params)


class _Call(NamedTuple):
    """The checked arguments that `mean` and `gradient` share."""

    start: int
    options: Options
    tolerance: Tolerance | None
    progress: bool

    @staticmethod
    def of(n: int, start: int, estimator: Any, mesh: Any, *control: Any) -> "_Call":
        start = as_size("start", start, 0, MOST_RUNS - 2)
        n, (rtol, atol, progress) = as_size("n", n, 2, MOST_RUNS - start), control
        options = Options(n, n, as_option("estimator", estimator, Estimator), as_mesh(mesh))
        return _Call(start, options, Tolerance.of(rtol, atol), bool(progress))

    def run(
        self, at_once: Callable[..., Any], totals: Callable[..., Totals], *operands: Any
    ) -> Any:
        """Compute the estimate by one program, or by another that gives the totals of a stage.

        The operands are the key, the opened simulation, and any parameters.
        """
        key, *operands = brought_to(self.options.mesh, operands)
        runs, n = Runs(key, np.uint32(self.start)), self.options.n
        if not (self.tolerance or self.progress):
            return call_compiled(at_once, runs, *operands, options=self.options)
        options = Options(*sizes_of_stages(n, self.progress), *self.options[2:])

        def stage(first: int, count: int) -> Totals:
            later = Runs(key, np.uint32(self.start + first))
            return call_compiled(totals, later, np.uint32(count), *operands, options=options)

        with jax.transfer_guard("allow"):  # The host steers the stages.
            flat = in_stages(stage, n, self.tolerance, self.progress)
            return _shaped(flat, runs, flat.n, *operands)


def mean(
    key: Array,
    simulate: Callable[[Array], PyTree],
    n: int,
    *,
    estimator: Estimator = "auto",
    mesh: Mesh | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    start: int = 0,
    progress: bool = False,
) -> PyTree:
    """Estimate E simulate(key) from n independent runs, in memory that does not grow with n.

    The estimate is differentiable, forward, in reverse and again, in whatever `simulate` closes
    over. Its derivatives are unbiased through discrete draws too. What cannot be followed raises,
    gives NaN, or warns with a `GradientWarning`.

    Each call sees what `simulate` closes over at that time. A new function that differs from an
    earlier one only in its floats and arrays is not compiled again. A new Python integer, shape or
    callback is: close over `jnp.asarray(k)` in place of k, or put the whole step under `jax.jit`.

    Args:
        key: a PRNG key. Run i gets `random.fold_in(key, i)`, as in `replicate`.
        simulate: takes a key, and returns an array or a pytree of arrays.
        n: at least 2, with start + n below 2^32. With a tolerance, it is the most runs to make.
        estimator: how to differentiate. "auto" follows the paths of continuous draws, and takes
            likelihood ratios for discrete ones. "score" takes them for every distribution of
            `stats` as well. "pathwise" treats discrete draws as constants, and "straight_through"
            differentiates each as its mean; both are biased.
        mesh: share the work out over these devices; the result is the same.
        rtol, atol: stop once every result has stderr <= atol + rtol * |value|, after at least 2,048
            runs. If n is reached first, it warns with an `ErrorBarWarning`. They cannot be used
            inside `jit`, `vmap` or `grad`.
        start: the number of the first run, so that `pool` can join this estimate to an earlier one.
        progress: show a bar, which needs tqdm and cannot be used inside `jit`, `vmap` or `grad`.

    Returns:
        An `Estimate` for each array that `simulate` returns, in its tree. Its `n` counts the runs.

    >>> def square(rate):
    ...     return montecarlo.mean(key, lambda key: random.poisson(key, rate) ** 2, 100_000).value
    >>> print(f"{square(3.0):.0f} {jax.grad(square)(3.0):.0f}")
    12 7
    """
    call = _Call.of(n, start, estimator, mesh, rtol, atol, progress)
    opening = functools.partial(opened_simulation, "simulate", simulate)
    key, function = with_varying_key(as_key(key), opening)
    found = call.run(_mean, _totals, key, function)
    return with_warning(warning_of_jumps(found, as_run, key, function, estimator=estimator))


def _read_params(params: PyTree) -> tuple[list[Any], Any]:
    leaves, tree = jax.tree.flatten(params)
    leaves = [x if isinstance(x, float) else as_array("params", x) for x in leaves]
    if not leaves or not all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in leaves):
        raise TypeError(f"params must hold floats, got {params!r}. Close over any integers.")
    arrays = [x if isinstance(x, jax.Array) else np.asarray(x, jnp.result_type(x)) for x in leaves]
    return arrays, tree


def gradient(
    key: Array,
    simulate: Callable[[Array, Any], PyTree],
    params: PyTree,
    n: int,
    *,
    estimator: Estimator = "auto",
    mesh: Mesh | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    start: int = 0,
    progress: bool = False,
) -> PyTree:
    """Estimate the derivative of E simulate(key, params) in the parameters, with its error bar.

    This is the estimator of `mean`, which says what it follows, and when it is compiled again. With
    more than 16 derivatives the error bar comes from at least 64 groups of runs, and n is rounded
    down to whole groups.

    Args:
        key: a PRNG key. Run i gets `random.fold_in(key, i)`, as in `replicate`.
        simulate: takes a key and the parameters, and returns an array or a pytree of arrays.
        params: a pytree of floats.
        n, estimator, mesh, start, progress: as for `mean`.
        rtol, atol: as for `mean`, for every derivative. Pass an atol if one of them may be 0.

    Returns:
        An `Estimate` for each parameter, in the tree of `params`, with the axes of the result
        before its own. If `simulate` returns a tree, each of its leaves gets such a tree.

    >>> slope = montecarlo.gradient(key, lambda key, p: random.geometric(key, p), 0.25, 10_000)
    >>> print(f"{slope.value:.1f}")
    -16.0
    """
    call = _Call.of(n, start, estimator, mesh, rtol, atol, progress)
    (leaves, tree), simulate = _read_params(params), as_callable("simulate", simulate)

    def results(simulate: Any, leaves: list[Array], key: Array) -> PyTree:
        return results_of(simulate, key, tree.unflatten(leaves))

    def opening(key: Array) -> tuple[Any, list[Array]]:
        # Reverse mode would add up the devices' gradients in a parameter that they share.
        own = varying_like(leaves, key)
        types = [jax.typeof(x).update(weak_type=False) for x in own]
        options: Any = {"call": results, "purpose": Purpose.SIMULATION, "is_differentiated": True}
        with standard_promotion():
            return opened(simulate, types, key, **options), own

    key, (function, leaves) = with_varying_key(as_key(key), opening)
    moving = [False] * len(function.args) + [True] * len(leaves)
    Simulation(function.func.closed).warn_of_jumps(moving, estimator)
    found = call.run(_gradient, _totals_of_slopes, key, function, leaves)
    each = function.func.results.flatten_up_to(found)
    return with_warning(function.func.results.unflatten(map(tree.unflatten, each)))
