"""The Dirichlet distribution."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import random
from ..._arguments.domains import GAMMA_SHAPE
from ..._arguments.failures import fail_unless
from ..._arguments.parameters import Parameters
from ..._backend.modes import standard_promotion
from ..._distribution import calls
from ..._distribution.base import Distribution
from ..._distribution.computed import Computed
from ..._distribution.law import Law
from ..._distribution.parts import registered
from ..._math.softmax import log_softmax
from ..._math.special import log1pmx
from ..._special import information
from ..._special.records import Power
from ..._types import Array, ArrayLike, Numbers, Shape, Sharding
from .._core import vectors

_CHECKS = Parameters("dirichlet", {"alpha": GAMMA_SHAPE.vector()})
#: The components of a point may miss the sum 1 by this much.
_SLACK = 1e-4


def _term(x: Array, log_x: Array, alpha: Array, total: Array) -> Array:
    """Return a component's part of the log density, written about its mean so that none is large.

    With t = x / mean - 1, the terms alpha t sum to 0, and are left out.
    """
    mean = alpha / total
    t = (x - mean) / mean
    plain = Power(x, alpha - 1, log_x).log - alpha * (jnp.log(mean) + t)
    near = alpha * log1pmx(t, x / mean) - log_x
    return jnp.where(t > -0.5, near, plain) - information.gamma_rest(alpha)


def _term_at(x: Array, alpha: Array, total: Array) -> Array:
    return _term(x, jnp.log(x), alpha, total)


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dirichlet(Computed):
    """The result of `stats.dirichlet`."""

    _alpha: Numbers
    _name, _fills_space = "stats.dirichlet", False

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._alpha.shape[-1:]

    @property
    def _dtype(self) -> np.dtype:
        return self._alpha.dtype

    def mode(self) -> Array:
        return calls.call(_mode, self)

    def _own_axes(self) -> Sequence[int]:
        return [1]

    def _named(self) -> dict[str, Any]:
        return {"alpha": self._alpha}

    def __reduce__(self) -> tuple[Any, ...]:
        return dirichlet, (self._alpha,)

    def _shapes(self) -> tuple[Array, Array]:
        """Return alpha, which is NaN if it is bad, and its sum as a column."""
        alpha = fail_unless(GAMMA_SHAPE.holds(self._alpha).all(axis=-1), self._alpha)
        return alpha, alpha.sum(axis=-1, keepdims=True)

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return random.dirichlet(key, self._shapes()[0], shape, self._dtype)

    def _summed(self, function: Callable[..., Array], *point: Array) -> Array:
        alpha, total = self._shapes()
        terms = vectors.elementwise(function, *point, alpha, total).sum(axis=-1)
        return fail_unless(
            jnp.broadcast_to(total[..., 0] > 0, terms.shape),
            terms + information.gamma_rest(total[..., 0]),
        )

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        """The shares are those of gamma variates, whose logarithms do not underflow."""
        logs = random.loggamma(key, self._shapes()[0], shape + self._event_shape, self._dtype)
        log_x = log_softmax(logs)
        return jnp.exp(log_x), self._summed(_term, jnp.exp(log_x), log_x)

    def _log_density(self, x: Numbers) -> Array:
        vectors.require_event("dirichlet", x, self._event_shape)
        is_outside = (x < 0).any(axis=-1) | (abs(x.sum(axis=-1) - 1) > _SLACK)
        log = self._summed(_term_at, jnp.where(is_outside[..., None], 1 / x.shape[-1], x))
        return log - jnp.where(is_outside, np.inf, 0)

    def _bounds(self) -> tuple[Array, Array]:
        zero = 0 * self._shapes()[0]
        return zero, zero + 1

    def _moments(self) -> tuple[Array, Array]:
        alpha, total = self._shapes()
        return alpha / total, alpha / total * vectors.sum_of_others(alpha / total) / (total + 1)

    def _covariance(self) -> Array:
        alpha, total = self._shapes()
        return vectors.share_covariance(alpha / total) / (total[..., None] + 1)

    def _entropy(self) -> Array:
        alpha, total = self._shapes()
        whole = information.gamma_entropy(total) + (alpha.shape[-1] - 1) * information.digamma(
            total
        )
        each = information.gamma_entropy(alpha).sum(axis=-1)
        return fail_unless(total[..., 0] > 0, each - whole[..., 0])

    def _divergence(self, other: Law) -> Array | None:
        return calls.call(_divergence, self, other) if isinstance(other, Dirichlet) else None


def _mode(law: Dirichlet) -> Array:
    """With an alpha below 1, the density is infinite on a whole face."""
    excess = law._shapes()[0] - 1
    return fail_unless((excess >= 0).all(axis=-1), excess / excess.sum(axis=-1, keepdims=True))


def _divergence(p: Dirichlet, q: Dirichlet) -> Array:
    a, a_total = p._shapes()
    b, b_total = q._shapes()
    gap = (a - b).sum(axis=-1, keepdims=True)
    terms = vectors.elementwise(information.share_divergence, a, b, a_total, b_total, gap)
    whole = vectors.elementwise(information.rest_divergence, a_total, b_total)
    return fail_unless(~jnp.isnan(gap[..., 0]), terms.sum(axis=-1) - whole[..., 0])


def dirichlet(alpha: ArrayLike) -> Distribution:
    """The Dirichlet distribution of vectors that sum to 1. It draws what `random.dirichlet` draws.

    Its density is in proportion to the product of x[i]^(alpha[i] - 1).

    Args:
        alpha: positive, along the last axis.

    Returns:
        A distribution of vectors, along the last axis.

    >>> print(stats.dirichlet([1.0, 2.0, 5.0]).mean())
    [0.12 0.25 0.62]
    """
    with standard_promotion():
        return Dirichlet(*_CHECKS.read([alpha], vectors.float_type(alpha), tracers=True))
