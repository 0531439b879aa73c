"""Independent draws, taken together as one event."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.shapes import as_size
from ..._distribution.adapter import as_law
from ..._distribution.base import Distribution
from ..._distribution.computed import Derived
from ..._distribution.convert import as_distribution
from ..._distribution.law import Law
from ..._distribution.parts import STATIC, registered
from ..._types import Array, Numbers, Shape, Sharding


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Independent(Derived):
    """The result of `stats.independent`."""

    _law: Law
    _ndim: int = dataclasses.field(metadata=STATIC)
    _name = "stats.independent"

    @property
    def _joined(self) -> Shape:
        """The batch axes of the parent that belong to the event."""
        return self._law._batch_shape[-self._ndim :]

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._joined + self._law._event_shape

    @property
    def _compiles_itself(self) -> bool:  # type: ignore[override]
        return self._law._compiles_itself

    @property
    def _fills_space(self) -> bool:  # type: ignore[override]
        return self._law._fills_space

    def mode(self) -> Array:
        return self._law._public.mode()

    def median(self) -> Array:
        """Return the median of each component."""
        return self._law._public.median()

    def _own_axes(self) -> Sequence[int]:
        return [self._ndim]

    def _named(self) -> dict[str, Any]:
        return {"law": self._law._public, "ndim": self._ndim}

    def __reduce__(self) -> tuple[Any, ...]:
        return independent, tuple(self._named().values())

    def _summed(self, x: Array) -> Array:
        return x.sum(axis=tuple(range(-self._ndim, 0)))

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return self._law._draw(key, shape + self._joined, sharding)

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        x, log = self._law._draw_and_log_density(key, shape + self._joined, sharding)
        return x, self._summed(log)

    def _log_density(self, x: Numbers) -> Array:
        logs = self._law._log_density(x)
        if logs.shape[-self._ndim :] != self._joined:
            raise ValueError(
                f"independent: x must end in the event shape {self._event_shape}, got shape "
                f"{np.shape(x)}. Give the parameters a value for each component."
            )
        return self._summed(logs)

    def _whole(self, x: Array) -> Array:
        return jnp.broadcast_to(x, self._batch_shape + self._event_shape)

    def _edges(self) -> tuple[Array, Array]:
        return self._law._edges()

    def _bounds(self) -> tuple[Array, Array]:
        low, high = map(self._whole, self._law._bounds())
        return low, high

    def _moments(self) -> tuple[Array, Array]:
        mean, variance = map(self._whole, self._law._moments())
        return mean, variance

    def _covariance(self) -> Array:
        variance = self._moments()[1][..., None]
        is_own = jnp.eye(self._event_shape[0], dtype=bool)
        return jnp.where(lax.broadcast_to_rank(is_own, variance.ndim), variance, 0)

    def _entropy(self) -> Array:
        return self._summed(jnp.broadcast_to(self._law._entropy(), self._law._batch_shape))


def independent(law: Distribution, ndim: int = 1) -> Distribution:
    """Make the last batch axes of a distribution its event, so that `log_prob` sums over them.

    Args:
        law: any distribution.
        ndim: how many of its batch axes to take.

    Returns:
        A distribution with the same draws, whose `event_shape` starts with those axes.

    >>> policy = stats.independent(stats.norm(jnp.zeros((5, 3)), 2.0))
    >>> policy.batch_shape, policy.event_shape, policy.log_prob(jnp.ones(3)).shape
    ((5,), (3,), (5,))
    """
    parent, ndim = as_law(as_distribution("law", law)), as_size("ndim", ndim)
    if ndim > len(parent._batch_shape):
        raise ValueError(
            f"independent: ndim is {ndim}, but the batch shape is {parent._batch_shape}. Give a "
            "parameter a value for each component, as in stats.norm(jnp.zeros(3))."
        )
    if isinstance(parent, Independent):
        return Independent(parent._law, parent._ndim + ndim)
    return Independent(parent, ndim) if ndim else law
