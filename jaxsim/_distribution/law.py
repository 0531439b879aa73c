"""The protocol by which the library's own code talks to a distribution.

`Distribution` is what a user calls. A *law* is what stands behind it: one of our own distributions,
or the `Adapter` around a user's. Code that builds on a law may use the members declared here and no
others, which a test holds. They start with an underscore because they are not public.

Ten members are the *contract*: `_batch_shape`, `_event_shape`, `_dtype`, `_draw`, `_log_density`,
`_bounds`, `_moments` and `_entropy`, and for a number `_log_tails` and `_quantile`. The others are
*hooks*, each for one hard case, and their defaults are right for a family. A combinator must
forward these to its parents, or it loses digits that they have:

- `_prepared`, for what the host knows of their parameters;
- `_origins` and `_shifted`, for a location far from 0;
- `_has_pole`, `_draw_and_log_density` and `_log_density_at_level`, for rounded draws;
- `_landmarks`, for quadrature.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms.inversion import uniform_and_rest
from .._arguments.dtypes import as_dtype, is_kind
from .._arguments.failures import cast_or_fail
from .._backend.workarounds import exp_or_nan
from .._engine import marks
from .._math.special import log_difference
from .._types import Array, Numbers, Shape, Sharding
from . import poles, quadrature, quantiles
from .parts import Node


class Law(Node):
    """Anything that can draw, and has a log density: a number or a vector, discrete or not.

    Its draws have the shape (*shape, *event), where `shape` ends in the batch shape.
    """

    #: The function that builds it, as a user would write it.
    _name = ""
    #: The shape of one draw.
    _event_shape: Shape = ()
    #: Whether its density is one of volume. That of a vector on a simplex is not.
    _fills_space = True
    #: The labels along the first batch axis, if the parameters were given as pandas objects.
    _labels: Sequence[Hashable] | None = None
    #: Whether the methods take host arrays and compile themselves, so that no `jit` need be added.
    _compiles_itself = False

    @property
    def is_discrete(self) -> bool:
        """Whether it has masses, `pmf` and `logpmf`, in place of a density."""
        raise NotImplementedError

    @property
    def _dtype(self) -> np.dtype:
        """The type of the draws."""
        return as_dtype(None)

    @property
    def _public(self) -> Any:
        """The `Distribution` that a user sees."""
        return self

    def _named(self) -> dict[str, Any]:
        """Return the parameters by name."""
        return {}

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        """Draw. `sharding` says where the caller will put the result."""
        raise NotImplementedError

    def _log_density(self, x: Numbers) -> Array:
        """Return the log of the density, or of the mass."""
        raise NotImplementedError

    def _bounds(self) -> tuple[Array, Array]:
        """Return the least and the greatest value of each component."""
        raise NotImplementedError

    def _moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance of each component."""
        raise NotImplementedError

    def _entropy(self) -> Array:
        raise NotImplementedError

    # The members below have defaults. A law overrides one where it knows better.

    def _density(self, x: Numbers) -> Array:
        return exp_or_nan(self._log_density(x))

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        """Override this if a draw can round to where its density is 0 or infinite."""
        x = self._draw(key, shape, sharding)
        return x, self._log_density(x if self._compiles_itself else x.astype(float))

    def _covariance(self) -> Array:
        """Return the covariance matrix of a vector."""
        raise NotImplementedError

    def _divergence(self, other: "Law") -> Array | None:
        """Return KL(self || other) by a formula, or None if this law knows none for the pair."""
        return None

    def _edges(self) -> tuple[Array, Array]:
        """Return points where the density may jump, along a first axis, and where it does.

        A likelihood ratio does not see such a point move.
        """
        shape = self._batch_shape + self._event_shape
        ends = jnp.stack([jnp.broadcast_to(x, shape) for x in self._bounds()])
        if self._event_shape:
            return ends, jnp.isfinite(ends)
        return ends, jnp.isfinite(ends) & (lax.stop_gradient(self._log_density(ends)) > -np.inf)

    def _prepared(self) -> Self:
        """Return an equal law that is quicker to compile, from what concrete parameters show."""
        return self

    def _origins(self) -> list[float]:
        """Return places near the mass, if it is too far from 0 for a float32 to resolve it."""
        return []

    def _shifted(self, by: float) -> "Law | None":
        """Return the law of X + by, without rounding, or None if that cannot be done."""
        return None


