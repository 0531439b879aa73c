"""Expectations under the user's sampler."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial

from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.options import as_callable, as_option
from .._arguments.shapes import as_size
from .._backend.modes import standard_promotion
from .._bits.stream import threefry_key, threefry_type
from .._distribution.base import Distribution
from .._engine.closures import call_compiled, with_varying_key
from .._engine.keys import fold_in
from .._engine.tracking import tracked
from .._types import Array, ArrayLike, PyTree, Sampler
from ._blocks import block_length, rows_in_use
from ._designs import Designs, Sampling
from ._diagnosis import Doubt, with_warning
from ._estimate import Estimate, as_proportion, with_doubt
from ._gradient.derivative import differentiable
from ._gradient.edits import opened_for
from ._gradient.estimators import EstimatorName, Method, StopGradient
from ._gradient.simulation import Simulation
from ._gradient.watching import watched
from ._mesh import as_mesh, brought_to
from ._moments import of_terms, with_peaks
from ._pool import Kind, with_origin
from ._results import as_tree, as_vector, call_users, values_of
from ._runs import MOST_RUNS, Options, Runs
from ._sources import Source


def _is_sound(point: PyTree, failed: PyTree) -> Array:
    """Whether one draw is no failure. Some NaN in an array may be padding, which f can skip."""
    sound = jnp.ones((), bool)
    for x, mask in zip(*map(jax.tree.leaves, (point, failed)), strict=True):
        sound &= ~mask.any()
        if x.size and jnp.issubdtype(x.dtype, jnp.inexact):
            sound &= ~jnp.isnan(x).all()
    return sound


def evaluate(
    designs: Designs, number: Array, key: Array, f: Any, source: Source, log_weight: Any = None
) -> tuple[Array, Array | None]:
    """Return f at each point of a block, and the log weights if there are any."""
    each = functools.partial(jax.vmap, axis_size=designs.length)

    def draw() -> PyTree:
        if designs.method == "plain":
            return source.sample(fold_in(key, number), (designs.length,))
        like = jnp.zeros(sum(source.sizes(key)), as_dtype(None))
        for_bits = fold_in(fold_in(key, np.uint32(MOST_RUNS - 1)), number)
        return source.at_levels(for_bits, designs.unit_points(key, number, like))

    points, failed = tracked(draw)
    sound = each(_is_sound)(points, failed)
    values = fail_unless(sound, each(f)(points))
    weigh = _weigher(source, log_weight)
    if weigh is None:
        return values, None
    logs = each(weigh)(points).astype(values.dtype)
    if logs.ndim != 1:
        raise ValueError(
            f"log_weight must return one number for one point, got shape {logs.shape[1:]}. "
            "Sum over the point's axes."
        )
    return values, fail_unless(sound, logs)


def _weigher(source: Source, log_weight: Any) -> Any:
    return source.log_weight if source.targets else log_weight


def _is_one_array(results: PyTree) -> bool:
    """Whether these are an array, or lists and tuples of numbers that stack into one."""
    leaves = jax.tree.leaves(results, lambda x: not isinstance(x, list | tuple))
    try:
        jax.eval_shape(jnp.asarray, results)
    except (TypeError, ValueError):
        return False
    return all(hasattr(x, "shape") or np.isscalar(x) for x in leaves)


def at_one_point(key: Array, f: Any, source: Source, log_weight: Any = None) -> Array:
    """A sampler may lay out a block in any way, so the derivative takes one point a run."""
    source = source.with_fixed_counts()
    point, weigh = source.sample(key, ()), _weigher(source, log_weight)
    value = f(point)
    if weigh is not None:
        log = jnp.asarray(weigh(point)).sum().astype(value.dtype)
        is_void = (log == -np.inf) | ((value == 0) & (log > 80))
        value = jnp.where(is_void, 0, value) * jnp.exp(jnp.where(is_void, 0, log))
    return source.with_edges(value.ravel())


def average(
    key: Array,
    f: Any,
    source: Source,
    log_weight: Any,
    designs: Designs,
    how: Method,
    mesh: Mesh | None,
) -> Estimate:
    """Estimate the mean of an f that returns one array of floats, from a Threefry key."""
    follows_counts = how.estimator.follows_counts
    source = source.with_fixed_counts() if follows_counts else source

    def block(number: Array) -> list[Any]:
        values, logs = evaluate(designs, number, key, f, source, log_weight)
        used = rows_in_use(number, designs.length, designs.n)
        weights = [] if logs is None else [of_terms(jnp.ones_like(logs), logs, used)]
        return [*with_peaks(values, logs, used, number), *weights]

    def estimate() -> Estimate:
        terms, peaks, *weights = designs.averaged(block, mesh)
        spread = sum(w.squares / w.size / w.mean**2 for w in weights)
        ess = jnp.asarray(float(designs.n) / (1 + spread), terms.mean.dtype)
        found = designs.estimate(terms, peaks, ess, designs.n)
        if not weights:
            return as_proportion(found, float(designs.n))
        found = with_doubt(found, (terms.mean == 0) & (terms.squares == 0), Doubt.UNSEEN)
        if not source.targets:
            return found
        missed = source.missed(fold_in(key, np.uint32(MOST_RUNS)), f)
        return with_doubt(found, missed > lax.stop_gradient(found.stderr) / 2, Doubt.MISSED)

    if not follows_counts:
        return estimate()
    run = functools.partial(at_one_point, f=f, source=source, log_weight=log_weight)
    options = Options(designs.n, designs.n, how, mesh)
    return differentiable(
        estimate, *Simulation.of(run, key), Runs(key), options, has_own_draws=True
    )


def _vector_of(f: Any, point: PyTree) -> Array:
    return as_vector(f(point))


def _one_array_or_tree(f: Any, point: PyTree) -> PyTree:
    results = call_users(f, point)
    return values_of(lambda x: x, results) if _is_one_array(results) else results


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Integrand:
    """The user's arguments, with their functions opened."""

    f: Any
    source: Source
    log_weight: Any
    designs: Designs = dataclasses.field(metadata={"static": True})


