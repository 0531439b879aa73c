"""The multinomial distribution."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._algorithms.weights import has_mass
from ..._arguments.domains import WEIGHT_VECTOR, WHOLE, Relation
from ..._arguments.dtypes import as_dtype
from ..._arguments.failures import fail_unless
from ..._arguments.parameters import Parameters
from ..._backend.modes import standard_promotion
from ..._distribution import calls
from ..._distribution.base import Distribution
from ..._distribution.computed import Computed
from ..._distribution.law import Law
from ..._distribution.parts import registered
from ..._math.special import log_of_mass
from ..._special import information
from ..._special.gamma import gamma_density
from ..._special.records import Count
from ..._types import Array, ArrayLike, Numbers, Shape, Sharding
from .._core import vectors
from .._core.kinds import Probability
from .binom import binomial_mass
from .categorical import mass_divergence

_CHECKS = Parameters(
    "multinomial",
    {"n": WHOLE, "p": WEIGHT_VECTOR},
    [Relation(("p",), has_mass, "p is all zero. Make at least one entry positive.")],
)


def _log_poisson(k: Array, mean: Array) -> Array:
    return gamma_density(mean, *Count(k, jnp.zeros_like(k)).plus(1)).log


def _mean_surprise(n: Array, p: Array, q: Array) -> Array:
    """Return -E log Poisson(X; n p) for the binomial count X of one category."""
    n, p, q = jnp.broadcast_arrays(n, p, q)
    chance = Probability().argument(p, q)

    def term(k: Count) -> Array:
        log_mass = binomial_mass(k, Count(n, jnp.zeros_like(n)), chance).log
        return information.surprise(log_mass, gamma_density(n * p, *k.plus(1)).log)

    return information.bell_sum(term, n * p, n * p * q)


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Multinomial(Computed):
    """The result of `stats.multinomial`.

    Its counts are independent Poisson counts, given their sum. Written so, no large terms cancel.
    """

    _n: Numbers
    _p: Numbers
    _name = "stats.multinomial"

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._p.shape[-1:]

    @property
    def _dtype(self) -> np.dtype:
        return as_dtype(int, kinds="integer")

    def _own_axes(self) -> Sequence[int]:
        return [0, 1]

    def _named(self) -> dict[str, Any]:
        return {"n": self._n, "p": self._p}

    def __reduce__(self) -> tuple[Any, ...]:
        return multinomial, (self._n, self._p)

    def _guarded(self) -> tuple[Array, Array, Array]:
        """Return where the parameters are valid, n as a column, and the probabilities."""
        valid, (n, p) = _CHECKS.guard([lax.stop_gradient(self._n), self._p])
        return valid, n.astype(p.dtype)[..., None], p / p.sum(axis=-1, keepdims=True)

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return random.multinomial(key, self._n, self._p, shape=shape, dtype=int)

    def _log_density(self, x: Numbers) -> Array:
        vectors.require_event("multinomial", x, self._event_shape)
        valid, n, p = self._guarded()
        x = lax.stop_gradient(x)
        slack = jnp.where(n * np.finfo(x.dtype).eps < 1, 0, 4 * n * np.finfo(x.dtype).eps)[..., 0]
        is_possible = WHOLE.holds(x).all(axis=-1) & (abs(x.sum(axis=-1) - n[..., 0]) <= slack)
        terms = vectors.elementwise(_log_poisson, jnp.where(is_possible[..., None], x, 0), n * p)
        log = terms.sum(axis=-1) - _log_poisson(n, n)[..., 0]
        return fail_unless(valid & ~jnp.isnan(x).any(axis=-1), jnp.where(is_possible, log, -np.inf))

    def _bounds(self) -> tuple[Array, Array]:
        valid, n, p = self._guarded()
        return fail_unless(valid, n * (p == 1)), fail_unless(valid, n * (p > 0))

    def _moments(self) -> tuple[Array, Array]:
        valid, n, p = self._guarded()
        return fail_unless(valid, n * p), fail_unless(valid, n * p * vectors.sum_of_others(p))

    def _covariance(self) -> Array:
        valid, n, p = self._guarded()
        return fail_unless(valid, n[..., None] * vectors.share_covariance(p))

    def _entropy(self) -> Array:
        valid, n, p = self._guarded()
        terms = vectors.elementwise(_mean_surprise, n, p, vectors.sum_of_others(p))
        return fail_unless(valid, terms.sum(axis=-1) + _log_poisson(n, n)[..., 0])

    def _divergence(self, other: Law) -> Array | None:
        return calls.call(_divergence, self, other) if isinstance(other, Multinomial) else None


def _divergence(p: Multinomial, q: Multinomial) -> Array:
    own_valid, n, own = p._guarded()
    valid, other_n, other = q._guarded()
    each = mass_divergence(log_of_mass(own), log_of_mass(other))
    total = jnp.where(n[..., 0] == 0, 0, n[..., 0] * each)
    return fail_unless(own_valid & valid, jnp.where((n == other_n)[..., 0], total, np.inf))


def multinomial(n: ArrayLike, p: ArrayLike) -> Distribution:
    """The multinomial distribution: how many of n trials fall in each category.

    It draws what `random.multinomial` draws, as integers.

    Args:
        n: a whole number, at least 0.
        p: non-negative and not all zero, along the last axis. It is divided by its sum.

    Returns:
        A discrete distribution of vectors, along the last axis.

    >>> print(f"{stats.multinomial(3, [0.5, 0.25, 0.25]).pmf([1, 1, 1]):.4f}")
    0.1875
    """
    with standard_promotion():
        count, weights = _CHECKS.read([n, p], vectors.float_type(p), tracers=True)
    # `jax.grad` refuses an integer leaf.
    return Multinomial(np.float32(n) if type(n) is int and n <= 1 << 24 else count, weights)
