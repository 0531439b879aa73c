"""The mean of any simulation, and its gradient."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from .._arguments.arrays import as_array, is_traced, on_host
from .._arguments.keys import as_key
from .._arguments.options import as_callable, as_option
from .._arguments.shapes import as_size
from .._backend.modes import standard_promotion, varying_like
from .._engine.closures import call_compiled, with_varying_key
from .._types import Array, ArrayLike, Numbers, PyTree
from ._designs import Sampling, whole_nets
from ._diagnosis import Doubt, with_warning, worst_doubt
from ._estimate import Estimate, map_estimates
from ._gradient.derivative import differentiable
from ._gradient.edits import opened_for
from ._gradient.estimators import EstimatorName, Method, Request, StopGradient
from ._gradient.messages import explain_nan, warn_of_jumps
from ._gradient.simulation import Simulation
from ._gradient.slopes import clues_to_nan, doubts_of_stages, slopes_of_runs, totals_of_slopes
from ._gradient.watching import watched, watched_derivative
from ._mesh import as_mesh, brought_to
from ._moments import with_peaks
from ._normals.scrambles import Scrambles
from ._pool import Kind, with_origin
from ._results import as_tree, as_vector, results_of
from ._runs import MOST_RUNS, Blocks, Options, Runs
from ._stages import Tolerance, in_stages, options_of_stages
from ._totals import Totals


def opened_simulation(name: str, simulate: Any, method: Method, key: Array) -> Partial:
    """Open a function of a key, with what its derivatives need."""
    with standard_promotion():
        return opened_for(method, as_callable(name, simulate), key, call=results_of, has_marks=True)


def as_run(key: Array, simulate: Callable[[Array], PyTree]) -> Array:
    return as_vector(simulate(key))


def traced(simulate: Callable[[Array], PyTree], key: Array) -> tuple[Simulation, list[Array]]:
    return Simulation.of(functools.partial(as_run, simulate=simulate), key)


def _pooled(
    runs: Runs,
    first: Numbers,
    count: Numbers,
    simulation: Simulation,
    arrays: Any,
    options: Options,
) -> Totals:
    run = functools.partial(simulation.run, arrays)
    if options.scrambles:
        return Scrambles.of(simulation, arrays, runs, options).means(
            run, first, count, options.mesh
        )

    def summarise(terms: Array, used: Array, number: Array) -> list[Any]:
        return [*with_peaks(terms, None, used, number)]

    runs = runs.after(first)
    blocks = Blocks.of(options.in_call, simulation.block_length(), simulation.like.size)
    return Totals(
        *runs.pooled(lambda i: run(runs.key_of(i)), summarise, count, blocks, options.mesh)
    )


@standard_promotion()
def _totals(
    runs: Runs, first: Numbers, count: Numbers, simulate: Any, *, options: Options
) -> Totals:
    return _pooled(runs, first, count, *traced(simulate, runs.key), options)


def mean_of_runs(runs: Runs, simulate: Callable[[Array], PyTree], options: Options) -> Estimate:
    """Return the differentiable mean of n runs, as one vector."""
    simulation, arrays = traced(simulate, runs.key)

    def estimate() -> Estimate:
        return _pooled(runs, 0, options.n, simulation, arrays, options).estimate(options.n)

    return differentiable(estimate, simulation, arrays, runs, options, has_own_draws=False)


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


@standard_promotion()
def _gradient(runs: Runs, simulate: Any, params: list[Array], *, options: Options) -> PyTree:
    flat = slopes_of_runs(runs, simulate, params, options)
    return _shaped(flat, runs, flat.n, simulate, params)


class _Call(NamedTuple):
    """The checked arguments that `mean` and `gradient` share."""

    start: int
    options: Options
    tolerance: Tolerance | None
    progress: bool

    @staticmethod
    def of(
        n: int, start: int, method: Sampling, how: Method, mesh: Any, check: bool, *control: Any
    ) -> "_Call":
        start = as_size("start", start, 0, MOST_RUNS - 2)
        n, (rtol, atol, progress) = as_size("n", n, 2, MOST_RUNS - start), control
        tolerance, is_sobol = (
            Tolerance.of(rtol, atol),
            as_option("method", method, Sampling) == "sobol",
        )
        n, scrambles = whole_nets(n, bool(tolerance)) if is_sobol else (n, 0)
        options = Options(n, n, how, as_mesh(mesh), bool(check), scrambles)
        return _Call(start, options, tolerance, bool(progress))

    def run(
        self, at_once: Callable[..., Any], totals: Callable[..., Totals], *operands: Any
    ) -> Any:
        """Compute the estimate by one program, or by another that gives the totals of a stage.

        The operands are the key, the opened simulation, and any parameters.
        """
        key, *operands = brought_to(self.options.mesh, operands)
        runs = Runs(key, np.uint32(self.start))
        if not (self.tolerance or self.progress):
            return call_compiled(at_once, runs, *operands, options=self.options)
        options = options_of_stages(self.options, self.progress)

        def stage(first: int, count: int) -> Totals:
            numbers = np.uint32(first), np.uint32(count)
            return call_compiled(totals, runs, *numbers, *operands, options=options)

        with jax.transfer_guard("allow"):  # The host steers the stages.
            flat = in_stages(stage, self.options, self.tolerance, self.progress)
            if totals is totals_of_slopes:
                # The check is compiled for a number of runs, so that is rounded to a power of 4.
                rounded = dataclasses.replace(flat, n=1 << (flat.n.bit_length() - 1 & ~1), df=None)
                doubt = call_compiled(doubts_of_stages, runs, rounded, *operands, options=options)
                flat = dataclasses.replace(flat, _doubt=doubt)
            return _shaped(flat, runs, flat.n, *operands)

    def explain_nan(self, found: PyTree, key: Array, *operands: Any) -> bool:
        """If a concrete gradient is NaN, say why. Return whether it is."""
        values = [x.value for x in jax.tree.leaves(found, lambda x: isinstance(x, Estimate))]
        if any(map(is_traced, values)) or not any(np.isnan(on_host(x)).any() for x in values):
            return False
        if worst_doubt(found) is Doubt.SHARED_NORMAL:
            return False
        key, *operands = brought_to(self.options.mesh, (key, *operands))
        runs = Runs(key, np.uint32(self.start))
        with jax.transfer_guard("allow"):
            clues = call_compiled(clues_to_nan, runs, *operands, options=self.options)
            explain_nan(worst_doubt(found), clues)
        return True


def mean(
    key: Array,
    simulate: Callable[[Array], PyTree],
    n: int,
    *,
    method: Sampling = "plain",
    estimator: EstimatorName = "auto",
    stop_gradient: StopGradient = "warn",
    mesh: Mesh | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    start: int = 0,
    progress: bool = False,
) -> PyTree:
    """Estimate E simulate(key) from n runs, in memory that does not grow with n.

    The estimate is differentiable in whatever `simulate` closes over, in forward and in reverse
    mode and to higher orders. Its derivatives are unbiased through discrete draws too. Where jaxsim
    cannot make one unbiased, it raises, gives NaN, or warns with a `GradientWarning`.

    Each call sees what `simulate` closes over at that time. A new function that differs from an
    earlier one only in its floats and arrays is not compiled again. A new Python integer, shape or
    callback does compile again. To avoid that for an integer k, close over `jnp.asarray(k)`.

    Args:
        key: a PRNG key. Run i gets `random.fold_in(key, i)`, as in `replicate`.
        simulate: takes a key, and returns an array or a pytree of arrays.
        n: at least 2, with start + n below 2^32. With a tolerance, it is the most runs to make.
        method: "plain" takes independent runs. "sobol" takes the draws from scrambled Sobol points,
            which often need a hundredth of the runs for the same error. It rounds n down to 8 to 16
            scrambles of 2^m points, and its pilots add up to a tenth.
        estimator: how to differentiate. "auto" follows the paths of continuous draws, and takes
            likelihood ratios for discrete ones. "score" takes them for every distribution of
            `stats` as well. "pathwise" treats discrete draws as constants, and "straight_through"
            differentiates each as its mean; both are biased.
        stop_gradient: what becomes of a `jax.lax.stop_gradient` in the simulation. "warn" keeps its
            effect, and warns if it hides how a result or a draw moves. "keep" never warns. "ignore"
            differentiates the simulation as if it were not there.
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
    how = Method.of(estimator, stop_gradient)
    call = _Call.of(n, start, method, how, mesh, False, rtol, atol, progress)
    opening = functools.partial(opened_simulation, "simulate", simulate, how)
    key, function = with_varying_key(as_key(key), opening)
    found = call.run(_mean, _totals, key, function)
    return with_warning(watched(found, how, as_run, key, function))


