"""A finite mixture of distributions.

Components of one structure, such as those of one family, are stacked into a *group*: one law whose
last batch axis runs over them. So what is compiled follows the number of groups.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._algorithms import scores
from ..._algorithms.weights import has_mass
from ..._arguments.arrays import (
    as_array,
    as_float,
    is_off_host,
    is_traced,
    on_device,
    on_host,
    within_reach,
)
from ..._arguments.domains import WEIGHT_VECTOR, Relation
from ..._arguments.dtypes import as_dtype, is_kind, jax_float
from ..._arguments.failures import fail_unless, flagged
from ..._arguments.parameters import Parameters
from ..._arguments.shapes import as_shape
from ..._backend.modes import namespace, standard_promotion, varying_like
from ..._bits.stream import threefry_key
from ..._distribution import calls, parts, poles, quantiles
from ..._distribution.adapter import as_law
from ..._distribution.base import Distribution
from ..._distribution.computed import Computed
from ..._distribution.convert import as_distribution
from ..._distribution.law import ScalarLaw, scored_if_discrete
from ..._distribution.parts import STATIC, registered
from ..._engine import marks
from ..._engine.keys import split
from ..._engine.loops import select
from ..._engine.tracking import tracked
from ..._math.gradients import no_gradient
from ..._math.softmax import log_softmax, log_weighted_mean
from ..._math.special import complementary, log_of_mass
from ..._types import Array, ArrayLike, Numbers, PyTree, Shape, Sharding
from .._core import vectors
from .._families.categorical import Categorical, categorical
from .transformed.by_chain import by_links, shared_chain
from .truncate import restricted

#: Each component is cut, for quadrature, at the levels of these log odds.
_LANDMARK_ODDS = np.array([-24, -16, -10, -6, -3, -1.3, 0, 1.3, 3, 6, 10, 16, 24])


class _Drawn(NamedTuple):
    """Draws, which of them have failed, and, if it was asked for, the depth of those on a pole."""

    x: Array
    failed: Array
    depth: Any

    @property
    def flagged(self) -> Array:
        failed = lax.expand_dims(self.failed, range(self.failed.ndim, self.x.ndim))
        return flagged(fail_unless(~self.failed, self.x), failed)


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mixture(Computed, ScalarLaw):
    """The result of `stats.mixture`."""

    #: They sum to 1 along the last axis, unless they are logits. Bad traced ones are NaN.
    _weights: Array
    _groups: tuple[Any, ...]
    #: For each group, the places of its components. A law that stands alone has a bare number.
    _places: tuple[tuple[int, ...] | int, ...] = dataclasses.field(metadata=STATIC)
    _by_logits: bool = dataclasses.field(default=False, metadata=STATIC)
    #: Whether the components were given as one batched law.
    _is_one_batch: bool = dataclasses.field(default=False, metadata=STATIC)
    _name = "stats.mixture"

    @property
    def is_discrete(self) -> bool:
        return self._groups[0].is_discrete

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._groups[0]._event_shape

    @property
    def _dtype(self) -> np.dtype:
        with standard_promotion():
            return jnp.result_type(*(group._dtype for group in self._groups))

    @property
    def _shares(self) -> Array:
        """The probability of each component."""
        return jnp.exp(log_softmax(self._weights)) if self._by_logits else self._weights

    @property
    def _fills_space(self) -> bool:  # type: ignore[override]
        return all(group._fills_space for group in self._groups)

    @property
    def _has_pole(self) -> bool:  # type: ignore[override]
        return not self._event_shape and any(group._has_pole for group in self._groups)

    def _own_axes(self) -> Sequence[int]:
        return [1, *(int(isinstance(places, tuple)) for places in self._places)]

    def _named(self) -> dict[str, Any]:
        weights = categorical(logits=self._weights) if self._by_logits else self._weights
        if self._is_one_batch:
            return {"weights": weights, "laws": self._groups[0]._public}
        return {"weights": weights, "laws": parts.ungrouped(self._groups, self._places)}

    def __reduce__(self) -> tuple[Any, ...]:
        return mixture, tuple(self._named().values())

    def _prepared(self) -> Self:
        return dataclasses.replace(self, _groups=tuple(x._prepared() for x in self._groups))

    def _origins(self) -> list[float]:
        origins = [group._origins() for group in self._groups]
        # Every draw of a count gets the origin added, so all its components must lie near it.
        is_shared = all(origins) and np.ptp(np.concatenate(origins)) < 1 << 23
        return [x for own in origins for x in own] if is_shared or not self.is_discrete else []

    def _shifted(self, by: float) -> "Mixture | None":
        groups = tuple(group._shifted(by) for group in self._groups)
        return dataclasses.replace(self, _groups=groups) if all(groups) else None

    def _each(self, function: Callable[..., PyTree], *x: Array, own: int = 0) -> PyTree:
        """Return function(law, *x) for every component, along the last axis.

        `own` counts the last axes of a result that belong to one component.
        """
        points = [jnp.expand_dims(y, -1 - len(self._event_shape)) for y in x]
        pairs = zip(self._groups, self._places, strict=True)
        results = [function(law, *(points if isinstance(at, tuple) else x)) for law, at in pairs]
        return parts.in_order(results, self._places, own)

    def _shares_before(self, own: int) -> Array:
        return jnp.expand_dims(self._shares, tuple(range(-1 - own, -1)))

    def _present(self, values: Array, own: int) -> Array:
        """A component of weight 0 counts for nothing, even if its value is infinite or NaN."""
        return jnp.where((self._shares_before(own) == 0) & ~jnp.isfinite(values), 0, values)

    def _average(self, values: Array, own: int) -> Array:
        return (self._shares_before(own) * self._present(values, own)).sum(axis=-1)

    def _log_average(self, terms: Array) -> Array:
        if self._by_logits:
            return log_weighted_mean(terms, self._weights)
        top = lax.stop_gradient(
            jnp.where(self._weights == 0, -np.inf, terms).max(axis=-1, keepdims=True)
        )
        top = jnp.where(jnp.isfinite(top), top, 0)
        # The cap is for a component of weight 0, which still has a derivative in that weight.
        gaps = jnp.where((self._weights == 0) & (terms - top > 80), 80, terms - top)
        return log_of_mass((self._weights * jnp.exp(gaps)).sum(axis=-1)) + top[..., 0]

    def _bounds(self) -> tuple[Array, Array]:
        own = len(self._event_shape)
        lows, highs = self._each(lambda x: x._bounds(), own=own)
        shares = self._shares_before(own)
        low = jnp.where(shares == 0, np.inf, lows + 0 * shares).min(axis=-1)
        return low, jnp.where(shares == 0, -np.inf, highs + 0 * shares).max(axis=-1)

    def _gaps(self, means: Array) -> tuple[Array, Array]:
        """Return the mean, and how far each component's lies from it."""
        own = len(self._event_shape)
        means, mean = self._present(means, own), self._average(means, own)
        gaps = means - mean[..., None]
        return mean, jnp.where(jnp.isinf(gaps) | jnp.isinf(means), 0, gaps)

    def _moments(self) -> tuple[Array, Array]:
        own = len(self._event_shape)
        means, variances = self._each(lambda x: x._moments(), own=own)
        mean, gaps = self._gaps(means)
        return mean, self._average(self._present(variances, own) + gaps * gaps, own)

    def _covariance(self) -> Array:
        _, gaps = self._gaps(self._each(lambda x: x._moments()[0], own=1))
        within = self._present(self._each(lambda x: x._covariance(), own=2), 2)
        return self._average(within + gaps[..., None, :] * gaps[..., None, :, :], 2)

    def _log_density(self, x: Numbers) -> Array:
        law = vectors.with_stored_gradients(self)
        return law._log_average(law._each(lambda law, x: law._log_density(x), x))

    def _log_tails(self, x: Numbers) -> tuple[Array, Array]:
        below, above = self._each(lambda law, x: law._log_tails(x), x)
        return complementary(self._log_average(below), self._log_average(above))

    def _curve(self, end: poles.End) -> poles.Curve:
        """Each component has lines of its own."""
        logs = self._each(lambda law, x: (law._log_tails(x), law._log_density(x)), end.points)
        tail, density = end.lines(*logs)
        return lambda depth: (
            self._log_average(tail.at(depth[..., None])),
            self._log_average(density.at(depth[..., None])),
        )

    def _log_density_at_level(self, x: Array, below: Array, above: Array) -> Array:
        if transform := self._as_transform():
            return transform._log_density_at_level(x, below, above)
        return super()._log_density_at_level(x, below, above)

    def _as_transform(self) -> Any:
        """If the components share a transform, return that of their parents' mixture, or None."""
        if (
            len(self._groups) > 1
            or self.is_discrete
            or not (shared := shared_chain(self._groups[0]))
        ):
            return None
        parents, links = shared
        return by_links(dataclasses.replace(self, _groups=(parents,)), links)

    def _entropy(self) -> Array:
        if self._event_shape:
            raise NotImplementedError(
                "A mixture of vectors has no formula for its entropy. Average -log_prob by "
                "jaxsim.montecarlo.expectation."
            )
        return super()._entropy()

    def _landmarks(self) -> Array:
        found = []
        for group, at in zip(self._groups, self._places, strict=True):
            odds = _LANDMARK_ODDS.reshape(-1, *[1] * len(group._batch_shape))
            levels = (jnp.asarray(1 / (1 + np.exp(x)), as_dtype(None)) for x in (-odds, odds))
            ends = jnp.stack([jnp.broadcast_to(x, group._batch_shape) for x in group._bounds()])
            found += self._flattened((group._quantile(*levels), ends, group._landmarks()), at)
        return jnp.concatenate(found)

    def _flattened(self, arrays: Sequence[Array], places: Any) -> list[Array]:
        """Put a group's points of all its components along one first axis, before the batch."""
        shape, is_group = self._batch_shape, isinstance(places, tuple)

        def flatten(points: Array) -> Array:
            points = lax.expand_dims(points, range(1, len(shape) + is_group + 2 - points.ndim))
            points, count = (points, len(places)) if is_group else (points[..., None], 1)
            points = jnp.moveaxis(jnp.broadcast_to(points, (len(points), *shape, count)), -1, 0)
            return points.reshape(count * points.shape[1], *shape)

        return [*map(flatten, arrays)]

    def _restricted(self, low: Any, high: Any) -> tuple[ScalarLaw, Callable[[], Array]]:
        """Return a mixture of truncated components, which stays accurate in a valley between them.

        A component with no mass in the interval gets the weight 0, and keeps its whole support.
        """
        cuts, logs = [], []
        for group, places in zip(self._groups, self._places, strict=True):
            is_group = isinstance(places, tuple)
            bounds = [x if x is None or not is_group else x[..., None] for x in (low, high)]
            fixed = calls.concrete((group, *bounds)) or lax.stop_gradient((group, *bounds))
            is_empty = restricted(*fixed)[1]() == -np.inf
            if is_traced(is_empty) or within_reach(is_empty).any():
                pairs = zip(bounds, (-np.inf, np.inf), strict=True)
                bounds = [x if x is None else jnp.where(is_empty, end, x) for x, end in pairs]
            cut, log_mass = restricted(group, *bounds)
            cuts.append(cut)
            logs.append((is_empty, log_mass()))
        weights, total = _reweighted(self, logs)
        return dataclasses.replace(self, _weights=weights, _groups=tuple(cuts)), lambda: total

    def _scaled_weights(self, log_factors: Array) -> Array:
        if self._by_logits:
            return log_softmax(self._weights) + log_factors
        return self._weights * jnp.exp(jnp.minimum(log_factors, 80))

    def _picked_draws(self, key: Array, shape: Shape, with_depths: bool) -> _Drawn:
        """Pick a component for each element, and draw from it.

        From a list, each component draws all elements with a key of its own. From one batched law,
        each element draws once, with the parameters of its component.
        """
        is_gathered = self._is_one_batch and parts.is_transparent(self._groups)
        keys = split(threefry_key(key), 2 if self._is_one_batch else 1 + self._weights.shape[-1])
        count = self._weights.shape[-1]
        index = marks.scored(
            keys[0],
            lambda x: random.categorical(
                keys[0], x if self._by_logits else log_of_mass(x), shape=shape
            ),
            scores.of_logits if self._by_logits else scores.of_weights,
            self._weights,
        )

        def drawn(law: Any, key: Array, shape: Shape) -> _Drawn:
            draw = law._draw_and_log_density if with_depths else lambda *x: (law._draw(*x), None)
            (x, log), (failed, _) = tracked(lambda: draw(key, shape))
            x, failed = x.astype(self._dtype), failed.any(axis=tuple(range(len(shape), x.ndim)))
            depth = poles.End.of(law, x).depth_of(law, log) if with_depths else None
            return _Drawn(x, failed, depth)

        if is_gathered:
            own = drawn(parts.member(self._groups[0], jnp.maximum(index, 0)), keys[1], shape)
            return own._replace(failed=own.failed | (index < 0))
        if self._is_one_batch:
            every = drawn(self._groups[0], keys[1], (*shape, count))
            is_picked = index[..., None] == jnp.arange(count)
            every = select(is_picked, every, jax.tree.map(jnp.zeros_like, every))
            own = jax.tree.map(lambda x: x.sum(axis=len(shape)).astype(x.dtype), every)
            return own._replace(failed=own.failed | (index < 0))

        def blend(law: Any, place: Numbers, so_far: _Drawn) -> _Drawn:
            return select(index == place, drawn(law, keys[1 + place], shape), so_far)

        def blend_member(group: Any, places: Any, i: Array, so_far: Any) -> Any:
            return blend(parts.member(group, i), jnp.asarray(places)[i], so_far)

        zeros = jnp.zeros_like(index, self._dtype, shape + self._event_shape)
        mixed = _Drawn(zeros, index < 0, zeros if with_depths else None)
        for group, places in zip(self._groups, self._places, strict=True):
            if isinstance(places, tuple):
                step = functools.partial(blend_member, group, places)
                mixed = lax.fori_loop(0, len(places), step, varying_like(mixed, key, group))
            else:
                mixed = blend(group, places, mixed)
        return mixed

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        """Pick a component and draw from it.

        A number has the derivative of the mixture's quantile. A vector has none in the weights. In
        an estimate both are marked instead, which is right across a gap too.
        """
        if self.is_discrete and marks.wanted():
            x = scored_if_discrete(self, key, lambda law: law._flagged_draws(key, shape))
            edges = 0.0 if self._by_logits else marks.at_zero(self._weights)
            return marks.marked(x, marks.Score(edges=edges, kind=marks.Kind.BOUNDARY))
        if marks.wanted():
            return self._flagged_draws(key, shape)
        if self._event_shape:
            weights = no_gradient("The weights in a mixture of vectors", self._weights)
            return dataclasses.replace(self, _weights=weights)._flagged_draws(key, shape)
        x = lax.stop_gradient(self)._flagged_draws(key, shape)
        return quantiles.with_derivatives(self, x) if is_kind(x.dtype, "float") else x

    def _flagged_draws(self, key: Array, shape: Shape) -> Array:
        return self._picked_draws(key, shape, with_depths=False).flagged

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        if transform := self._as_transform():
            return transform._draw_and_log_density(key, shape, sharding)
        if not self._has_pole:
            return super()._draw_and_log_density(key, shape, sharding)
        # As in `_draw`, a draw moves with its component in an estimate, and else keeps its level.
        is_marked = marks.wanted()
        drawn = (self if is_marked else lax.stop_gradient(self))._picked_draws(key, shape, True)
        x = drawn.flagged if is_marked else quantiles.with_derivatives(self, drawn.flagged)
        end = poles.End.of(self, x)

        def at_end() -> Array:
            curve = self._curve(end)
            log_tail, log_density = curve(drawn.depth)
            return log_density if is_marked else end.follow(curve, lax.stop_gradient(log_tail))

        return x, end.log_density(self, at_end)

    def _edges(self) -> tuple[Array, Array]:
        if self._event_shape:
            return super()._edges()
        found = [
            self._flattened(x._edges(), at)
            for x, at in zip(self._groups, self._places, strict=True)
        ]
        points, is_jump = map(jnp.concatenate, zip(*found, strict=True))
        return points, is_jump


