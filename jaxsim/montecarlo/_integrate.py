"""Integrals over a box, from independent, Sobol or Latin hypercube points."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from .._arguments.dtypes import as_dtype
from .._arguments.keys import as_key
from .._arguments.options import as_callable, as_option
from .._arguments.shapes import as_size
from .._backend.modes import has_x64, standard_promotion, varying_like
from .._bits.stream import threefry_key
from .._engine.closures import call_compiled, with_varying_key
from .._engine.loops import any_in_batch, select
from .._engine.sampler import unit_uniform
from .._math.gradients import with_derivative_of
from .._types import Array, ArrayLike
from ._blocks import block_length, rows_in_use
from ._box import Box, read_limits
from ._designs import LEAST_DESIGNS, Designs
from ._diagnosis import Doubt, with_warning
from ._estimate import Estimate, with_doubt
from ._gradient.edits import opened_for
from ._gradient.estimators import OF_INTEGRALS
from ._gradient.watching import watched
from ._mesh import as_mesh, brought_to
from ._moments import with_peaks
from ._pool import Kind, with_origin
from ._results import values_of
from ._runs import Runs


def _terms(f: Callable[[Array], Array], box: Box, u: Array, bounded: bool) -> Array:
    """f at the images of u, times their weights.

    A true point never falls on a removable 0/0 or a pole, but a rounded one can. So where f is
    not finite, it is taken once more from just beside.
    """
    x, weight = jax.vmap(lambda u: box.point(u, bounded))(u)
    evaluate = jax.vmap(f)
    first = lax.stop_gradient(evaluate(x))
    failed = ~jnp.isfinite(first).all(axis=tuple(range(1, first.ndim)))

    def again() -> Array:
        values = evaluate(select(failed, jax.vmap(box.beside)(x), x))
        return jnp.where((box.factor == 0) & ~jnp.isfinite(values), 0, values)

    values = lax.cond(any_in_batch(failed), lambda: lax.stop_gradient(again()), lambda: first)
    values = with_derivative_of(again(), values)
    return values if bounded else jax.vmap(jnp.multiply)(values, weight.astype(values.dtype))


def _at_one_point(key: Array, f: Any, box: Box, bounded: bool) -> Array:
    u = unit_uniform(key, shape=box.low.shape, dtype=box.low.dtype)
    return f(box.point(u, bounded)[0]).ravel()


@standard_promotion()
def _integral(
    key: Array, f: Any, box: Box, *, n: int, method: str, antithetic: bool, bounded: bool, mesh: Any
) -> Estimate:
    designs = Designs.of(method, n, block_length(box.low, jax.eval_shape(f, box.low)))
    own = threefry_key(key)

    def block(number: Array) -> list[Any]:
        u = designs.unit_points(own, number, box.low)
        values = _terms(f, box, jnp.concatenate([u, 1 - u]) if antithetic else u, bounded)
        values = values.reshape(1 + antithetic, designs.length, *values.shape[1:]).mean(axis=0)
        used = rows_in_use(number, designs.length, designs.n)
        terms, peaks = with_peaks(values, None, used, number)
        return [terms.as_one_term() if method == "latin_hypercube" else terms, peaks]

    terms, peaks = designs.averaged(block, mesh)
    dtype, evaluations = terms.mean.dtype, designs.n * (1 + antithetic)
    terms = terms.times(box.factor.astype(dtype), box.exponent.astype(dtype))
    found = designs.estimate(terms, peaks, jnp.asarray(float(evaluations), dtype), evaluations)
    if not antithetic:  # Mirror images may cancel exactly.
        is_unseen = ((found.value == 0) & (found.stderr == 0)).all() & (box.factor != 0)
        found = with_doubt(found, is_unseen, Doubt.UNSEEN)
    return with_origin(found, Kind.MEAN, Runs(key))


def _integrated(key: Array, f: Any, box: Box, *, mesh: Mesh | None, **options: Any) -> Estimate:
    @standard_promotion()
    def opening(key: Array) -> tuple[Any, Box]:
        point = jax.typeof(varying_like(box.low, key)).update(weak_type=False)
        return opened_for(OF_INTEGRALS, f, point, call=values_of), box

    key, (f, _) = with_varying_key(key, opening)
    found = call_compiled(_integral, *brought_to(mesh, (key, f, box)), mesh=mesh, **options)
    run = functools.partial(_at_one_point, bounded=options["bounded"])
    return watched(found, OF_INTEGRALS, run, key, f, box)


def integrate(
    key: Array,
    f: Callable[[Array], ArrayLike],
    low: ArrayLike,
    high: ArrayLike,
    n: int,
    *,
    method: Literal["plain", "sobol", "latin_hypercube"] = "plain",
    antithetic: bool = False,
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the integral of f over a box from n points, in memory that does not grow with n.

    The estimate is differentiable in the limits and in whatever `f` closes over. If f has a jump
    that moves, the derivative warns with a `GradientWarning`. A removable 0/0, or a pole that can
    be integrated, does no harm. `mean` says when a new function is compiled again.

    Args:
        key: a PRNG key.
        f: takes one point, of the shape of `low`, and returns a number or an array.
        low, high: the limits, in any dimension. They may be equal, reversed or infinite. Half of an
            infinite side's points lie within about 1 of its finite end, or of 0.
        n: from 2 to 2^40, or to 2^35 for "sobol".
        method: "plain" takes independent points. "sobol" takes 8 to 15 independent scrambles of 2^m
            points, and is far more accurate for a smooth f. "latin_hypercube" takes at least 16
            designs, and removes the variance that is a sum over coordinates. Both use only whole
            designs, so the estimate's `n` may be up to a ninth less.
        antithetic: use n // 2 points and their mirror images through the centre of the box, which
            lowers the error for a monotone f.
        mesh: share the work out over these devices; the result is the same.

    Returns:
        An `Estimate`, whose `value` and `stderr` have the shape of what `f` returns.

    >>> bell = lambda x: jnp.exp(-(x**2))
    >>> area = montecarlo.integrate(key, bell, -jnp.inf, jnp.inf, 2**14, method="sobol")
    >>> print(f"{area.value:.3f}")
    1.772
    """
    as_option("method", method, ("plain", *LEAST_DESIGNS))
    points = 2 if antithetic else 1
    box, bounded = read_limits(low, high)
    n = as_size("n", n, 2 * points, 1 << (35 if method == "sobol" else 40)) // points
    options: Any = {"method": method, "antithetic": bool(antithetic), "bounded": bounded}
    arguments, dtype = (as_key(key), as_callable("f", f), box), as_dtype(None)
    if has_x64() or box.low.dtype == dtype:
        return with_warning(_integrated(*arguments, n=n, mesh=as_mesh(mesh), **options))
    with jax.enable_x64():
        estimate = _integrated(*arguments, n=n, mesh=as_mesh(mesh), **options)
        estimate = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, estimate)
    return with_warning(estimate)