def _read_params(params: PyTree) -> tuple[list[Any], Any]:
    named, tree = jax.tree.flatten_with_path(params)
    if not named:
        raise TypeError(f"params must hold floats, got {params!r}.")
    arrays = []
    for path, given in named:
        name = f"params{jax.tree_util.keystr(path)}"
        x = given if isinstance(given, float) else as_array(name, given)
        if not jnp.issubdtype(jnp.result_type(x), jnp.floating):
            raise TypeError(
                f"params must hold floats, but {name} is {given!r}. Make it a float, or let the "
                "simulation close over it."
            )
        arrays.append(x if isinstance(x, jax.Array) else np.asarray(x, jnp.result_type(x)))
    return arrays, tree


def gradient(
    key: Array,
    simulate: Callable[[Array, Any], PyTree],
    params: PyTree,
    n: int,
    *,
    method: Sampling = "plain",
    estimator: EstimatorName = "auto",
    stop_gradient: StopGradient = "warn",
    check: bool = True,
    mesh: Mesh | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    start: int = 0,
    progress: bool = False,
) -> PyTree:
    """Estimate the derivative of E simulate(key, params) in the parameters, with its error bar.

    The estimator is the one that `jax.grad` of `mean` uses, and `mean` says when a new function is
    compiled again. With more than 16 derivatives the error bar comes from at least 64 groups of
    runs, and n is rounded down to whole groups.

    Args:
        key: a PRNG key. Run i gets `random.fold_in(key, i)`, as in `replicate`.
        simulate: takes a key and the parameters, and returns an array or a pytree of arrays.
        params: a pytree of floats.
        n, method, estimator, stop_gradient, mesh, start, progress: as for `mean`.
        check: compare the gradient with finite differences along one direction. If they disagree,
            it warns with a `GradientWarning` and `is_reliable` is false. This never changes the
            value or its error bar. It is skipped if a biased estimator or a `stop_gradient` is
            meant to change the gradient, if the simulation has a callback, or if n is small.
        rtol, atol: as for `mean`, for every derivative. Pass an atol if one of them may be 0.

    Returns:
        An `Estimate` for each parameter, in the tree of `params`, with the axes of the result
        before its own. If `simulate` returns a tree, each of its leaves gets such a tree.

    >>> slope = montecarlo.gradient(key, lambda key, p: random.geometric(key, p), 0.25, 10_000)
    >>> print(f"{slope.value:.1f}")
    -16.0
    """
    how = Method.of(estimator, stop_gradient)
    call = _Call.of(n, start, method, how, mesh, check, rtol, atol, progress)
    (leaves, tree), simulate = _read_params(params), as_callable("simulate", simulate)

    def results(simulate: Any, leaves: list[Array], key: Array) -> PyTree:
        return results_of(simulate, key, tree.unflatten(leaves))

    def opening(key: Array) -> tuple[Any, list[Array]]:
        # Reverse mode would add up the devices' gradients in a parameter that they share.
        own = varying_like(leaves, key)
        types = [jax.typeof(x).update(weak_type=False) for x in own]
        with standard_promotion():
            opened = opened_for(
                how, simulate, types, key, call=results, has_marks=True, is_differentiated=True
            )
        return opened, own

    key, (function, leaves) = with_varying_key(as_key(key), opening)
    simulation = function.func.notes.setdefault(Simulation, Simulation(function.func.closed))
    arrays = [*function.args, *leaves]
    request = Request(how).differentiated(range(len(function.args), len(arrays)))
    warn_of_jumps(simulation.surveyed(request))
    found = call.run(_gradient, totals_of_slopes, key, function, leaves)
    found, outer = watched_derivative(found, simulation, request, arrays), function.func.results
    found = outer.unflatten(map(tree.unflatten, outer.flatten_up_to(found)))
    return found if call.explain_nan(found, key, function, leaves) else with_warning(found)
