"""The categorical distribution."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._algorithms import scores
from ..._algorithms.weights import has_mass
from ..._arguments.arrays import as_array
from ..._arguments.domains import NOT_NAN, WEIGHT_VECTOR, Relation
from ..._arguments.dtypes import as_dtype
from ..._arguments.failures import fail_unless
from ..._arguments.parameters import Parameters
from ..._backend.modes import standard_promotion
from ..._distribution import calls
from ..._distribution.base import Distribution
from ..._distribution.computed import Computed
from ..._distribution.habits import with_hints
from ..._distribution.law import Law, ScalarLaw
from ..._distribution.parts import STATIC, registered
from ..._engine import marks
from ..._math.gradients import with_derivative_of
from ..._math.softmax import log_softmax, picked
from ..._math.special import complementary, log_of_mass
from ..._special import information
from ..._types import Array, ArrayLike, Numbers, Shape, Sharding
from .._core import vectors

_BY_WEIGHTS = Parameters(
    "categorical",
    {"p": WEIGHT_VECTOR},
    [Relation(("p",), has_mass, "p is all zero. Make at least one entry positive.")],
)
_BY_LOGITS = Parameters(
    "categorical",
    {"logits": NOT_NAN.vector()},
    [
        Relation(
            ("logits",),
            lambda logits: (logits > -np.inf).any(axis=-1),
            "all logits are -inf, so no outcome is possible. Make at least one finite.",
        )
    ],
)


#: No float has a logarithm as low as this, so a category below it is masked.
_MASKED = -1e4


def _finite(log_p: Array) -> Array:
    """A mask may be the least float in place of -inf, and a product with that would overflow."""
    return jnp.where(log_p < _MASKED, 0, log_p)


@jax.jit
@standard_promotion()
def mass_divergence(log_p: Array, log_q: Array) -> Array:
    """Return KL(p || q) along the last axis, as a sum of terms that are never negative."""
    p, log_ratio = jnp.exp(log_p), log_q - _finite(log_p)
    log_ratio = jnp.where((log_p < _MASKED) | (log_q == -np.inf), 0, log_ratio)
    terms = information.mass_divergence(p, jnp.exp(log_q), log_q - log_p)
    # The plain formula is far cheaper to differentiate, and its gradient does not cancel.
    total = with_derivative_of(-(p * log_ratio).sum(axis=-1), terms.sum(axis=-1))
    return fail_unless(~(jnp.isnan(log_p) | jnp.isnan(log_q)).any(axis=-1), total)


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Categorical(Computed, ScalarLaw):
    """The result of `stats.categorical`."""

    #: The logits, or the weights, as they were given.
    _row: Numbers
    _is_log: bool = dataclasses.field(metadata=STATIC)
    _name = "stats.categorical"

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def _dtype(self) -> np.dtype:
        return as_dtype(int, kinds="integer")

    def mode(self) -> Array:
        return calls.call(_mode, self)

    def _own_axes(self) -> Sequence[int]:
        return [1]

    def _named(self) -> dict[str, Any]:
        return {"logits" if self._is_log else "p": self._row}

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(categorical, **self._named()), ()

    def _masses(self) -> Array:
        if self._is_log:
            return jnp.exp(log_softmax(self._row))
        valid, (weights,) = _BY_WEIGHTS.guard([self._row])
        return fail_unless(valid, weights / weights.sum(axis=-1, keepdims=True))

    def _log_masses(self) -> Array:
        if self._is_log:
            return log_softmax(self._row)
        logs = log_of_mass(self._masses())
        # The softmax keeps the digits of a mass near 1, but would hide a weight of 0 from the sum.
        return with_derivative_of(logs, log_softmax(logs))

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        if self._is_log:
            return random.categorical(key, self._row, shape=shape)

        def draw(weights: Array) -> Array:
            logits = log_of_mass(weights) + 0 * Categorical(weights, False)._masses()
            return random.categorical(key, logits, shape=shape)

        return marks.scored(key, draw, scores.of_weights, self._row)

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        index = self._draw(key, shape)
        return index, picked(self._log_masses(), jnp.maximum(index, 0))

    def _at(self, rows: Array, x: Array, outside: float) -> Array:
        is_index = (x >= 0) & (x < rows.shape[-1]) & (x == jnp.floor(x))
        found = picked(rows, jnp.where(is_index, x, 0).astype(np.int32))
        return jnp.where(is_index | jnp.isnan(found), found, jnp.where(x == x, outside, np.nan))

    def _log_density(self, x: Numbers) -> Array:
        return self._at(self._log_masses(), x, -np.inf)

    def _density(self, x: Numbers) -> Array:
        return self._at(self._masses(), x, 0)

    def _running(self) -> tuple[Array, Array]:
        """Return the log of the mass before each category and from it on, and then at the end."""
        logs = self._log_masses()
        axis, floor = logs.ndim - 1, np.finfo(logs.dtype).min / 4
        edges = [(0, 0)] * axis
        sums = (
            jnp.pad(
                lax.cumlogsumexp(jnp.maximum(logs, floor), axis, reverse),
                [*edges, pad],
                constant_values=floor,
            )
            for reverse, pad in ((False, (1, 0)), (True, (0, 1)))
        )
        return complementary(*(jnp.where(x < floor / 2, -np.inf, x) for x in sums))

    def _log_tails(self, x: Numbers) -> tuple[Array, Array]:
        count = jnp.clip(jnp.floor(lax.stop_gradient(x)) + 1, 0, self._row.shape[-1])
        below, above = (self._at(rows, count, np.nan) for rows in self._running())
        return below, above

    def _bounds(self) -> tuple[Array, Array]:
        is_possible, count = self._log_masses() > -np.inf, self._row.shape[-1]
        ends = is_possible.argmax(axis=-1), count - 1 - is_possible[..., ::-1].argmax(axis=-1)
        low, high = (fail_unless(is_possible.any(axis=-1), x.astype(self._row.dtype)) for x in ends)
        return low, high

    def _landmarks(self) -> Array:
        return jnp.arange(self._row.shape[-1], dtype=self._row.dtype)

    def _moments(self) -> tuple[Array, Array]:
        p, k = self._masses(), self._landmarks()
        mean = (p * k).sum(axis=-1)
        return mean, (p * (k - mean[..., None]) ** 2).sum(axis=-1)

    def _entropy(self) -> Array:
        log_p = self._log_masses()
        return -(jnp.exp(log_p) * _finite(log_p)).sum(axis=-1)

    def _divergence(self, other: Law) -> Array | None:
        if not (isinstance(other, Categorical) and other._row.shape[-1] == self._row.shape[-1]):
            return None
        return calls.call(_divergence, self, other)


def _mode(law: Categorical) -> Array:
    logs = law._log_masses()
    return fail_unless(~jnp.isnan(logs).any(axis=-1), logs.argmax(axis=-1))


def _divergence(p: Categorical, q: Categorical) -> Array:
    return mass_divergence(p._log_masses(), q._log_masses())


@with_hints
def categorical(p: ArrayLike | None = None, *, logits: ArrayLike | None = None) -> Distribution:
    """The categorical distribution: the index i with probability p[i], or softmax(logits)[i].

    Name the argument, as `p=` or `logits=`. The first one here is p, but that of
    `random.categorical` is logits.

    Args:
        p: non-negative and not all zero, along the last axis. It is divided by its sum.
        logits: in place of p. One of -inf masks its category, and leaves every gradient finite.

    Returns:
        A discrete distribution, whose batch is all axes but the last.

    >>> policy = stats.categorical(logits=jnp.array([0.0, 1.0, -jnp.inf]))
    >>> print(policy.log_prob(jnp.arange(3)), f"{policy.entropy():.2f}")
    [-1.31 -0.31  -inf] 0.58
    """
    if (p is None) == (logits is None):
        raise TypeError("categorical: pass either p or logits.")
    if p is not None and (logs := vectors.logs_if_tiny("p", p)) is not None:
        p, logits = None, logs
    checks, given = (_BY_LOGITS, logits) if p is None else (_BY_WEIGHTS, p)
    row = as_array("logits" if p is None else "p", given)  # type: ignore[arg-type]
    if (
        p is None
        and not isinstance(row, jax.Array)
        and row.dtype == np.float64
        and row.size
        and row.ndim
    ):
        top = row.max(axis=-1, keepdims=True)  # Large logits would lose their differences.
        row = row - np.where(np.isfinite(top) & (abs(top) > 1024), top, 0)
    with standard_promotion():
        return Categorical(*checks.read([row], vectors.float_type(given), tracers=True), p is None)  # type: ignore[arg-type,call-arg]
