"""The scores of a value y = g(z, t), for a draw z and a g that can be inverted in z.

To *hold* y is to keep it fixed as the parameters t move, and to let z move in its place. Its log
probability is then log p(z) + log |dz/dy|. This is the push-out method (Rubinstein, 1992). It fails
if an end of the range of y moves, which is reported as an edge.

A *coin* is a y that is only compared. Each comparison tells on which side of some point z lies, so
the probability of all of them is that of an interval. That needs no fixed ends.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._engine.loops import any_in_batch
from ..._engine.marks import Kind, Score, at_zero
from ..._types import Array, Numbers
from .families import Family

_Function = Callable[[Array, Any], Array]


class _Rule(NamedTuple):
    """A link y = forward(x, other), and its inverse, which is not finite where no x gives y."""

    forward: _Function
    inverse: _Function


def _unary(forward: Callable[[Array], Array], inverse: Callable[[Array], Array]) -> list[_Rule]:
    return [_Rule(lambda x, _: forward(x), lambda y, _: inverse(y))]


def _positive(y: Array) -> Array:
    return jnp.where(y >= 0, y, np.nan)


#: The elementwise links, each with a rule for each operand that may be the draw.
INVERSES: dict[str, list[_Rule]] = {
    "add": [_Rule(jnp.add, jnp.subtract)] * 2,
    "sub": [_Rule(jnp.subtract, jnp.add), _Rule(lambda x, a: a - x, lambda y, a: a - y)],
    "mul": [_Rule(jnp.multiply, jnp.divide)] * 2,
    "div": [_Rule(jnp.divide, jnp.multiply), _Rule(lambda x, a: a / x, lambda y, a: a / y)],
    "pow": [
        _Rule(jnp.power, lambda y, a: _positive(y) ** (1 / a)),
        _Rule(lambda x, a: a**x, lambda y, a: jnp.log(y) / jnp.log(a)),
    ],
    "neg": _unary(jnp.negative, jnp.negative),
    "exp": _unary(jnp.exp, jnp.log),
    "exp2": _unary(jnp.exp2, jnp.log2),
    "expm1": _unary(jnp.expm1, jnp.log1p),
    "log": _unary(jnp.log, jnp.exp),
    "log1p": _unary(jnp.log1p, jnp.expm1),
    "sqrt": _unary(jnp.sqrt, lambda y: _positive(y) ** 2),
    "logistic": _unary(lax.logistic, lambda y: jnp.log(y) - jnp.log1p(-y)),
    "tanh": _unary(jnp.tanh, jnp.arctanh),
}
#: The links that add elements together. A sum is held by moving all its terms alike.
POOLING = ("cumsum", "reduce_sum")
#: The links that keep the whole line whole, and a finite end finite.
AFFINE = ("add", "sub", "mul", "div", "neg", *POOLING)
#: After one of these, a normal density vanishes at each finite end, with all its derivatives.
_SQUASHING = ("exp", "exp2", "expm1", "logistic", "tanh")
#: A draw this near to an end of its support has underflowed, or has lost all its digits.
_UNDERFLOW = 2.0**-120


def needs_one_sign(name: str, side: int) -> bool:
    """Whether a link is monotone only if its operand keeps its sign."""
    return (name, side) in (("div", 1), ("pow", 0), ("log", 0), ("log1p", 0), ("sqrt", 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Link:
    """One step of a chain, with its two operands in one shape."""

    x: Array
    other: Array | None
    name: str = dataclasses.field(metadata={"static": True})
    side: int = dataclasses.field(metadata={"static": True})
    #: For a sum, its axes, and for a running sum also whether it runs backwards.
    axes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    reverse: bool = dataclasses.field(metadata={"static": True})

    @property
    def rule(self) -> _Rule:
        return INVERSES[self.name][self.side]


class Chain(NamedTuple):
    """The parameters of a draw, and the links that it has passed."""

    parameters: dict[str, Array]
    links: tuple[Link, ...] = ()


def wide(x: Numbers) -> Array:
    return jnp.asarray(x).astype(jnp.promote_types(jnp.result_type(x), np.float32))


def change_of(x: Array) -> Array:
    """Return 0 with the derivatives of x."""
    return x - lax.stop_gradient(x)


def _inverted(link: Link, y: Array) -> tuple[Array, Array, Array]:
    """Return the x that gives y, its slope in y, and where both are finite and can be used."""

    def with_slope(y: Array, other: Any) -> tuple[Array, Array]:
        return jax.jvp(lambda y: link.rule.inverse(y, other), [y], [jnp.ones_like(y)])

    y = y if link.other is None else y + jnp.zeros_like(link.other, y.dtype)
    x, slope = with_slope(*lax.stop_gradient((y, link.other)))
    is_regular = jnp.isfinite(x) & jnp.isfinite(slope) & (slope != 0)
    tame = jax.tree.map(lambda x: jnp.where(is_regular, x, 0.5), (y, link.other))
    return *with_slope(*tame), is_regular


def _unpooled(link: Link, shift: Array) -> Array:
    """Return the change of the terms that gives this change of their sum or their running sum."""
    if link.name == "reduce_sum":
        share = lax.expand_dims(shift, link.axes) * (shift.size / link.x.size)
        return jnp.broadcast_to(share, link.x.shape)
    side = {"append" if link.reverse else "prepend": np.zeros((), shift.dtype)}
    return jnp.diff(shift, axis=link.axes[0], **side) * (-1 if link.reverse else 1)  # type: ignore[arg-type]


def _range(law: Any, chain: Chain, y: Array) -> tuple[Array, Array]:
    """Return the two ends of the range of y, along a first axis, and where g is invertible."""
    first = chain.links[0].x if chain.links else y
    ends = jnp.stack([jnp.broadcast_to(wide(x), first.shape) for x in law.support()])
    is_invertible = jnp.ones((), bool)
    for link in chain.links:
        if link.name in POOLING:
            # A sum keeps its range only if that is the whole line or a half of it.
            is_invertible &= ((ends == 0) | ~jnp.isfinite(ends)).all()
            ends = jnp.stack([ends.min(0), ends.max(0)])
            axes = tuple(1 + axis for axis in link.axes)
            ends = ends.sum(axes) if link.name == "reduce_sum" else ends
            continue
        if needs_one_sign(link.name, link.side) and link.name in ("div", "pow"):
            is_negative = (ends.max(0) <= 0) & (link.name == "div")
            is_invertible &= ((ends.min(0) >= 0) | is_negative).all()
        fixed = link.rule.forward(*lax.stop_gradient((ends, link.other)))
        is_finite = jnp.isfinite(ends) & jnp.isfinite(fixed)
        # The limit at an infinite end moves only if the link is bounded, and none of those has
        # another operand.
        ends = jnp.where(
            is_finite, link.rule.forward(jnp.where(is_finite, ends, 1), link.other), fixed
        )
    return ends, is_invertible


def held(family: Family, chain: Chain, y: Array) -> tuple[Array, Score]:
    """Return y without its derivative, and its score.

    Where a link cannot be inverted, as for a scale of 0, y follows its path and counts as an edge.
    """
    law, names = family.law(chain.parameters), [x.name for x in chain.links]
    is_pooled = any(x in POOLING for x in names)
    now, log_slopes, is_regular = lax.stop_gradient(wide(y)), [], jnp.ones((), bool)
    for link in reversed(chain.links):
        if link.name in POOLING:
            shift = _unpooled(link, change_of(now))
        else:
            x, slope, is_own_regular = _inverted(link, now)
            is_regular &= is_own_regular.all() if is_pooled else is_own_regular
            shift = change_of(x)
            log_slopes.append(jnp.log(abs(slope)))
        now = lax.stop_gradient(link.x) + shift
    ends, is_invertible = _range(law, chain, y)
    terms = [jnp.where(is_regular, x, 0) for x in (law.logpdf(now), *log_slopes)]
    log_mass = sum(x.sum() for x in terms) if is_pooled else sum(terms)
    bends = [x for x in names if x not in AFFINE]
    is_thin = family.is_normal and len(bends) == 1 and bends[0] in _SQUASHING
    edges = jnp.where(is_regular, jnp.zeros_like(ends) if is_thin else ends, y)
    score = Score(
        jnp.where(is_invertible, log_mass, np.nan),
        edges=jnp.moveaxis(edges, 0, -1),
        kind=Kind.CONTINUOUS,
    )
    return jnp.where(is_regular, lax.stop_gradient(y), y), score


def of_draw(family: Family, parameters: dict[str, Array], x: Array) -> Score:
    """Return the score of a draw that is held as it is."""
    law, x = family.law(parameters), lax.stop_gradient(wide(x))
    low, high = (jnp.broadcast_to(end, x.shape) for end in law.support())
    edges = jnp.stack([jnp.where(jnp.isfinite(end), end, 0) for end in (low, high)], -1)
    log_mass = _near_poles(law, x, low, high) if family.has_pole else law.logpdf(x)
    return Score(log_mass, edges=edges, kind=Kind.CONTINUOUS)


def _near_poles(law: Any, x: Array, low: Array, high: Array) -> Array:
    """Return the log density, or for a draw that has rounded to an end, the log mass that does."""
    low, high, eps = *lax.stop_gradient((low, high)), 2 * jnp.finfo(x.dtype).eps
    middle = jnp.where(jnp.isfinite(high), (low + high) / 2, low + 1)
    first = low + jnp.maximum(abs(low) * eps, _UNDERFLOW)
    last = jnp.where(jnp.isfinite(high), high - jnp.maximum(abs(high) * eps, _UNDERFLOW), np.inf)
    is_first, is_last = x <= first, x >= last
    inside = law.logpdf(jnp.where(is_first | is_last, middle, x))

    def with_ends() -> Array:
        below = law.logcdf(jnp.where(is_first, first, middle))
        above = law.logsf(jnp.where(is_last, last, middle))
        return jnp.where(is_first, below, jnp.where(is_last, above, inside))

    return lax.cond(any_in_batch(is_first | is_last), with_ends, lambda: inside)


class Interval(NamedTuple):
    """The levels of the CDF between which the comparisons so far have placed a draw."""

    low: Numbers = 0.0
    high: Numbers = 1.0


def of_coin(
    family: Family, chain: Chain, y: Array, bounds: Array, is_under: Array, before: Interval
) -> tuple[Score, Interval]:
    """Return the score of comparing y with some bounds, and the interval that is then left.

    Args:
        y: it has an axis of length 1 wherever several bounds meet one of its elements.
        is_under: the outcomes, which say where y lies under its bound.
        before: what earlier comparisons have shown, in the shape of y.

    The deviation is that of `is_under`.
    """
    law, point = family.law(chain.parameters), jnp.broadcast_to(wide(bounds), is_under.shape)
    is_regular, is_rising = jnp.isfinite(point), jnp.ones((), bool)
    point = jnp.where(is_regular, point, 0.5)
    for link in reversed(chain.links):
        point, slope, is_own_regular = _inverted(link, point)
        is_regular, is_rising = is_regular & is_own_regular, is_rising == (slope > 0)
    # A bound that y cannot reach says nothing of the draw.
    is_below = is_under == is_rising
    level = jnp.where(is_regular, law.cdf(point), is_below.astype(point.dtype))
    axes = tuple(
        i for i, (own, all) in enumerate(zip(y.shape, level.shape, strict=True)) if own != all
    )
    low = jnp.where(is_below, 0, level).max(axes, keepdims=True)
    high = jnp.where(is_below, level, 1).min(axes, keepdims=True)
    after = Interval(
        jnp.where(low > before.low, low, before.low),
        jnp.where(high < before.high, high, before.high),
    )
    width, new_width = (jnp.where(x.high > x.low, x.high - x.low, 1) for x in (before, after))
    chance = (level - before.low) / width
    chance = jnp.where(chance < 0, 0, jnp.where(chance > 1, 1, chance))
    deviation = jnp.where(is_rising, 1, -1) * (is_below - chance)
    # No run shows an outcome whose probability is 0, so two levels that are equal must stay so.
    gaps = [level - before.low, before.high - level]
    for axis in axes:
        ordered = jnp.sort(level, axis)
        gaps.append(
            jnp.diff(ordered, axis=axis, append=lax.slice_in_dim(ordered, -1, None, axis=axis))
        )
    log_mass = jnp.where(_range(law, chain, y)[1], jnp.log(new_width) - jnp.log(width), np.nan)
    return Score(log_mass, deviation, jnp.stack([*map(at_zero, gaps)], -1)), after
