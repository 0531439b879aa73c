"""Marginal distributions, tied together by the dependence of a normal or a t vector."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.arrays import as_array, is_traced
from ..._arguments.checks import require
from ..._arguments.failures import fail_unless
from ..._arguments.labels import squared_up
from ..._arguments.shapes import as_shape
from ..._backend.modes import namespace, standard_promotion
from ..._distribution import parts, quantiles
from ..._distribution.adapter import as_law
from ..._distribution.base import Distribution
from ..._distribution.computed import Computed
from ..._distribution.convert import as_scalar_law
from ..._distribution.law import ScalarLaw
from ..._distribution.parts import STATIC, registered
from ..._types import Array, ArrayLike, Numbers, Shape, Sharding
from .._core import vectors
from .._families.multivariate_normal import multivariate_normal
from .._families.multivariate_t import multivariate_t
from .._families.norm import norm
from .._families.t import MOST_DEGREES, t

#: Below this log level a tail underflows, and Newton's method on its logarithm takes over.
_LEAST_LOG_LEVEL, _FAR_STEPS = -80.0, 4
#: Beyond this, the tail of a t is a power.
_LARGEST_T = 1e9


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Copula(Computed):
    """The result of `stats.copula`."""

    #: The normal or t vector, whose components are standard.
    _joint: Any
    #: The marginals, in groups as a mixture's components are.
    _groups: tuple[Any, ...]
    _places: tuple[tuple[int, ...] | int, ...] = dataclasses.field(metadata=STATIC)
    _name = "stats.copula"

    @property
    def is_discrete(self) -> bool:
        return all(group.is_discrete for group in self._groups)

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._joint._event_shape

    def _own_axes(self) -> Sequence[int]:
        return [0, *(int(isinstance(places, tuple)) for places in self._places)]

    def _named(self) -> dict[str, Any]:
        joint = self._joint._named()
        marginals = parts.ungrouped(self._groups, self._places)
        product = joint.get("cov", joint.get("shape"))
        # The product of the factor with itself rounds. A NaN stays, since it marks a bad matrix.
        is_diagonal = np.broadcast_to(np.eye(product.shape[-1], dtype=bool), product.shape)
        return {
            "correlation": jnp.where(is_diagonal & ~jnp.isnan(product), 1, product),
            "marginals": marginals,
            "df": joint.get("df"),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return copula, tuple(self._named().values())

    def _prepared(self) -> Self:
        return dataclasses.replace(self, _groups=tuple(x._prepared() for x in self._groups))

    def _each(self, function: Callable[..., Any], *vectors: Array) -> Any:
        """Return function(marginal, *components) for every marginal, along the last axis."""
        pairs = zip(self._groups, self._places, strict=True)
        results = [function(law, *(x[..., np.array(at)] for x in vectors)) for law, at in pairs]
        return parts.in_order(results, self._places)

    def _standard(self) -> Any:
        """Return the law of each component of the joint vector."""
        df = self._joint._named().get("df")
        return norm() if df is None else t(df[..., None])

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return self._at_latent(self._joint._draw(key, shape, sharding), sharding)[0]

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        """The joint vector is known here, so it is not found again from the rounded draws."""
        self._refuse_counts("density")
        z = self._joint._draw(key, shape, sharding)
        x, level = self._at_latent(z, sharding)
        own = self._each(lambda law, *given: law._log_density_at_level(*given), x, *level)
        return x, own.sum(axis=-1) + self._log_dependence(z)

    def _at_latent(self, z: Array, sharding: Sharding) -> tuple[Array, list[Array]]:
        """Return the draws for a joint vector, and their levels."""
        level = [
            jnp.maximum(jnp.exp(x), np.finfo(z.dtype).tiny) for x in self._standard()._log_tails(z)
        ]

        def quantile(law: ScalarLaw, below: Array, above: Array) -> Array:
            return quantiles.in_chunks(law, below, above, sharding).astype(z.dtype)

        return fail_unless(~jnp.isnan(z), self._each(quantile, *level)), level

    def _latent(self, x: Array) -> tuple[Array, Numbers]:
        """Return the joint vector that gives x, from the log of each component's smaller tail.

        A component of a t vector may overflow. It is then cut off, and the log of the factor that
        it has lost is returned too.
        """
        standard = self._standard()
        below, above = self._each(lambda law, x: law._log_tails(x), x)
        goal = jnp.maximum(jnp.where(above < below, above, below), np.finfo(below.dtype).min)
        lost: Numbers = None
        if (degrees := standard._named().get("df")) is not None:
            least = standard._log_tails(jnp.asarray(_LARGEST_T, goal.dtype))[1]
            lost = jnp.where(goal < least, (least - goal) / degrees, 0)
            goal = jnp.where(goal < least, least, goal)
        level = jnp.exp(jnp.maximum(goal, _LEAST_LOG_LEVEL))
        is_far = goal < _LEAST_LOG_LEVEL
        size = standard._quantile(1 - level, level)
        df = jnp.minimum(standard._named().get("df", MOST_DEGREES), MOST_DEGREES)

        def step(_: Array, z: Array) -> Array:
            """The log tail is taken as a power of z: 2 for a normal, and 0 for a far t."""
            log_tail = standard._log_tails(z)[1]
            power = jnp.maximum(2 * df / (df + z * z), 1e-6)
            miss = jnp.where(is_far, log_tail - goal, 0) / (df + 1) * (df / z / z + 1)
            return z * jnp.exp(jnp.minimum(jnp.log1p(power * miss) / power, 10))

        size = jnp.where(
            is_far, lax.fori_loop(0, _FAR_STEPS, step, jnp.where(is_far, size, 1)), size
        )
        return jnp.where(above < below, size, -size), lost

    def _refuse_counts(self, what: str) -> None:
        if any(group.is_discrete for group in self._groups):
            raise TypeError(f"A copula with a discrete marginal can draw, but has no {what}.")

    def _log_density(self, x: Numbers) -> Array:
        self._refuse_counts("density")
        vectors.require_event("copula", x, self._event_shape)
        own = self._each(lambda law, x: law._log_density(x), x).sum(axis=-1)
        z, lost = jax.tree.map(
            lambda y: jnp.where((own == -np.inf)[..., None], 0, y), self._latent(x)
        )
        if lost is None:
            return own + self._log_dependence(z)
        # So far out, each density is a power of its argument, which can therefore be scaled back.
        df, most = jnp.minimum(self._joint._named()["df"], MOST_DEGREES), lost.max(axis=-1)
        joint = self._joint._log_density(z * jnp.exp(lost - most[..., None]))
        each = self._standard()._log_density(z).sum(axis=-1) - (df + 1) * lost.sum(axis=-1)
        return own + (joint - (df + z.shape[-1]) * most - each)

    def _log_dependence(self, z: Array) -> Array:
        return self._joint._log_density(z) - self._standard()._log_density(z).sum(axis=-1)

    def _whole(self, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        first, second = (jnp.broadcast_to(x, self._batch_shape + self._event_shape) for x in pair)
        return first, second

    def _bounds(self) -> tuple[Array, Array]:
        return self._whole(self._each(lambda law: law._bounds()))

    def _moments(self) -> tuple[Array, Array]:
        return self._whole(self._each(lambda law: law._moments()))

    def _covariance(self) -> Array:
        raise NotImplementedError(
            "A copula has no formula for its covariance. Estimate it with "
            "jaxsim.montecarlo.expectation."
        )

    def _entropy(self) -> Array:
        self._refuse_counts("entropy")
        each = self._each(lambda law: law._entropy()) - self._standard()._entropy()
        return self._joint._entropy() + each.sum(axis=-1)


def copula(
    correlation: ArrayLike, marginals: Sequence[Distribution], df: ArrayLike | None = None
) -> Distribution:
    """Join marginal distributions with the dependence of a normal vector, or of a t vector.

    Each component is its marginal's quantile at the level of that vector's component. The level is
    passed as its smaller tail, so it never rounds to 0 or 1.

    Args:
        correlation: positive definite with ones on its diagonal, of shape (..., n, n).
        marginals: n distributions of numbers. With a discrete one, the result can draw but has no
            density.
        df: the degrees of freedom of a t copula, whose extremes come together. By default the
            copula is normal.

    Returns:
        A distribution of float vectors, along the last axis.

    >>> losses = stats.copula([[1, 0.7], [0.7, 1]], [stats.lognorm(1.0), stats.gamma(2.0)], df=4)
    >>> losses.sample(key, (1000,)).shape
    (1000, 2)
    """
    if isinstance(marginals, Distribution):
        raise TypeError(f"marginals must be a list of distributions, got {marginals!r}.")
    laws = [as_scalar_law("Each of marginals", law, "quantiles") for law in marginals]
    matrix = as_array("correlation", squared_up("correlation", correlation))
    if matrix.shape[-2:] != (len(laws),) * 2:
        raise ValueError(
            f"copula: correlation must have a row and a column for each of the {len(laws)} "
            f"marginals, got shape {matrix.shape}. Pass a square matrix of that size."
        )
    message = "copula: correlation must have ones on its diagonal, got {}. Divide it by its scales."
    with standard_promotion():
        ones = namespace(matrix).diagonal(matrix, axis1=-2, axis2=-1)
        is_valid = require(lambda x: abs(x - 1) < 1e-4, message, ones)
        matrix = fail_unless(is_valid.all(axis=-1), 1.0 * matrix) if is_traced(matrix) else matrix
    zero = np.zeros(len(laws), vectors.float_type(correlation))
    joint = as_law(
        multivariate_normal(zero, matrix) if df is None else multivariate_t(zero, matrix, df)
    )
    shapes = {f"marginals[{i}]": law._batch_shape for i, law in enumerate(laws)}
    as_shape(None, correlation=joint._batch_shape, **shapes)
    return Copula(joint, *parts.grouped(laws))