@jax.jit
@standard_promotion()
def _reweighted(law: Mixture, logs: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return the weights given an interval, and its log mass, from those of the groups."""
    each = iter(jnp.where(is_empty, -np.inf, log) for is_empty, log in logs)
    masses = law._each(lambda _: next(each))
    total = law._log_average(masses)
    return law._scaled_weights(masses - total[..., None]), total


def _read_weights(weights: Any) -> tuple[Array, bool]:
    """Return the weights, and whether they are logits."""
    if isinstance(weights, Categorical):
        ((name, weights),) = weights.parameters.items()
        if name == "logits":
            return weights, True
    if isinstance(weights, list | tuple) and len(weights):
        each = [as_array("weights", weight) for weight in weights]
        with standard_promotion():
            weights = namespace(*each).stack(namespace(*each).broadcast_arrays(*each), axis=-1)
    given = as_array("weights", weights)
    if (logs := vectors.logs_if_tiny("weights", given)) is not None:
        return on_device(as_float("weights", logs)), True
    return _normalised(*_WEIGHTS.read([given], jax_float(given.dtype), tracers=True)), False


def _require_count(weights: Array, count: int) -> None:
    if weights.shape[-1:] != (count,):
        raise ValueError(
            f"mixture needs one weight for each of its {count} laws, got weights of shape "
            f"{weights.shape}. Pass them along the last axis."
        )


def _of_one_batch(weights: Array, by_logits: bool, law: Any) -> Mixture:
    if not law._batch_shape:
        raise TypeError(
            f"laws must be a list of distributions, or one with a batch axis, got {law!r}."
        )
    *batch, count = law._batch_shape
    _require_count(weights, count)
    as_shape(None, weights=weights.shape[:-1], laws=tuple(batch))
    return Mixture(weights, (law,), (tuple(range(count)),), by_logits, _is_one_batch=True)


def mixture(
    weights: ArrayLike | Distribution, laws: Sequence[Distribution] | Distribution
) -> Distribution:
    """Mix distributions: pick `laws[i]` with probability in proportion to `weights[i]`.

    Draws of a continuous mixture are differentiable in the weights too, through its CDF. That
    gradient is unbiased if the density is positive between the components, and its variance grows
    as they move apart.

    Args:
        weights: non-negative and not all zero; they are divided by their sum. Give a list with one
            weight for each component, or an array with those along its last axis, or a
            `stats.categorical`.
        laws: a list of the components, which are all continuous or all discrete. Or one
            distribution, whose last batch axis runs over them; a draw then costs that of one.

    Returns:
        A distribution whose parameters have the shape of the weights' and components' together.

    Raises:
        TypeError: if some components are discrete and some are not. `compose.mixture` can draw
            from such a mixture, which has no density.

    >>> heights = stats.mixture([0.5, 0.5], [stats.norm(165, 7), stats.norm(178, 7)])
    >>> print(f"{heights.sf(190):.3f}")
    0.022
    """
    shares, by_logits = _read_weights(weights)
    if isinstance(laws, Distribution):
        return _of_one_batch(shares, by_logits, as_law(laws))
    if not len(laws):
        raise TypeError(f"laws must be a list of distributions, got {laws!r}. Pass at least one.")
    each = [as_law(as_distribution("Each of laws", law)) for law in laws]
    if len({law.is_discrete for law in each}) > 1:
        raise TypeError(
            "mixture: some laws are discrete and some are continuous, so it would have no density. "
            "To draw from it, use compose.mixture."
        )
    if len(events := {law._event_shape for law in each}) > 1:
        raise ValueError(f"mixture: the laws have the event shapes {events}. Mix laws of one.")
    labels = {tuple(law._labels) for law in each if law._labels}
    if len(labels) > 1:
        raise ValueError(f"mixture: the laws have the labels {labels}. Reindex their parameters.")
    _require_count(shares, len(each))
    shapes = {f"laws[{i}]": law._batch_shape for i, law in enumerate(each)}
    as_shape(None, weights=shares.shape[:-1], **shapes)
    return parts.with_labels(
        Mixture(shares, *parts.grouped(each), by_logits), next(iter(labels), None)
    )


_WEIGHTS = Parameters(
    "mixture",
    {"weights": WEIGHT_VECTOR},
    [Relation(("weights",), has_mass, "weights are all zero. Make one of them positive.")],
)


@standard_promotion()
def _normalised(weights: Numbers) -> Array:
    if not is_off_host(weights):
        return on_device(on_host(weights) / on_host(weights).sum(axis=-1, keepdims=True), weights)
    valid, (weights,) = _WEIGHTS.guard([weights])
    return fail_unless(valid, weights / weights.sum(axis=-1, keepdims=True))
