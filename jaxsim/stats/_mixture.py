"""A finite mixture of distributions."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .. import random
from .._algorithms.weights import has_mass
from .._arguments.arrays import as_array, is_traced, on_device, on_host
from .._arguments.domains import WEIGHT_VECTOR, Relation
from .._arguments.dtypes import is_kind, jax_float
from .._arguments.failures import fail_unless, flagged
from .._arguments.keys import as_key
from .._arguments.parameters import Parameters
from .._arguments.shapes import as_shape, widened
from .._backend.modes import namespace, standard_promotion
from .._bits.stream import threefry_key
from .._distribution import quantiles
from .._distribution.base import Computed
from .._distribution.convert import as_distribution
from .._engine.keys import split
from .._engine.tracking import tracked
from .._engine.user_functions import compiled
from .._math.special import complementary, log_of_mass
from .._types import Array, ArrayLike, Numbers, Shape, ShapeLike, Sharding
from . import Distribution


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Mixture(Computed):
    """The result of `stats.mixture`."""

    #: They sum to 1 along the last axis. Bad traced ones are NaN.
    _weights: Array
    _laws: tuple[Distribution, ...]

    @property
    def is_discrete(self) -> bool:
        return self._laws[0].is_discrete

    def sample(self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None) -> Array:
        shape = widened(shape, parameters=self._batch_shape())
        return compiled(_draw, out_sharding, shape, as_key(key), self, shape=shape)

    @standard_promotion()
    def support(self) -> tuple[Array, Array]:
        lows, highs = zip(*(law.support() for law in self._laws), strict=True)
        is_absent = self._weights == 0
        low = jnp.where(is_absent, np.inf, _stacked(lows) + 0 * self._weights).min(axis=-1)
        return low, jnp.where(is_absent, -np.inf, _stacked(highs) + 0 * self._weights).max(axis=-1)

    @standard_promotion()
    def mean(self) -> Array:
        return self._average(_stacked([law.mean() for law in self._laws]))

    @standard_promotion()
    def var(self) -> Array:
        means = _stacked([law.mean() for law in self._laws])
        gaps = means - self._average(means)[..., None]
        between = jnp.where(jnp.isinf(gaps) | jnp.isinf(means), 0, gaps) ** 2
        return self._average(_stacked([law.var() for law in self._laws]) + between)

    def __reduce__(self) -> tuple[Any, ...]:
        return mixture, (self._weights, self._laws)

    def _average(self, values: Array) -> Array:
        """A component of weight 0 counts for nothing, even if its value is infinite."""
        is_void = (self._weights == 0) & ~jnp.isfinite(values)
        return (self._weights * jnp.where(is_void, 0, values)).sum(axis=-1)

    def _log_average(self, logs: Sequence[Array]) -> Array:
        terms = _stacked(logs)
        top = lax.stop_gradient(
            jnp.where(self._weights == 0, -np.inf, terms).max(axis=-1, keepdims=True)
        )
        top = jnp.where(jnp.isfinite(top), top, 0)
        # The cap is for a component of weight 0, which still has a derivative in that weight.
        gaps = jnp.where((self._weights == 0) & (terms - top > 80), 80, terms - top)
        return log_of_mass((self._weights * jnp.exp(gaps)).sum(axis=-1)) + top[..., 0]

    def _log_density(self, x: ArrayLike) -> Array:
        return self._log_average([law._log_density(x) for law in self._laws])

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = map(
            self._log_average, zip(*(law._log_tails(x) for law in self._laws), strict=True)
        )
        return complementary(below, above)

    def _batch_shape(self) -> Shape:
        shapes = {f"laws[{i}]": law._batch_shape() for i, law in enumerate(self._laws)}
        return as_shape(None, weights=self._weights.shape[:-1], **shapes)


def _stacked(values: Sequence[Numbers]) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*values), axis=-1)


def _draw(key: Array, law: Mixture, *, shape: Shape) -> Array:
    """Pick a component and draw from it. The derivative is that of the mixture's quantile."""
    fixed = lax.stop_gradient(law)
    picking, *drawing = split(threefry_key(key), 1 + len(law._laws))
    index = random.categorical(picking, jnp.log(fixed._weights), shape=shape)
    draws = [
        tracked(functools.partial(part.sample, own, shape))
        for part, own in zip(fixed._laws, drawing, strict=True)
    ]
    dtype = jnp.result_type(*(x for x, _ in draws))
    x, failed = jnp.zeros(shape, dtype), index < 0
    for i, (own, own_failed) in enumerate(draws):
        x, failed = jnp.where(index == i, own, x), failed | ((index == i) & own_failed)
    x = flagged(fail_unless(~failed, x), failed)
    if not law.is_discrete:
        below, above = map(jnp.exp, fixed._log_tails(x))
        return quantiles.with_derivatives(law, below, above, x)
    return quantiles.with_derivatives(law, x, x, x) if is_kind(dtype, "float") else x


def mixture(weights: ArrayLike, laws: Sequence[Distribution]) -> Distribution:
    """Mix distributions: pick `laws[i]` with probability in proportion to `weights[i]`.

    Draws of a continuous mixture are differentiable in the weights too, through its CDF. That
    gradient is unbiased if the density is positive between the components, and its variance grows
    as they move apart.

    Args:
        weights: non-negative and not all zero; they are divided by their sum. Give a list with one
            weight for each component, or an array with those along its last axis.
        laws: the components, which are all continuous or all discrete.

    Returns:
        A distribution whose parameters have the shape of the weights' and components' together.

    Raises:
        TypeError: if some components are discrete and some are not. `compose.mixture` can draw
            from such a mixture, which has no density.

    >>> heights = stats.mixture([0.5, 0.5], [stats.norm(165, 7), stats.norm(178, 7)])
    >>> print(f"{heights.sf(190):.3f}")
    0.022
    """
    if isinstance(laws, Distribution) or not len(laws):
        raise TypeError(f"laws must be a list of distributions, got {laws!r}. Pass at least one.")
    laws = tuple(as_distribution("Each of laws", law) for law in laws)
    if len({law.is_discrete for law in laws}) > 1:
        raise TypeError(
            "mixture: some laws are discrete and some are continuous, so it would have no density. "
            "To draw from it, use compose.mixture."
        )
    if isinstance(weights, list | tuple) and len(weights):
        parts = [as_array("weights", weight) for weight in weights]
        with standard_promotion():
            weights = namespace(*parts).stack(namespace(*parts).broadcast_arrays(*parts), axis=-1)
    given = as_array("weights", weights)
    if given.shape[-1:] != (len(laws),):
        raise ValueError(
            f"mixture needs one weight for each of its {len(laws)} laws, got weights of shape "
            f"{given.shape}. Pass them along the last axis."
        )
    result = Mixture(
        _normalised(*_WEIGHTS.read([given], jax_float(given.dtype), tracers=True)), laws
    )
    result._batch_shape()  # It raises unless the parameters broadcast.
    return result


_WEIGHTS = Parameters(
    "mixture",
    {"weights": WEIGHT_VECTOR},
    [Relation(("weights",), has_mass, "weights are all zero. Make one of them positive.")],
)


@standard_promotion()
def _normalised(weights: Numbers) -> Array:
    if not is_traced(weights):
        return on_device(on_host(weights) / on_host(weights).sum(axis=-1, keepdims=True), weights)
    valid, (weights,) = _WEIGHTS.guard([weights])
    return fail_unless(valid, weights / weights.sum(axis=-1, keepdims=True))
