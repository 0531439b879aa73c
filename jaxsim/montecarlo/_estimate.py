"""What an estimator returns."""

import dataclasses
import statistics
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import stdtrit

from .._types import Array, Numbers, PyTree

_FEW_HITS = 50


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A Monte Carlo estimate, with the shape of what was averaged.

    >>> estimate = montecarlo.expectation(key, jnp.square, random.normal, 100_000)
    >>> low, high = estimate.interval(0.999)
    >>> bool(low < 1 < high)
    True
    """

    value: Array
    #: The estimated standard deviation of `value`.
    stderr: Array
    #: The effective sample size: (sum w)^2 / sum w^2 for importance weights w, else n.
    ess: Array
    #: The number of evaluations.
    n: int = dataclasses.field(metadata={"static": True})
    #: The degrees of freedom of `stderr`, if it comes from a few independent designs.
    df: int | None = dataclasses.field(default=None, metadata={"static": True})

    #: Why the error bar cannot be trusted, or 0; and whether every term was 0 or 1.
    _doubt: Array | None = dataclasses.field(default=None, repr=False)
    _is_proportion: Array | None = dataclasses.field(default=None, repr=False)
    #: The draws behind it, as rows that `_pool.py` describes.
    _origins: Array | None = dataclasses.field(default=None, repr=False)

    @property
    def is_reliable(self) -> Array:
        """Whether the error bar can be trusted, as far as the draws show. It works under `jit`.

        It is false if a few terms dominate, if their tail suggests an infinite variance, if a
        proposal misses a part of the target, or if the value is not finite. A gradient is also
        unreliable if it leaves something out, or disagrees with finite differences.
        """
        is_finite = jnp.isfinite(self.value)
        return is_finite if self._doubt is None else is_finite & (self._doubt == 0)

    def __getitem__(self, index: Any) -> "Estimate":
        """Return the estimate of some of the elements."""
        names = ("value", "stderr", "_doubt", "_is_proportion")
        given = {name: x[index] for name in names if (x := getattr(self, name)) is not None}
        if self._origins is not None and self._origins.ndim > 2:
            given["_origins"] = None  # Under vmap each member of the batch has its own.
        return dataclasses.replace(self, **given)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[i] for i in range(len(self.value)))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return the confidence interval, from the normal distribution or Student's with `df`.

        A proportion with fewer than 50 hits, or misses, gets Wilson's interval with its correction
        for continuity, which holds even if there are none.

        Args:
            level: the confidence level, between 0 and 1.

        Returns:
            The lower and the upper end, each in the shape of `value`.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, got {level}. Pass 0.95 for 95%.")
        tail = (1 - level) / 2
        lower = statistics.NormalDist().inv_cdf(tail) if self.df is None else stdtrit(self.df, tail)
        margin = -float(lower) * self.stderr
        ends = self.value - margin, self.value + margin
        if self._is_proportion is None:
            return ends
        z = -statistics.NormalDist().inv_cdf(tail)
        rarer = jnp.minimum(self.value, 1 - self.value)
        least, most = _wilson(lax.stop_gradient(rarer) * float(self.n), float(self.n), z)
        is_few = self._is_proportion & (rarer * float(self.n) < _FEW_HITS)
        is_high = self.value > 0.5
        low = jnp.where(is_few, jnp.where(is_high, 1 - most, least), ends[0])
        return low, jnp.where(is_few, jnp.where(is_high, 1 - least, most), ends[1])


def _wilson(hits: Array, n: float, z: float) -> tuple[Array, Array]:
    def end(k: Array, sign: int) -> Array:
        return (k + z * z / 2 + sign * z * jnp.sqrt(k * (1 - k / n) + z * z / 4)) / (n + z * z)

    return jnp.where(hits < 0.5, 0, end(jnp.maximum(hits - 0.5, 0), -1)), end(hits + 0.5, 1)


def map_estimates(function: Callable[..., Any], *trees: PyTree) -> PyTree:
    """Do as `jax.tree.map` does, with whole estimates for leaves."""
    return jax.tree.map(function, *trees, is_leaf=lambda x: isinstance(x, Estimate))


def as_proportion(estimate: Estimate, terms: Numbers) -> Estimate:
    """Note where all of so many terms were 0 or 1, which the mean and the variance show.

    Its interval holds at any number of hits, so that a few dominate is then no fault.
    """
    value, stderr = lax.stop_gradient((estimate.value, estimate.stderr))
    variance, bound = stderr * stderr * (terms - 1), value * (1 - value)
    is_proportion = abs(variance - bound) <= 1e-3 * bound + 4 * jnp.finfo(value.dtype).eps * (
        value > 0.5
    )
    is_proportion &= (value >= 0) & (value <= 1)
    doubt = jnp.where(is_proportion, 0, estimate._doubt)  # type: ignore[arg-type]
    return dataclasses.replace(estimate, _doubt=doubt, _is_proportion=is_proportion)


def with_doubt(estimate: Estimate, is_doubtful: Numbers, doubt: Numbers) -> Estimate:
    return dataclasses.replace(
        estimate,
        _doubt=jnp.where(is_doubtful, jnp.asarray(doubt, np.int8), cast(Array, estimate._doubt)),
    )
