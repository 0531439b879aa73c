"""What makes a table of weights a `Distribution`: its masses, in the order of its values."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms import by_normals, scores
from .._algorithms.masses import TOTAL
from .._algorithms.weights import label, noting_counts, read_weights, to_probabilities
from .._arguments.arrays import as_array, as_float, is_traced, on_device, on_host
from .._arguments.dtypes import as_dtype, is_kind
from .._arguments.failures import fail_unless
from .._backend.modes import standard_promotion
from .._distribution.computed import Computed
from .._distribution.habits import with_hints
from .._distribution.law import ScalarLaw
from .._distribution.quantiles import jump_slack
from .._engine import marks
from .._math.gradients import no_gradient, with_derivative_of
from .._math.special import log_of_mass
from .._stored import Stored
from .._types import Array, ArrayLike, Numbers, Shape, ShapeLike, Sharding


class _Sorted(NamedTuple):
    values: Array
    #: The mass of the values before each one, and last of all of them, in units of 2^-63.
    running: Array


def draws_at(z: Array, table: "FiniteTable") -> Array:
    """The inverse of any table. A value that is an array takes its first normal."""
    z = z[(..., *[0] * len(table._event_shape))]
    index = by_normals.index(z, _probabilities(table, z.dtype))
    return label(jnp.maximum(index, 0), table._valid, table._values)


class FiniteTable(Computed, ScalarLaw, Stored):
    """A table with exact integer masses. Its distribution is that of its values, or its indices."""

    _valid: Array
    _values: Array | None
    #: The weights, for their derivative alone. A table from an older pickle has none.
    _weights: Array | None
    _is_opaque = True

    @property
    def is_discrete(self) -> bool:
        return True

    @property
    def probabilities(self) -> Array:
        """The probability of each index, computed from the stored table."""
        return _probabilities(self, as_dtype(None))

    @with_hints
    def sample(self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None) -> Array:
        """Draw indices, or the values given for them.

        Args:
            key: a PRNG key.
            shape: the shape of the draws.
            out_sharding: where the draws live, on several devices.

        Returns:
            Indices of shape `shape`, or the values given for them.
        """
        values = self._prepared()._values
        if not (marks.wanted() and is_traced(self._weights)):
            event = () if values is None else values.shape[1:]
            x = self._sampler()(
                key,
                shape=shape,
                out_sharding=out_sharding,
                shared=[self._fixed()],
                event=event,
                cast=False,
            )
            return noting_counts(x, values)
        plain = dataclasses.replace(self, _weights=None, _values=None)  # type: ignore[type-var]
        opened, index = marks.opening(key), plain.sample(key, shape, out_sharding=out_sharding)
        with standard_promotion():
            index = marks.marked(index, scores.of_weights(index, self._weights), opened)  # type: ignore[arg-type]
            x = index if values is None else label(jnp.maximum(index, 0), index >= 0, values)
        return noting_counts(x, values)

    def mode(self) -> Array:
        """Return the likeliest index or value. Outcomes of one number count together."""
        if (values := self._prepared()._values) is None:
            return self.probabilities.argmax()
        return values[(self.probabilities if self._event_shape else self.pmf(values)).argmax()]

    def _prepared(self) -> Self:
        """Every method comes through here, and none of them knows of a batch."""
        if self._valid.ndim:
            raise ValueError(
                "This is a batch of tables, as vmap returns it. Use it under jax.vmap."
            )
        return self

    def _sampler(self) -> Any:
        """Return the sampler of a kernel that reads this table."""
        raise NotImplementedError

    def _fixed(self) -> "FiniteTable":
        """Return the table without its weights. Asking for a derivative in them then raises."""
        valid = self._valid
        if is_traced(self._weights):
            valid = no_gradient("The weights of a discrete law", (self._weights, valid))[1]
        return dataclasses.replace(self, _weights=None, _valid=valid)  # type: ignore[type-var]

    def _named(self) -> dict[str, Any]:
        values = {} if self._values is None else {"values": self._values}
        return {"weights": self.probabilities, **values}

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(np.int32) if self._values is None else self._values.dtype

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return () if self._values is None else self._values.shape[self._valid.ndim + 1 :]

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return self.sample(key, shape, out_sharding=sharding)

    def _bounds(self) -> tuple[Array, Array]:
        zero, one = jnp.zeros((), as_dtype(None)), jnp.ones((), as_dtype(None))
        return self._quantile(zero, one), self._quantile(one, zero)

    def _moments(self) -> tuple[Array, Array]:
        return _moments(self, as_dtype(None))

    def _entropy(self) -> Array:
        """Outcomes of equal value count as one."""
        p = self.probabilities
        log = (
            jnp.log(p) if self._values is None else self._log_density(self._values.astype(p.dtype))
        )
        return -(p * jnp.where(p > 0, log, 0)).sum()

    def _landmarks(self) -> Array:
        values = jnp.arange(self.probabilities.size) if self._values is None else self._values
        return values.astype(as_dtype(None))

    def _origins(self) -> list[float]:
        if self._values is None or is_traced(self._values) or self._values.dtype.kind != "i":
            return []
        values = on_host(self._values)
        first, last = int(values.min()), int(values.max())
        return [first] if max(-first, last) >= 1 << 24 > last - first else []

    def _shifted(self, by: float) -> "FiniteTable | None":
        if not (self._origins() and isinstance(by, int)):
            return None
        return dataclasses.replace(self, _values=on_device(on_host(self._values) + by))  # type: ignore[type-var]

    def _masses(self) -> Array:
        """Return the uint64 mass of each index. This needs x64."""
        raise NotImplementedError

    @property
    def _batch_shape(self) -> Shape:
        return ()

    def _sorted(self, integer: np.dtype) -> _Sorted:
        mass, values = self._masses(), self._values
        if values is None:
            values = jnp.arange(mass.size, dtype=integer)
        elif values.ndim > 1 or not is_kind(values.dtype, "float or integer or bool"):
            raise TypeError(
                f"A table of {values.dtype} values of shape {values.shape[1:]} can be sampled, but "
                "has no CDF. Build it without values, and look them up."
            )
        else:
            order = jnp.argsort(values)
            values, mass = values[order], mass[order]
        return _Sorted(values, jnp.pad(jnp.cumsum(mass), (1, 0)))

    def _log_between(self, low: Array, high: Array, low_side: str = "right") -> Array:
        """Return the log of the mass in (low, high], which is exact however small it is."""
        dtype, integer = high.dtype, as_dtype(int, kinds="integer")
        with jax.enable_x64():
            values, running = self._sorted(integer)
            first, last = (
                jnp.searchsorted(values.astype(dtype), x, side=side).astype(np.int32)
                for x, side in ((low, low_side), (high, "right"))
            )
            mass = running[jnp.maximum(first, last)] - running[first]
            rest = (TOTAL - mass).astype(dtype) * 2.0**-63
            log = jnp.where(rest < 0.5, jnp.log1p(-rest), jnp.log(mass.astype(dtype) * 2.0**-63))
        if is_traced(self._weights):
            log = with_derivative_of(self._plain_log_between(first, last).astype(dtype), log)
        return fail_unless(self._valid & ~jnp.isnan(low) & ~jnp.isnan(high), log)

    def _plain_log_between(self, first: Array, last: Array) -> Array:
        """Return the log of the share of the weights between two places in the sorted order."""
        assert self._weights is not None
        shares = self._weights / self._weights.sum()
        shares = shares if self._values is None else shares[jnp.argsort(self._values)]
        running = jnp.pad(jnp.cumsum(shares), (1, 0))
        return log_of_mass(
            jnp.where(last == first + 1, shares[first], running[last] - running[first])
        )

    def _log_density(self, x: Any) -> Array:
        if self._event_shape:
            axes = tuple(range(-len(self._event_shape), 0))
            is_equal = jnp.all(jnp.expand_dims(x, axes[0] - 1) == self._values, axis=axes)
            return log_of_mass(jnp.where(is_equal, self.probabilities, 0).sum(axis=-1))
        return self._log_between(x, x, "left")

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        end = jnp.full_like(x, np.inf)
        return self._log_between(-end, x, "left"), self._log_between(x, end)

    def _log_mass(self, ends: Array, tails: tuple[Array, Array]) -> Array:
        return self._log_between(ends[0], ends[1])

    def _quantile(self, below: Array, above: Array) -> Array:
        below, above = lax.stop_gradient((below, above))
        integer = as_dtype(int, kinds="integer")
        with jax.enable_x64():
            values, running = self._sorted(integer)
            slack = jump_slack(below, above, 1 - jnp.log(jnp.minimum(below, above) + 1e-30))
            lower, upper = ((x * 2.0**63).astype(np.uint64) for x in (below - slack, above + slack))
            goal = jnp.maximum(jnp.where(above < below, TOTAL - upper, lower), 1)
            index = jnp.searchsorted(running, goal) - 1
        return fail_unless(self._fixed()._valid, values[index])


@jax.jit(static_argnums=1)
def _probabilities(table: FiniteTable, dtype: Any) -> Array:
    with jax.enable_x64(), standard_promotion():
        p = to_probabilities(table._masses(), table._valid, dtype)
        if table._weights is None:
            return p
        return with_derivative_of((table._weights / table._weights.sum()).astype(dtype), p)


def read_table_weights(given: ArrayLike) -> tuple[Numbers, Numbers]:
    """Return checked weights to build a table from, and the same with their derivative."""
    array = as_array("weights", given)
    weights = read_weights("weights", lax.stop_gradient(array) if is_traced(array) else array)
    return weights, as_float("weights", array) if is_traced(array) else weights


@jax.jit(static_argnums=1)
@standard_promotion()
def _moments(table: FiniteTable, dtype: Any) -> tuple[Array, Array]:
    """Vectors of values get the mean and the variance of each component."""
    p = _probabilities(table, dtype)
    values = jnp.arange(p.size) if table._values is None else table._values
    p = lax.expand_dims(p, range(1, values.ndim))
    values = jnp.where(p > 0, values, 0)
    mean = (p * values).sum(axis=0)
    return mean, (p * (values - mean) ** 2).sum(axis=0)