class ScalarLaw(Law):
    """A law of one number, which also has tails and quantiles.

    A probability level is passed as the pair (below, above), whose sum is 1, so that both of its
    ends keep their digits.
    """

    #: Whether its density may be an infinite power of the distance to an end of the support.
    _has_pole = False

    def _log_tails(self, x: Numbers) -> tuple[Array, Array]:
        """Return log P(X <= x) and log P(X > x), also at an infinite x."""
        raise NotImplementedError

    # The members below have defaults. A law overrides one where it knows better.

    def _tails(self, x: Numbers) -> tuple[Array, Array]:
        below, above = self._log_tails(x)
        return exp_or_nan(below), exp_or_nan(above)

    def _log_mass(self, ends: Array, tails: tuple[Array, Array]) -> Array:
        """Return log P(ends[0] < X <= ends[1]), given `_log_tails(ends)`."""
        below, above = tails
        is_upper = above[0] < below[1]
        larger, smaller = (jnp.where(is_upper, above[i], below[1 - i]) for i in (0, 1))
        return log_difference(larger, smaller)

    def _quantile(self, below: Array, above: Array) -> Array:
        """Return the least x whose CDF reaches the level, with its derivatives."""
        return quantiles.by_bisection(self, below, above)

    def _hard_quantile(self, below: Array, above: Array) -> Array:
        """Return the quantile of a truncation that its parent's tails cannot resolve.

        This is valid only for intervals too narrow or too far out for the parent's CDF. The caller
        must discard the other elements.
        """
        return self._quantile(below, above)

    def _log_density_at_level(self, x: Array, below: Array, above: Array) -> Array:
        """Return the log density at x, the quantile of this level, as it was before rounding."""
        if not self._has_pole:
            return self._log_density(x)
        end = poles.End.of(self, x)
        return end.log_density(
            self, lambda: end.follow(self._curve(end), end.log_tail(below, above))
        )

    def _curve(self, end: poles.End) -> poles.Curve:
        """Return how its tail and its density go on, closer to an end than floats can say."""
        tail, density = end.lines(self._log_tails(end.points), self._log_density(end.points))
        return lambda depth: (tail.at(depth), density.at(depth))

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        def draw(law: ScalarLaw) -> Array:
            return law._draws_at(*uniform_and_rest(key, shape, as_dtype(None)), sharding)

        return scored_if_discrete(self, key, draw)

    def _draws_at(self, below: Array, above: Array, sharding: Sharding = None) -> Array:
        """Return quantiles in the type of the draws, in bounded memory. No law overrides this."""
        if not is_kind(self._dtype, "integer"):
            return quantiles.in_chunks(self, below, above, sharding)
        x = quantiles.in_chunks(
            marks.constant("Quantiles of a discrete law", self), below, above, sharding
        )
        return cast_or_fail(x, self._dtype)

    def _landmarks(self) -> Array:
        """Return points, along a first axis, between which the density is smooth and simple."""
        return jnp.zeros((0, *self._batch_shape), as_dtype(None))

    def _moments(self) -> tuple[Array, Array]:
        return quadrature.moments(self)

    def _entropy(self) -> Array:
        return quadrature.entropy(self)

    def _restricted(self, low: Any, high: Any) -> tuple["ScalarLaw", Callable[[], Array]] | None:
        """Return the law given low < X <= high, or None to leave that to `stats.truncate`.

        It comes with a function that gives the log of the mass kept. An open bound is None.
        """
        return None


def no_edges(law: Law) -> tuple[Array, Array]:
    """Return the edges of a law that fills the whole space. An estimate then looks for none."""
    shape = (0, *law._batch_shape, *law._event_shape)
    return jnp.zeros(shape), jnp.zeros(shape, bool)


def scored_if_discrete(law: Law, key: Array, draw: Callable[[Any], Array]) -> Array:
    """Return draw(law). In an estimate, a discrete draw is marked with its log mass."""
    if not (law.is_discrete and marks.wanted()):
        return draw(law)
    opened, x = marks.opening(key), lax.stop_gradient(quantiles.bound(draw, law))()
    return marks.marked(x, marks.Score(law._log_density(x.astype(float))), opened)