@standard_promotion()
def _expectation(key: Array, given: _Integrand, **options: Any) -> PyTree:
    own = threefry_key(key)
    like = jax.eval_shape(given.f, given.source.point_type(own))
    is_array = isinstance(like, jax.ShapeDtypeStruct)
    f = given.f if is_array else functools.partial(_vector_of, given.f)
    found = average(own, f, given.source, given.log_weight, given.designs, **options)
    return with_origin(found if is_array else as_tree(found, like), Kind.MEAN, Runs(key))


def expectation(
    key: Array,
    f: Callable[[Any], PyTree],
    sampler: Sampler | Distribution | PyTree,
    n: int,
    *,
    method: Sampling = "plain",
    proposal: Distribution | PyTree | None = None,
    log_weight: Callable[[Any], ArrayLike] | None = None,
    estimator: EstimatorName = "auto",
    stop_gradient: StopGradient = "warn",
    mesh: Mesh | None = None,
) -> Any:
    """Estimate E f(X) from n draws of X, in memory that does not grow with n.

    For a simulation, use `mean`. This function is for importance sampling, and for a draw that you
    have as a distribution.

    The estimate is differentiable in whatever `f`, `sampler` and `log_weight` close over, with the
    estimator and the warnings of `mean`. One NaN from `f`, or one failed draw, makes it NaN. If its
    error bar cannot be trusted, it warns with an `ErrorBarWarning`. `mean` says when a new function
    is compiled again.

    Args:
        key: a PRNG key.
        f: takes one draw, and returns a number, an array or a pytree of them. A list or a tuple of
            arrays of one shape counts as one array.
        sampler: a distribution, or a function that is called as `sampler(key, shape=shape)`. Or a
            dict, list or tuple of them, which are drawn from independently.
        n: from 2 to 2^40, or to 2^35 for "sobol".
        method: "plain" takes independent draws. "sobol" takes the quantiles of scrambled Sobol
            points, which is far more accurate for a smooth f. It needs distributions, which may be
            of vectors. Unlike `mean`, it does not rotate the points.
        proposal: what to draw from instead, for importance sampling. The likelihood ratio comes
            from the densities, so both must be distributions, in one tree.
        log_weight: for importance sampling, the log of the ratio of the target's density to the
            sampler's at one draw. Both must be normalised. The weights are never formed on their
            own, so they may be beyond the range of a float.
        estimator, stop_gradient: how to differentiate, as for `mean`.
        mesh: share the work out over these devices; the result is the same.

    Returns:
        An `Estimate` for each array that `f` returns, in its tree.

    >>> is_rare = lambda x: x > 6
    >>> tail = montecarlo.expectation(key, is_rare, stats.norm(), 10**6, proposal=stats.norm(6))
    >>> print(f"{tail.value:.1e}")
    9.9e-10
    """
    as_option("method", method, Sampling)
    how = Method.of(estimator, stop_gradient)
    n = as_size("n", n, 2, 1 << (35 if method == "sobol" else 40))
    if proposal is not None and log_weight is not None:
        raise TypeError("expectation got both proposal and log_weight. Pass one of them.")
    weight = None if log_weight is None else as_callable("log_weight", log_weight)
    source = Source.of(sampler, proposal, 'method="sobol"' if method == "sobol" else None)
    mesh, open_ = as_mesh(mesh), functools.partial(opened_for, how)

    @standard_promotion()
    def opening(key: Array) -> _Integrand:
        like = threefry_type(key)
        point = source.point_type(like)
        function: Any = open_(as_callable("f", f), point, call=_one_array_or_tree)
        designs = Designs.of(method, n, block_length(point, function.func.closed.out_avals))
        weigh = weight and open_(weight, point, call=call_users)
        return _Integrand(function, source.opened(like, designs.length, how), weigh, designs)

    key, given = with_varying_key(as_key(key), opening)
    operands = brought_to(mesh, (key, given))
    found = call_compiled(_expectation, *operands, how=how, mesh=mesh)
    run = threefry_type(key), Partial(_vector_of, given.f), given.source, given.log_weight
    return with_warning(watched(found, how, at_one_point, *run))
