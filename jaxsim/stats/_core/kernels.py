"""What every family does around its formulas: loc and scale, the ends, and the derivatives.

Each kernel is elementwise. It takes a `Form`, which is static, the argument as a pair of arrays,
and the `Values` of one or two distributions.

Differentiating a formula gives noise at the points where it takes an absolute value, a root or a
logarithm of 0, which are the very points where an optimiser starts. So the derivative of a tail in
its argument is taken from the density, and that of a quantile in its level likewise.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._backend.modes import standard_promotion
from ..._backend.workarounds import stored
from ..._distribution.level import Level
from ..._distribution.quantiles import jump_slack
from ..._math.exact import quotient, two_sum
from ..._math.gradients import finite, jvp_in, moving
from ..._special.records import Count, Density, Point
from ..._types import Array, Numbers, PyTree
from .formulas import Formulas, Placing
from .kinds import Real, complement_of

#: Below this, a log tail's derivative is taken from its formula, since the tail may underflow.
_LEAST_LOG_TAIL = -30


class Form(NamedTuple):
    """A family, the kinds in which its parameters were given, and what is asked of it."""

    formulas: Formulas
    kinds: tuple[Real, ...]
    #: Whether to return the logarithm.
    log: bool = False
    #: Whether a level was given as an upper tail.
    upper: bool = False
    #: Whether the host has already applied loc and scale to the argument.
    is_standard: bool = False

    def arguments(self, own: Sequence[Sequence[Array]]) -> list[Any]:
        """Return the parameters as the formulas take them."""
        return [kind.argument(*arrays) for kind, arrays in zip(self.kinds, own, strict=False)]


class Values(NamedTuple):
    """The arrays of each parameter; and loc and scale, which are None if they were left out."""

    own: tuple[tuple[Array, ...], ...]
    loc: Array | None
    scale: Array | None

    def placed(self, x: Numbers) -> Array:
        """Apply loc and scale to a standard value. An infinite one has no derivative."""
        moved = x if self.scale is None else x * self.scale
        moved = moved if self.loc is None else moved + self.loc
        return jnp.where(jnp.isinf(x), lax.stop_gradient(x), moved)


def _over(form: Form, x: Array, scale: Array) -> Array:
    """Divide by the scale. No quotient that is an ulp off may take x past an end of the support."""
    if not form.formulas.has_scaled_end:
        return x / scale
    z = quotient(x, scale)
    # Even a CPU multiplies by the reciprocal of a constant.
    return z + lax.stop_gradient(jnp.where(x == scale, 1 - z, 0))


def _standardised(form: Form, pair: Sequence[Array], values: Values) -> tuple[Any, Numbers]:
    """Return the point in the standard form, and whether it is a possible value.

    For a discrete family the point is rounded down.
    """
    x, rest = pair
    _, loc, scale = values
    if not form.formulas.is_discrete:
        if form.is_standard or (loc is None and scale is None):
            return Point(x, lax.stop_gradient(rest)), True
        z = x if loc is None else x - loc
        z = z if scale is None else _over(form, z, scale)
        z = jnp.where(jnp.isinf(x), lax.stop_gradient(x), z)
        return Point(z, lax.stop_gradient(1 - z)), True
    high, rest, loc = lax.stop_gradient((x, rest, loc))
    if loc is not None and not form.is_standard:
        high, lost = two_sum(high, -loc)
        # With a fractional loc the difference is rounded, as in SciPy: 3.1 - 0.1 is a count.
        is_kept = (loc == jnp.floor(loc)) | (abs(high) * np.finfo(x.dtype).eps >= 1)
        rest += jnp.where(is_kept, lost, 0)
    # The low part can only cross a whole number if the high part is one.
    fraction = jnp.where(high == jnp.floor(high), rest, 0.5)
    whole, lost = two_sum(jnp.floor(high), jnp.floor(fraction))
    point = Count(jnp.where(jnp.isinf(x), x, whole), jnp.where(jnp.isinf(x), 0, lost))
    return lax.stop_gradient(point), fraction == jnp.floor(fraction)


def _linked(point: Any) -> Any:
    return Point(point.x, complement_of(*point)) if isinstance(point, Point) else point


def _density(form: Form, function: Callable[..., Density], point: Any, own: Any) -> Density:
    """Apply a formula for a density, which is 0 outside the support."""
    parameters = form.arguments(own)
    low, high = form.formulas.support(*parameters)
    is_inside = (point.x >= low) & (point.x <= high) & jnp.isfinite(point.x)
    if isinstance(point, Point) and form.formulas.bounds[1] == 1:
        is_inside &= point.complement >= 0
    return function(_linked(point), *parameters).only(is_inside)


def density(form: Form, pair: Sequence[Array], values: Values) -> Array:
    point, is_possible = _standardised(form, pair, values)
    result = _density(form, form.formulas.density, point, values.own)
    result = result.only(is_possible) if form.formulas.is_discrete else result
    result = result if values.scale is None else result.times(-jnp.log(values.scale))
    return result.log if form.log else result.value


def _plain_tails(form: Form, point: Any, own: Any) -> tuple[Array, Array]:
    x, rest = _linked(point)
    parameters = form.arguments(own)
    formulas = form.formulas
    low, high = formulas.support(*parameters)
    if formulas.is_discrete:  # Among counts too large for a float, the formula finds the end.
        is_past = (x > high) | ((x == high) & ((abs(x) * np.finfo(x.dtype).eps < 1) | jnp.isinf(x)))
        is_inside = (x >= low) & ~is_past
    else:
        is_past = (x >= high) & ~((x == 1) & (rest > 0))
        is_inside = (x > low) & ~is_past
    middle = 0 if formulas.is_discrete else 0.5
    inner = type(point)(*(jnp.where(is_inside, y, middle) for y in (x, rest)))
    result = formulas.tails(inner, *parameters).unless(~is_inside, is_past)
    below, above = result.logs() if form.log else (result.below, result.above)
    # XLA would compile the end of a long formula again for each use of its result.
    return (stored(below), stored(above)) if formulas.has_loops else (below, above)


_tails = jax.custom_jvp(_plain_tails, nondiff_argnums=(0,))


@functools.partial(_tails.defjvp, symbolic_zeros=True)
@standard_promotion()
def _tails_jvp(form: Form, primals: Any, tangents: Any) -> Any:
    """The *main* variable is the one whose slope is known: x, or a parameter of a count."""
    formulas, values = form.formulas, _tails(form, *primals)
    leaves, tree = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    point, own = jax.tree.unflatten(tree, range(len(leaves)))
    main, factor, function = point.x, 1, formulas.density
    if slope_in := getattr(formulas, "slope_in", None):
        i = [*formulas.parameters].index(slope_in[0])
        main, function = own[i][0], formulas.slope  # type: ignore[attr-defined]
        factor = slope_in[1] * form.kinds[i].rate(form.arguments(primals[1])[i])

    def plain(*leaves: Array) -> tuple[Array, Array]:
        return _plain_tails(form, *jax.tree.unflatten(tree, leaves))

    others = [j for j in moving(changes) if j != main]
    totals = jvp_in(others, plain, leaves, changes)[1] if others else [*map(jnp.zeros_like, values)]
    if main not in moving(changes):
        return values, tuple(totals)
    rise = factor * finite(_density(form, function, *primals).value)
    derivatives = [rise, -rise]
    if form.log:
        _, far = jvp_in([main], plain, leaves, {main: jnp.ones_like(leaves[main])})
        derivatives = [
            jnp.where(value > _LEAST_LOG_TAIL, near * jnp.exp(-value), slope)
            for value, near, slope in zip(values, derivatives, far, strict=True)
        ]
    pairs = zip(totals, derivatives, strict=True)
    return values, tuple(total + finite(slope) * changes[main] for total, slope in pairs)


def _broadcast(tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, jnp.broadcast_arrays(*leaves) if leaves else [])


def tails(form: Form, pair: Sequence[Array], values: Values) -> tuple[Array, Array]:
    return _tails(form, *_broadcast((_standardised(form, pair, values)[0], values.own)))


def _plain_quantile(form: Form, level: Level, own: Any) -> Point:
    is_upper, mass = level
    parameters = form.arguments(own)
    formulas = form.formulas
    is_inside = mass >= np.finfo(mass.dtype).tiny
    low, high = formulas.support(*parameters)
    found = formulas.quantile(Level(is_upper, jnp.where(is_inside, mass, 0.5)), *parameters)
    # SciPy's quantile of 0 is the count before the first.
    end = jnp.where(is_upper, high, low - formulas.is_discrete).astype(mass.dtype)
    x, rest = found if isinstance(found, Point) else (found, 1 - found)
    return Point(jnp.where(is_inside, x, end), jnp.where(is_inside, rest, 1 - end))


_quantile = jax.custom_jvp(_plain_quantile, nondiff_argnums=(0,))


@functools.partial(_quantile.defjvp, symbolic_zeros=True)
@standard_promotion()
def _quantile_jvp(form: Form, primals: Any, tangents: Any) -> tuple[Point, Point]:
    level, own = primals
    leaves, tree = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    mass = jax.tree.unflatten(tree, range(len(leaves)))[0].mass
    others = [j for j in moving(changes) if j != mass]
    point, change = jvp_in(
        others, lambda *x: _plain_quantile(form, *jax.tree.unflatten(tree, x)), leaves, changes
    )
    if mass not in moving(changes):
        return point, change
    point = _quantile(form, *primals)
    height = _density(form, form.formulas.density, point, own).value
    step = finite(jnp.where(level.is_upper, -1, 1) / height) * changes[mass]
    return point, Point(change.x + step, change.complement - step)


def quantile(form: Form, pair: Sequence[Array], values: Values) -> Array:
    (q, rest), own = _broadcast((pair, values.own))
    is_upper, mass = Level.of(rest, q) if form.upper else Level.of(q, rest)
    if form.formulas.is_discrete:  # So that ppf(cdf(k)) is k.
        slack, tiny = jump_slack(q, rest, 1), np.finfo(mass.dtype).tiny
        mass = jnp.where(
            mass >= tiny, jnp.maximum(mass + jnp.where(is_upper, slack, -slack), tiny), 0
        )
    return values.placed(_quantile(form, Level(is_upper, mass), own).x)


def moments(form: Form, _: Any, values: Values) -> tuple[Array, Array]:
    mean, variance = form.formulas.moments(*form.arguments(_broadcast(values.own)))
    scale = 1 if values.scale is None else values.scale
    mean = values.placed(mean[0]) + scale * mean[1] if type(mean) is tuple else values.placed(mean)
    return mean, variance * scale**2


def mode(form: Form, pair: Sequence[Array], values: Values) -> Array:
    own = form.formulas.mode(*form.arguments(_broadcast(values.own)))  # type: ignore[misc]
    return values.placed(own + pair[0])


def support(form: Form, _: Any, values: Values) -> tuple[Array, ...]:
    return tuple(map(values.placed, form.formulas.support(*form.arguments(values.own))))


def corner(form: Form, _: Any, values: Values) -> Array:
    return values.placed(form.formulas.corner(*form.arguments(values.own)))  # type: ignore[misc]


def entropy(form: Form, _: Any, values: Values) -> Array:
    own = form.formulas.entropy(*form.arguments(_broadcast(values.own)))  # type: ignore[misc]
    return own + (0 if values.scale is None else jnp.log(values.scale))


def divergence(form: Form, _: Any, p: Values, q: Values) -> Array:
    """The kinds of the form are those of p, and then those of q."""
    one = jnp.ones((), jax.tree.leaves((p, q, _))[0].dtype)
    (own_loc, loc), (own_scale, scale) = (
        [default if x is None else x for x in pair]
        for pair, default in (((p.loc, q.loc), 0 * one), ((p.scale, q.scale), one))
    )
    placing = Placing((own_loc - loc) / scale, own_scale / scale, (own_scale - scale) / scale)
    arguments = form.arguments(_broadcast((*p.own, *q.own)))
    mine, theirs = arguments[: len(p.own)], arguments[len(p.own) :]
    return form.formulas.divergence(placing, mine, theirs)  # type: ignore[misc]
