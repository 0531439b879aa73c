"""Moments, entropies and divergences of any scalar law, by one quadrature.

The line is cut into *panels*, at the quantiles of levels that reach 1e-20 into both tails and at
the law's landmarks. A continuous panel gets a Gauss-Legendre rule. A discrete one is summed over
the counts in it, or over blocks of them if they are many.

The moments of a continuous law are integrals of its tails, which stay bounded at a pole and across
a gap. What lies beyond the last cut is taken as a power law, which also shows if it diverges.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._types import Array, Numbers, PyTree, Shape
from . import parts

if TYPE_CHECKING:
    from .law import ScalarLaw

#: The outermost levels have these log odds, and so are 1e-20.
_LOG_ODDS = 46
#: The panels between quantiles, and the nodes in each; for a continuous and a discrete law.
_PANELS, _NODES, _PANELS_OF_COUNTS, _BLOCKS = 64, 6, 256, 8
#: A user's law has no landmarks, so it gets more panels, and these evenly spaced cuts.
_MORE_PANELS, _EVEN_CUTS = 4, 257
#: A tail's power is measured over this range of log odds.
_SPAN = 3
#: A result is NaN if the rule finds a total mass further than this from 1.
_MOST_LOST_MASS = 2e-3
#: On less mass than this, an infinite value of a user's function is taken for rounding.
_ROUNDED_MASS = 1e-6
#: This many laws of a batch are integrated at a time.
_CHUNK = 256
#: A law is evaluated at so many nodes at a time, if it has many more, as a large mixture does.
_NODES_AT_ONCE = 1024
#: Two supports end together if they differ by so many roundings, and by less than this mass.
_ROUNDINGS, _MASS_IN_ROUNDING = 32, 1e-4


class _End(NamedTuple):
    """The last cut on one side, and the tail beyond it."""

    cut: Array
    mass: Array
    #: The slope of log |x - median| in the log odds: 1 / a for a tail that falls as x^-a.
    growth: Array
    #: How well that slope is known.
    error: Array


class _Rule(NamedTuple):
    """Nodes and their weights along the first axis, before the batch axes."""

    nodes: Array
    weights: Array
    median: Array
    ends: tuple[_End, _End]
    #: Whether the last four nodes stand for the caps at the two ends, and so have no weight.
    has_caps: bool = False


def _column(x: Numbers, shape: Shape) -> Array:
    return jnp.asarray(x, as_dtype(None)).reshape(-1, *[1] * len(shape))


def _aligned(points: Array, shape: Shape) -> Array:
    """Broadcast points, which lie along their first axis, to the batch shape."""
    points = lax.expand_dims(points, range(1, len(shape) + 2 - points.ndim))
    return jnp.broadcast_to(points, (len(points), *shape)).astype(as_dtype(None))


def _ends(cuts: Array, is_good: Array) -> tuple[_End, _End]:
    """Return the lower and the upper end. Each tail starts before its first bad cut."""
    half, step = len(cuts) // 2, math.asinh(_LOG_ODDS) / (len(cuts) // 2)
    # Both sides run outwards from the median. Stacked, they share the kernels of each reduction.
    sides, is_good = (jnp.stack([x[half::-1], x[half:]], axis=1) for x in (cuts, is_good))
    place = lax.broadcasted_iota(cuts.dtype, sides.shape, 0)
    count = jnp.where(is_good, half + 1, place).min(axis=0)
    outer = jnp.maximum(count - 1, 0)
    depth = jnp.sinh(outer * step)
    inner = jnp.maximum(jnp.floor(jnp.arcsinh(depth - _SPAN) / step), 0)
    is_picked = place[:, None] == jnp.stack([outer, inner])
    cut, nearer = jnp.where(is_picked, sides[:, None], 0).sum(axis=0)
    median = cuts[half]
    growth = jnp.log((cut - median) / (nearer - median)) / (depth - jnp.sinh(inner * step))
    error = jnp.where(count <= half, 0.01, 5e-4)
    both = cut, 1 / (1 + jnp.exp(depth)), jnp.where(nearer == median, 0, growth), error
    return _End(*(x[0] for x in both)), _End(*(x[1] for x in both))


def _cuts(law: "ScalarLaw", others: Any, shape: Shape) -> tuple[Array, Array, tuple[_End, _End]]:
    """Return the cuts in rising order, the median, and the two ends."""
    is_foreign = parts.has_closures(law)
    half = (_PANELS_OF_COUNTS if law.is_discrete else _PANELS) // 2
    half *= _MORE_PANELS if is_foreign else 1
    odds = np.sinh(np.linspace(-1, 1, 2 * half + 1) * math.asinh(_LOG_ODDS))
    below, above = (_column(1 / (1 + np.exp(x)), shape) for x in (-odds, odds))
    cuts = _aligned(law._quantile(below, above), shape)
    is_good = jnp.isfinite(cuts)
    if is_foreign and not law.is_discrete:  # Far out, a user's tails may be only rounding.
        level = jnp.minimum(below, above)
        miss = jnp.where(below < above, *law._log_tails(cuts)) - jnp.log(level)
        is_good &= (level > 1e-3) | (abs(miss) < 0.01)
    median = cuts[half]
    low, high = _ends(cuts, is_good)
    more = [_aligned(x._landmarks(), shape) for x in (law, *others)]
    if is_foreign and not law.is_discrete:
        first, last = cuts[np.searchsorted(odds, [-7, 7])]
        more.append(first + (last - first) * _column(np.linspace(0, 1, _EVEN_CUTS), shape))
    if is_foreign or any(map(len, more)):
        cuts = jnp.concatenate([cuts, *more])
        cuts = jnp.sort(jnp.where(jnp.isnan(cuts), median, cuts), axis=0)
    return jnp.clip(cuts, low.cut, high.cut), median, (low, high)


def _gauss(cuts: Array) -> tuple[Array, Array]:
    """A panel that spans a large ratio is integrated in log |x|, where a power is smooth."""
    roots, sizes = np.polynomial.legendre.leggauss(_NODES)
    s, shares = (_column(x, cuts.shape) for x in ((roots + 1) / 2, sizes / 2))
    a, b = cuts[:-1], cuts[1:]
    ratio = jnp.log(b / a)
    is_wide = (abs(ratio) > 0.5) & (abs(ratio) < 30)
    x = jnp.where(is_wide, a * jnp.exp(s * ratio), a + s * (b - a))
    weights = shares * jnp.where(is_wide, x * ratio, b - a)
    return lax.collapse(x, 0, 2), lax.collapse(weights, 0, 2)


def _counts(cuts: Array) -> tuple[Array, Array]:
    """Each cut is an atom. The counts before it form blocks, each with its two middle ones."""
    between = jnp.maximum(jnp.ceil(cuts[1:] - cuts[:-1] - 0.01) - 1, 0)
    edges = jnp.floor(between * _column(np.linspace(0, 1, _BLOCKS + 1), cuts.shape))
    middle, lengths = (edges[1:] + edges[:-1] + 1) / 2, edges[1:] - edges[:-1]
    x = jnp.concatenate([cuts[1:] - jnp.floor(middle), cuts[1:] - jnp.ceil(middle)])
    x, weights = (
        lax.collapse(y, 0, y.ndim - cuts.ndim + 1) for y in (x, jnp.concatenate([lengths / 2] * 2))
    )
    rounding = jnp.minimum(8 * np.finfo(cuts.dtype).eps * abs(cuts[1:]), 0.5)
    is_new = jnp.concatenate([jnp.ones_like(cuts[:1], bool), cuts[1:] - cuts[:-1] > rounding])
    return jnp.concatenate([cuts, x]), jnp.concatenate([is_new.astype(x.dtype), weights])


def _caps(law: "ScalarLaw", cuts: Array) -> tuple[Array, Array]:
    """Return the cuts without a cap at each finite end, and two points in each cap.

    Beside a pole, floats cannot resolve the mass. But the tail and the densities are powers of the
    distance to the end there, so two points show all of a cap.
    """
    info, ends = np.finfo(cuts.dtype), jnp.stack(jnp.broadcast_arrays(*law._bounds(), cuts[0])[:2])
    inward, far = _column([1, -1], cuts.shape[1:]), cuts[np.array([3, 1]) * len(cuts) // 4]
    depth = jnp.maximum(jnp.sqrt(info.eps * abs(ends) * abs(far - ends)), info.tiny**0.75)
    has_cap = jnp.isfinite(ends) & (depth > 64 * info.eps * abs(ends))
    outer, inner = (jnp.where(has_cap, ends + inward * depth / x, far) for x in (1, 16))
    limits = jnp.where(has_cap, outer, -inward * np.inf)
    return jnp.clip(cuts, *limits), jnp.concatenate([outer, jnp.where(has_cap, inner, outer)])


def _cap_masses(law: "ScalarLaw", points: Array) -> Array:
    """Return masses for those points that average a line in the log of the distance rightly."""
    below, above = law._log_tails(points)
    outer, inner = jnp.stack([below[0], above[1]]), jnp.stack([below[2], above[3]])
    has_mass = (outer > inner) & (inner > -np.inf)
    outer, fall = jnp.where(has_mass, outer, -np.inf), jnp.where(has_mass, outer - inner, 1)
    return jnp.concatenate([jnp.exp(outer) * (1 - 1 / fall), jnp.exp(outer) / fall])


def _at_nodes(function: Callable[[Array], PyTree], nodes: Array) -> PyTree:
    if len(nodes) <= 8 * _NODES_AT_ONCE:
        return function(nodes)
    rest = [(0, -len(nodes) % _NODES_AT_ONCE), *[(0, 0)] * (nodes.ndim - 1)]
    rows = jnp.pad(nodes, rest, "edge").reshape(-1, _NODES_AT_ONCE, *nodes.shape[1:])
    found = lax.map(jax.checkpoint(function), rows)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: len(nodes)], found)


def _rule(
    law: "ScalarLaw", *others: "ScalarLaw", shape: Shape = (), has_caps: bool = False
) -> _Rule:
    shape = jnp.broadcast_shapes(shape, *(x._batch_shape for x in (law, *others)))
    cuts, median, ends = lax.stop_gradient(_cuts(*lax.stop_gradient((law, others)), shape))
    if has_caps:
        cuts, points = lax.stop_gradient(_caps(lax.stop_gradient(law), cuts))
    nodes, weights = _counts(cuts) if law.is_discrete else _gauss(cuts)
    nodes = jnp.where(weights > 0, nodes, median)
    if law.is_discrete:
        return _Rule(nodes, weights, median, ends)
    if has_caps:
        nodes, weights = jnp.concatenate([nodes, points]), jnp.concatenate([weights, 0 * points])
    # The nodes follow the ends of the support, so that no derivative meets a corner there.
    first, last = (jnp.broadcast_to(x, shape) for x in law._bounds())
    finite = [jnp.where(jnp.isfinite(x), x, 0) for x in (first, last)]
    start, end = (x - lax.stop_gradient(x) for x in finite)
    is_bounded = jnp.isfinite(first) & jnp.isfinite(last)
    width = lax.stop_gradient(jnp.where(is_bounded, finite[1] - finite[0], 1))
    shift = jnp.where(is_bounded, start, start + end)
    stretch = (end - start) / width * is_bounded

    def moved(x: Array) -> Array:
        return x + (shift + jnp.where(is_bounded, x - lax.stop_gradient(finite[0]), 0) * stretch)

    return _Rule(moved(nodes), weights * (1 + stretch), moved(median), ends, has_caps)


def _masses(law: "ScalarLaw", rule: _Rule) -> tuple[Array, Array]:
    """Return the mass that each node stands for, and the log density there.

    A node that rounds onto a pole, or that has no mass, gets 0 for both.
    """
    log = _at_nodes(law._log_density, rule.nodes)
    is_used = ~jnp.isinf(log) & ~(rule.weights <= 0)
    terms = jnp.where(is_used, log, 0) + jnp.log(jnp.where(is_used, rule.weights, 1))
    masses = jnp.where(is_used, jnp.exp(terms), 0)
    if rule.has_caps:
        masses = masses.at[-4:].set(_cap_masses(law, rule.nodes[-4:]))
        is_used = is_used.at[-4:].set((masses[-4:] != 0) & ~jnp.isinf(log[-4:]))
    log = jnp.where(is_used, log, 0)
    total = masses.sum(axis=0)
    return masses / fail_unless(abs(total - 1) < _MOST_LOST_MASS, total), log


def _moments(law: "ScalarLaw") -> tuple[Array, Array]:
    rule = _rule(law)
    gaps = rule.nodes - rule.median
    if law.is_discrete:
        masses, _ = _masses(law, rule)
        inside = [(masses * gaps).sum(axis=0), (masses * gaps * gaps).sum(axis=0)]
    else:
        below, above = _at_nodes(law._log_tails, rule.nodes)
        terms = (
            rule.weights * jnp.where(gaps < 0, -1, 1) * jnp.exp(jnp.where(gaps < 0, below, above))
        )
        inside = [terms.sum(axis=0), (2 * terms * gaps).sum(axis=0)]

    def beyond(order: int, end: _End, bound: Array) -> Array:
        """A support that ends far beyond the last cut ends the power there."""
        median, bound = lax.stop_gradient((rule.median, bound))
        gap, power = end.cut - median, order * end.growth
        endless = jnp.where(power < 1 - 2 * end.error, power / (1 - power), np.inf)
        log_ratio, index = jnp.log((bound - median) / gap), 1 / end.growth
        rise = (order - index) * log_ratio
        area = order * log_ratio * jnp.where(rise == 0, 1, jnp.expm1(rise) / rise)
        area -= jnp.exp(rise) - jnp.exp(-index * log_ratio)
        is_bounded = jnp.isfinite(bound) & (log_ratio > 1) & (end.growth > 0)
        share = jnp.where(is_bounded, area / -jnp.expm1(-index * log_ratio), endless)
        return end.mass * gap * share * gap ** (order - 1)

    sides = [*zip(rule.ends, law._bounds(), strict=True)]
    tails = [sum(beyond(order, *side) for side in sides) for order in (1, 2)]
    first, second = inside[0] + tails[0], inside[1] + tails[1]
    is_infinite = jnp.isinf(first) | jnp.isinf(tails[1])
    variance = jnp.where(is_infinite, np.inf, jnp.maximum(second - first**2, 0))
    return rule.median + first, variance


def _entropy(law: "ScalarLaw") -> Array:
    masses, log = _masses(law, _rule(law, has_caps=law._has_pole))
    return -(masses * log).sum(axis=0)


def _sticks_out(p: "ScalarLaw", q: "ScalarLaw", median: Array) -> Array:
    """Whether p's support reaches beyond q's, by more than loc + scale * end is rounded."""
    first, last, low, high = jnp.broadcast_arrays(*p._bounds(), *q._bounds(), median)[:4]
    is_beyond = (first < low) | (last > high)
    if p.is_discrete:
        return is_beyond
    size = sum(jnp.where(jnp.isinf(x), 0, abs(x)) for x in (first, last, median))
    slack, (below, above) = (
        _ROUNDINGS * np.finfo(median.dtype).eps * size,
        p._tails(jnp.stack([low, high])),
    )
    is_far = (first < low - slack) | (last > high + slack)
    return is_far | (is_beyond & (below[0] + above[1] > _MASS_IN_ROUNDING))


def _divergence(p: "ScalarLaw", q: "ScalarLaw") -> Array:
    rule = _rule(p, q, has_caps=p._has_pole)
    masses, own = _masses(p, rule)
    other = _at_nodes(q._log_density, rule.nodes)
    low, high = q._bounds()
    # A node may round onto an end of the support, where q's density may be 0 and do no harm.
    is_inner = p.is_discrete | ((rule.nodes > low) & (rule.nodes < high))
    # Far out, a user's density may have rounded to 0.
    least = _ROUNDED_MASS if parts.has_closures(q) else 0
    is_outside = jnp.where((other == -np.inf) & is_inner, masses, 0).sum(axis=0) > least
    is_outside |= _sticks_out(*lax.stop_gradient((p, q, rule.median)))
    terms = masses * jnp.where(jnp.isinf(other), 0, own - jnp.where(jnp.isinf(other), 0, other))
    total = terms.sum(axis=0)
    # The integral diverges if nodes of next to no mass hold a good part of it.
    diverges = jnp.where(abs(masses) < 1e-15, terms, 0).sum(axis=0) > 0.01 * (1 + abs(total))
    total = total - lax.stop_gradient(jnp.minimum(total, 0))
    return jnp.where(is_outside | diverges, np.inf, total)


def _in_chunks(function: Callable[..., PyTree], *laws: "ScalarLaw") -> Any:
    shape = jnp.broadcast_shapes(*(law._batch_shape for law in laws))
    return parts.in_chunks(function, shape, _CHUNK, *laws)


def moments(law: "ScalarLaw") -> tuple[Array, Array]:
    """Return the mean and the variance."""
    return _in_chunks(_moments, law)


def entropy(law: "ScalarLaw") -> Array:
    return _in_chunks(_entropy, law)


def divergence(p: "ScalarLaw", q: "ScalarLaw") -> Array:
    """Return KL(p || q), for two laws that are both continuous or both discrete."""
    return _in_chunks(_divergence, p, q)


def average(function: Callable[[Any, Array], Numbers], law: "ScalarLaw", holder: Any) -> Array:
    """Return E function(holder, X). The holder is a law that has the function's parameters."""

    def averaged(law: "ScalarLaw", holder: Any) -> Array:
        rule = _rule(law, shape=holder._batch_shape, has_caps=law._has_pole)
        masses, _ = _masses(law, rule)
        values = function(holder, jnp.where(masses != 0, rule.nodes, rule.median))
        is_rounded = jnp.isinf(values) & (masses < _ROUNDED_MASS)
        return (masses * jnp.where(is_rounded, 0, values)).sum(axis=0)

    return _in_chunks(averaged, law, holder)


def atoms(law: "ScalarLaw") -> Array:
    """Return the values of a discrete law along a first axis, or some if they are very many."""
    return _rule(law).nodes
