"""Inverting a tail: continuous laws by a step of third order, and counts by a bracketed search."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.workarounds import stored
from .._distribution.level import Level
from .._engine.loops import iterate
from .._math.elementary import by_precision
from .._math.special import log1p
from .._math.wide import Wide
from .._types import Array
from .tail import Tail

#: Two are usual.
_MOST_STEPS = 16
#: The search for a count follows the slope for this many steps, and then doubles or bisects.
_SLOPED_STEPS = 12


class _Root(NamedTuple):
    point: Wide
    is_moving: Array


def _step(tail: Tail, level: Level) -> tuple[Array, Array]:
    """The change in the point's logarithm, and whether more are needed after it.

    The log of the tail is fitted by c + d exp(k y), which has the order of Halley's method and
    is exact both where the tail is a power and where it is exponential.
    """
    slope = jnp.where(level.is_upper, -1, 1) * tail.hazard(level.is_upper)
    miss = tail.log_over(level.is_upper, Wide.of(level.mass))
    newton, k = -miss / slope, tail.slope - slope
    w = jnp.clip(k * newton, -0.9, 1e35)
    w = jnp.where(abs(w) < 1e-20, 1e-20, w)
    step = stored(log1p(w) * jnp.where(w > 1, 1 / k, newton / w))
    eps, size = np.finfo(step.dtype).eps, abs(step)
    scale = jnp.maximum(abs(k), jnp.sqrt(jnp.maximum(tail.curvature, 1)))
    is_noise = (size < 4 * eps) | (abs(miss) < eps * abs(tail.log_rest))
    return step, (size * scale > by_precision(step.dtype, 0.015, 3e-5)) & ~is_noise


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(
    tail: Callable[..., Tail], guess: Callable[..., Array], level: Level, *shapes: Array
) -> Wide:
    """The point at which tail(point, *shapes) is the level, from guess(level, *shapes)."""

    def improve(_: Array, root: _Root) -> _Root:
        step, is_moving = _step(tail(root.point, *shapes), level)
        point = root.point.times(Wide.exp(step))
        # Far outside the range of a float, even squared, more digits are of no use.
        return _Root(point, is_moving & (abs(point.twos) < 4 * np.finfo(step.dtype).maxexp))

    start = _Root(Wide.exp(guess(level, *shapes)), jnp.ones_like(level.is_upper))
    return iterate(improve, start, lambda root: root.is_moving, _MOST_STEPS, like=shapes).point


@solve.defjvp
def _keep_the_level(tail: Any, guess: Any, primals: Any, tangents: Any) -> tuple[Wide, Wide]:
    level, *shapes = primals
    point = solve(tail, guess, *primals)

    def miss(*shapes: Array) -> tuple[Array, Array]:
        here = tail(point, *shapes)
        return here.log_over(level.is_upper, Wide.of(level.mass)), here.hazard(level.is_upper)

    _, change, hazard = jax.jvp(miss, shapes, list(tangents[1:]), has_aux=True)
    step = (tangents[0].mass / level.mass - change) / jnp.where(level.is_upper, -hazard, hazard)
    return point, Wide(point.digits * step, jnp.zeros_like(step))


class _Bracket(NamedTuple):
    #: A count known to fall short of the level, one known to reach it, and the next to try.
    short: Array
    enough: Array
    trial: Array


def _neighbour(k: Array, direction: int) -> Array:
    """The next whole number that a float holds."""
    beside = jnp.nextafter(k, jnp.full_like(k, direction * np.inf))
    return jnp.where(abs(k) * np.finfo(k.dtype).eps < 1, k + direction, beside)


def search(
    masses: Callable[[Array, Array], tuple[Array, Array]], level: Level, guess: Array, last: Array
) -> Array:
    """The least count whose CDF reaches the level.

    masses(k, upper) gives P(X > k) or P(X <= k), and the ratio of P(X = k) to that.
    """
    info, upper = np.finfo(guess.dtype), level.is_upper

    def narrow(t: Array, bracket: _Bracket) -> _Bracket:
        k = bracket.trial
        mass, ratio = masses(k, upper)
        reached = jnp.where(upper, mass <= level.mass, mass >= level.mass)
        short = jnp.where(reached, bracket.short, k)
        enough = jnp.where(reached, k, bracket.enough)
        slope = -log1p(jnp.where(upper, ratio, -jnp.minimum(ratio, 0.999)))
        sloped = jnp.ceil(k + (jnp.log(level.mass) - jnp.log(mass)) / slope)
        blind = jnp.floor(jnp.minimum(short / 2 + enough / 2, (short + 2) * (short + 2)))
        blind = jnp.where(
            enough > 4 * (short + 1),
            jnp.minimum(blind, jnp.floor(jnp.sqrt(short + 1) * jnp.sqrt(enough))),
            blind,
        )
        is_sound = (t < _SLOPED_STEPS) & (sloped >= short) & (sloped <= enough) & (mass < 0.99)
        trial = jnp.where(is_sound, sloped, blind)
        return _Bracket(short, enough, inside(trial, short, enough))

    def inside(k: Array, short: Array, enough: Array) -> Array:
        return jnp.maximum(jnp.minimum(k, _neighbour(enough, -1)), _neighbour(short, 1))

    short = jnp.full_like(guess, -1)
    enough = jnp.minimum(last, float(info.max) / 4)
    start = _Bracket(short, enough, inside(jnp.nan_to_num(jnp.round(guess)), short, enough))
    limit = _SLOPED_STEPS + info.nmant + 24
    end = iterate(narrow, start, lambda b: b.trial < b.enough, limit, like=level).enough
    return lax.stop_gradient(jnp.where(end < float(info.max) / 4, end, np.inf))
