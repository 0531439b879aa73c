"""What every family does around its formulas: loc and scale, the ends, and the derivatives.

Each kernel is elementwise, and takes (formulas, options, *arrays), where the arrays are the
argument as a pair, the parameters, loc and scale.

Differentiating a formula gives noise at the points where it takes an absolute value, a root or a
logarithm of 0, which are the very points where an optimiser starts. So the derivative of a tail in
its argument is taken from the density, and that of a quantile in its level likewise.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.modes import standard_promotion
from .._math.exact import two_sum
from .._math.gradients import finite, jvp_in, moving, with_derivative_of
from .._types import Array, Numbers
from ._formulas import Density, Formulas, Point, unit_interval
from ._level import Level

#: Below this, a log tail's derivative is taken from its formula, since the tail may underflow.
_LEAST_LOG_TAIL = -30


class Options(NamedTuple):
    #: Whether to return the logarithm.
    log: bool = False
    #: Whether a tail or a level is the upper one.
    upper: bool = False
    #: Whether the host has already applied loc and scale to the argument.
    is_standard: bool = False


def _standardised(
    formulas: Formulas, options: Options, x: Array, rest: Array, loc: Array, scale: Array
) -> tuple[Point, Numbers]:
    """Return the point in the standard form, and whether it is a possible value.

    For a discrete family the point is rounded down, and `rest` comes in as the low part of x.
    """
    if not formulas.is_discrete:
        z = (
            x
            if options.is_standard
            else jnp.where(jnp.isinf(x), lax.stop_gradient(x), (x - loc) / scale)
        )
        return Point(z, rest if options.is_standard else 1 - z), True
    x, rest, loc = lax.stop_gradient((x, rest, loc))
    high, lost = (x, 0 * rest) if options.is_standard else two_sum(x, -loc)
    # With a fractional loc the difference is rounded, as in SciPy, so that 3.1 - 0.1 is a count.
    rest += jnp.where((loc == jnp.floor(loc)) | (abs(high) * np.finfo(x.dtype).eps >= 1), lost, 0)
    # The low part can only cross a whole number if the high part is one.
    fraction = jnp.where(high == jnp.floor(high), rest, 0.5)
    whole, lost = two_sum(jnp.floor(high), jnp.floor(fraction))
    point = Point(jnp.where(jnp.isinf(x), x, whole), jnp.where(jnp.isinf(x), 0, lost))
    return point, fraction == jnp.floor(fraction)


def _complement_of(x: Array, complement: Array) -> Array:
    """Give 1 - x, which is known to more digits than x implies, the derivative of -x."""
    return with_derivative_of(*jnp.broadcast_arrays(-x, complement))


def _linked(formulas: Formulas, x: Array, rest: Array, *parameters: Array) -> list[Any]:
    """Return the arguments of a formula, with each complement following its number."""
    linked, i = list(parameters), formulas.complement_place
    if i is not None:
        linked[i] = _complement_of(linked[i - 1], linked[i])
    return [Point(x, rest if formulas.is_discrete else _complement_of(x, rest)), *linked]


def _density(formulas: Formulas, function: Callable[..., Density], *arguments: Array) -> Density:
    """Apply a formula for a density, which is 0 outside the support."""
    point, *parameters = _linked(formulas, *arguments)
    low, high = formulas.support(*parameters)
    is_inside = (point.x >= low) & (point.x <= high) & jnp.isfinite(point.x)
    if formulas.support is unit_interval and not formulas.is_discrete:
        is_inside &= point.rest >= 0
    return function(point, *parameters).only(is_inside)


def density(formulas: Formulas, options: Options, x: Array, rest: Array, *values: Array) -> Array:
    *parameters, loc, scale = values
    point, is_possible = _standardised(formulas, options, x, rest, loc, scale)
    result = _density(formulas, formulas.density, *point, *parameters)
    result = result.only(is_possible) if formulas.is_discrete else result.times(-jnp.log(scale))
    return result.log if options.log else result.value


def _plain_tails(formulas: Formulas, log: bool, *arguments: Array) -> tuple[Array, Array]:
    (x, rest), *parameters = _linked(formulas, *arguments)
    low, high = formulas.support(*parameters)
    if formulas.is_discrete:  # Among counts too large for a float, the formula finds the end.
        is_past = (x > high) | ((x == high) & ((abs(x) * np.finfo(x.dtype).eps < 1) | jnp.isinf(x)))
        is_inside = (x >= low) & ~is_past
    else:
        is_past = (x >= high) & ~((x == 1) & (rest > 0))
        is_inside = (x > low) & ~is_past
    middle = 0 if formulas.is_discrete else 0.5
    point = Point(*(jnp.where(is_inside, y, middle) for y in (x, rest)))
    result = formulas.tails(point, *parameters).unless(~is_inside, is_past)
    return result.logs() if log else (result.below, result.above)


_tails = jax.custom_jvp(_plain_tails, nondiff_argnums=(0, 1))


@functools.partial(_tails.defjvp, symbolic_zeros=True)
@standard_promotion()
def _tails_jvp(formulas: Formulas, log: bool, primals: Any, tangents: Any) -> Any:
    plain, values = functools.partial(_plain_tails, formulas, log), _tails(formulas, log, *primals)
    place, sign, function = formulas.cdf_derivative or (-2, 1, formulas.density)
    main, i = place + 2, formulas.complement_place
    others = [j for j in moving(tangents) if j not in (main, 1, i and i + 2)]
    changes = (
        jvp_in(others, plain, primals, tangents)[1] if others else [*map(jnp.zeros_like, values)]
    )
    if main not in moving(tangents):
        return values, tuple(changes)
    rise = sign * finite(_density(formulas, function, *primals).value)
    derivatives = [rise, -rise]
    if log:
        _, far = jvp_in([main], plain, primals, {main: jnp.ones_like(primals[main])})
        derivatives = [
            jnp.where(value > _LEAST_LOG_TAIL, near * jnp.exp(-value), own)
            for value, near, own in zip(values, derivatives, far, strict=True)
        ]
    pairs = zip(changes, derivatives, strict=True)
    return values, tuple(
        change + finite(derivative) * tangents[main] for change, derivative in pairs
    )


def tails(formulas: Formulas, options: Options, x: Array, rest: Array, *values: Array) -> Any:
    """Return both log tails, or else the one tail that is asked for."""
    *parameters, loc, scale = values
    point, _ = _standardised(formulas, options, x, rest, loc, scale)
    both = _tails(formulas, options.log, *jnp.broadcast_arrays(*point, *parameters))
    return both if options.log else both[options.upper]


def _plain_quantile(formulas: Formulas, is_upper: Array, mass: Array, *parameters: Array) -> Point:
    is_inside, (low, high) = mass >= np.finfo(mass.dtype).tiny, formulas.support(*parameters)
    found = formulas.quantile(Level(is_upper, jnp.where(is_inside, mass, 0.5)), *parameters)
    # SciPy's quantile of 0 is the count before the first.
    end = jnp.where(is_upper, high, low - formulas.is_discrete).astype(mass.dtype)
    x, rest = found if isinstance(found, Point) else (found, 1 - found)
    return Point(jnp.where(is_inside, x, end), jnp.where(is_inside, rest, 1 - end))


_quantile = jax.custom_jvp(_plain_quantile, nondiff_argnums=(0,))


@functools.partial(_quantile.defjvp, symbolic_zeros=True)
@standard_promotion()
def _quantile_jvp(formulas: Formulas, primals: Any, tangents: Any) -> tuple[Point, Point]:
    (is_upper, _, *parameters), moved = primals, moving(tangents)
    others = [j for j in moved if j != 1]
    point, change = jvp_in(others, functools.partial(_plain_quantile, formulas), primals, tangents)
    if 1 not in moved:
        return point, change
    point = _quantile(formulas, *primals)
    height = _density(formulas, formulas.density, *point, *parameters).value
    step = finite(jnp.where(is_upper, -1, 1) / height) * tangents[1]
    return point, Point(change.x + step, change.rest - step)


def quantile(formulas: Formulas, options: Options, q: Array, rest: Array, *values: Array) -> Array:
    q, rest, *parameters, loc, scale = jnp.broadcast_arrays(q, rest, *values)
    is_upper, mass = Level.of(rest, q) if options.upper else Level.of(q, rest)
    if formulas.is_discrete:
        # A level within rounding of a jump has reached it, so that ppf(cdf(k)) is k.
        eps, tiny = np.finfo(q.dtype).eps, np.finfo(q.dtype).tiny
        slack = 8 * eps * mass + jnp.where((q > 0.5) & (1 - q == rest), eps / 4, 0)
        mass = jnp.where(
            mass >= tiny, jnp.maximum(mass + jnp.where(is_upper, slack, -slack), tiny), 0
        )
    x = _quantile(formulas, is_upper, mass, *parameters).x
    return jnp.where(jnp.isinf(x), lax.stop_gradient(x), x * scale + loc)


def moments(formulas: Formulas, _: Options, *values: Array) -> tuple[Array, Array]:
    *parameters, loc, scale = values
    mean, variance = formulas.moments(*jnp.broadcast_arrays(*parameters))
    return mean * scale + loc, variance * scale * scale


def support(formulas: Formulas, _: Options, *values: Array) -> tuple[Array, ...]:
    *parameters, loc, scale = values
    ends = formulas.support(*parameters)
    return tuple(jnp.where(jnp.isinf(end), end, end * scale + loc) for end in ends)
