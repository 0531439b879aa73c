"""What the normal and the t vector share: a matrix that may be too near singular for a density."""

from typing import Any

import numpy as np

from ..._arguments.arrays import is_traced, on_host
from ..._distribution.computed import Computed
from ..._distribution.habits import with_hints
from ..._types import Array, ArrayLike, Numbers, ShapeLike, Sharding


class Elliptical(Computed):
    """A vector that is a linear map of a round one.

    A matrix that is singular up to rounding is mended, which does its draws no harm. But the
    density would be that of the mended matrix. So it is NaN, and raises if the matrix is concrete.
    """

    #: It is NaN where the matrix has no density, and 0 elsewhere.
    _flaw: Numbers

    @property
    def is_discrete(self) -> bool:
        return False

    def logpdf(self, x: ArrayLike) -> Array:
        self._require_density()
        return super().logpdf(x)

    def pdf(self, x: ArrayLike) -> Array:
        self._require_density()
        return super().pdf(x)

    def entropy(self) -> Array:
        self._require_density()
        return super().entropy()

    @with_hints
    def sample_and_log_prob(
        self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None
    ) -> tuple[Array, Array]:
        self._require_density()
        return super().sample_and_log_prob(key, shape, out_sharding=out_sharding)

    def _is_known_flawed(self) -> bool:
        return not is_traced(self._flaw) and bool(np.isnan(on_host(self._flaw)).any())

    def _require_density(self) -> None:
        if self._is_known_flawed():
            raise ValueError(
                f"{self._name}: the matrix is singular up to the rounding of {self._dtype}, so it "
                "can draw but has no density. Add to its diagonal, enable jax_enable_x64, or pass "
                "scale_tril=np.linalg.cholesky(matrix), which is computed in float64."
            )

    def _state(self) -> dict[str, Any] | None:
        """Return what a pickle must hold beside the factor."""
        return {"_flaw": self._flaw} if self._is_known_flawed() else None
