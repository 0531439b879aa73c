"""The multivariate t distribution."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._arguments.arrays import as_array
from ..._arguments.failures import fail_unless
from ..._arguments.shapes import as_shape
from ..._backend.modes import standard_promotion
from ..._bits.stream import threefry_key
from ..._distribution import calls
from ..._distribution.base import Distribution
from ..._distribution.law import no_edges
from ..._distribution.parts import registered
from ..._engine.keys import split
from ..._special import information
from ..._types import Array, ArrayLike, Numbers, Shape, Sharding
from .._core import vectors
from .._core.elliptical import Elliptical
from .t import DEGREES, MOST_DEGREES


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MultivariateT(Elliptical):
    """The result of `stats.multivariate_t`."""

    _loc: Numbers
    #: The lower triangular factor of the shape matrix.
    _factor: Numbers
    _df: Numbers
    _flaw: Numbers
    _name = "stats.multivariate_t"

    def mode(self) -> Array:
        return calls.call(_mode, self)

    @property
    def _event_shape(self) -> Shape:  # type: ignore[override]
        return self._loc.shape[-1:]

    @property
    def _dtype(self) -> np.dtype:
        return self._loc.dtype

    def _own_axes(self) -> Sequence[int]:
        return [1, 2, 0, 0]

    def _named(self) -> dict[str, Any]:
        return {"loc": self._loc, "shape": vectors.outer_square(self._factor), "df": self._df}

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            functools.partial(multivariate_t, df=self._df, scale_tril=self._factor),
            (self._loc,),
            self._state(),
        )

    def _degrees(self) -> Array:
        """Return df in the shape of the batch, and NaN wherever a traced parameter is bad."""
        others = vectors.log_determinant(self._factor) + self._loc.sum(axis=-1)
        valid = DEGREES.holds(self._df) & jnp.isfinite(others)
        return fail_unless(
            valid, jnp.broadcast_to(jnp.minimum(self._df, MOST_DEGREES), valid.shape)
        )

    def _at_distance(self, log_share: Array) -> Array:
        """Return the log density where log(1 + |z|^2 / df) has this value."""
        df, size = self._degrees(), self._loc.shape[-1]
        log_peak = information.student_peak(df, size) - vectors.log_determinant(self._factor)
        return log_peak + self._flaw - (df + size) / 2 * log_share

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        first, second = split(threefry_key(key))
        df = self._degrees()
        z = random.normal(first, shape + self._event_shape, self._dtype)
        log_square = random.loggamma(second, df / 2, shape, self._dtype) + math.log(2)
        stretch = jnp.exp((jnp.log(df) - log_square) / 2)
        log_share = jax.nn.softplus(jnp.log((z * z).sum(axis=-1)) - log_square)
        x = self._loc + vectors.coloured(self._factor, z) * stretch[..., None]
        return x, self._at_distance(log_share)

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return self._draw_and_log_density(key, shape)[0]

    def _log_density(self, x: Numbers) -> Array:
        vectors.require_event("multivariate_t", x, self._event_shape)
        is_far = jnp.isinf(x)
        z = vectors.whitened(self._factor, jnp.where(is_far, 0, x) - self._loc)
        z *= lax.rsqrt(self._degrees())[..., None]
        unit = lax.stop_gradient(jnp.maximum(abs(z).max(axis=-1), 1))  # A square could overflow.
        square = ((z / unit[..., None]) ** 2).sum(axis=-1)
        log_share = 2 * jnp.log(unit) + jnp.log1p(square + (1 / unit / unit - 1))
        return self._at_distance(jnp.where(is_far.any(axis=-1), np.inf, log_share))

    def _edges(self) -> tuple[Array, Array]:
        return no_edges(self)

    def _bounds(self) -> tuple[Array, Array]:
        end = jnp.full_like(self._loc, np.inf) + 0 * self._degrees()[..., None]
        return -end, end

    def _moments(self) -> tuple[Array, Array]:
        mean = jnp.where(self._degrees()[..., None] > 1, self._loc, np.nan)
        return mean, vectors.diagonal(self._covariance())

    def _covariance(self) -> Array:
        df = self._degrees()[..., None, None]
        square = vectors.outer_square(self._factor)
        finite = square * (1 + 2 / (jnp.where(df > 2, df, 3) - 2))
        return jnp.where(
            df > 2,
            finite,
            jnp.where((df > 1) & np.eye(square.shape[-1], dtype=bool), np.inf, np.nan),
        )

    def _entropy(self) -> Array:
        standard = information.student_entropy(self._degrees(), self._loc.shape[-1])
        return standard + vectors.log_determinant(self._factor) + self._flaw


def _mode(law: MultivariateT) -> Array:
    return law._loc + 0 * law._degrees()[..., None]


def multivariate_t(
    loc: ArrayLike,
    shape: ArrayLike | None = None,
    df: ArrayLike = 1.0,
    *,
    scale_tril: ArrayLike | None = None,
) -> Distribution:
    """The multivariate t distribution: a normal vector over the root of one chi-square over df.

    Args:
        loc: the centre, of shape (..., n).
        shape: symmetric and positive definite, (..., n, n). The covariance is df / (df - 2) of it.
        df: the degrees of freedom, which are positive. An infinite df gives the normal.
        scale_tril: in place of shape, a lower triangular L with shape = L @ L.T.

    Returns:
        A distribution of vectors, along the last axis.

    >>> print(stats.multivariate_t([0, 5], [[2, 1], [1, 2]], df=4).var())
    [4. 4.]
    """
    names = "loc", "shape"
    with standard_promotion():
        loc, factor, flaw = vectors.read_centre_and_factor(
            "multivariate_t", names, loc, shape, scale_tril
        )
        centre = as_array("loc", loc)
        degrees = DEGREES.read("multivariate_t", "df", df, factor.dtype)
    as_shape(None, loc=centre.shape[:-1], matrix=factor.shape[:-2], df=degrees.shape)
    return MultivariateT(centre, factor, degrees, flaw)
