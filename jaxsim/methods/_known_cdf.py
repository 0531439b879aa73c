"""The CDF that a SciPy law comes with: to check a table against, or to build one from."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Floats


def has_own_cdf(law: Any) -> bool:
    """Whether it has a formula. SciPy would otherwise integrate the density, point by point."""
    from scipy import stats

    family = getattr(law, "dist", law)
    if isinstance(family, stats.rv_continuous):
        return type(family)._cdf is not stats.rv_continuous._cdf
    return hasattr(law, "cdf")


@dataclasses.dataclass(frozen=True)
class KnownCdf:
    """A law cut to (low, high), with the interface of a `Cdf`."""

    cdf: Callable[[Floats], Floats]
    sf: Callable[[Floats], Floats]
    low: float
    high: float

    @staticmethod
    def of(law: Any, low: float, high: float) -> "KnownCdf":
        sf = getattr(law, "sf", None) or getattr(law, "ccdf", lambda x: 1 - law.cdf(x))
        return KnownCdf(law.cdf, sf, low, high)

    def mirrored(self) -> "KnownCdf":
        return KnownCdf(lambda x: self.sf(-x), lambda x: self.cdf(-x), -self.high, -self.low)

    @functools.cached_property
    def _levels(self) -> tuple[Callable[[Floats], Floats], float, float]:
        """The CDF up to a constant, from the tail that keeps its digits; and it at both ends."""
        ends = np.array([self.low, self.high])
        level = self.cdf if self.cdf(ends)[0] < 0.5 else lambda x: -self.sf(x)
        first, last = level(ends)
        return level, first, last

    @property
    def error(self) -> float:
        _, first, last = self._levels
        return 4 * np.finfo(float).eps * max(abs(first), abs(last)) / (last - first)

    @property
    def gaps(self) -> Floats:
        return np.empty(0)

    def __call__(self, x: Floats) -> Floats:
        level, first, last = self._levels
        return (level(np.clip(x, self.low, self.high)) - first) / (last - first)

    def quantile(self, u: Floats) -> Floats:
        """Bisection over the floats, which their bits order once the negative ones are mirrored."""

        def reordered(bits: Any) -> Any:
            return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)

        ends = np.clip([self.low, self.high], -1e300, 1e300)
        short, enough = (np.full(u.shape, end) for end in reordered(ends.view(np.int64)))
        for _ in range(64):
            middle = (short >> 1) + (enough >> 1) + (short & enough & 1)
            reached = self(reordered(middle).view(float)) >= u
            short, enough = np.where(reached, (short, middle), (middle, enough))
        return reordered(enough).view(float)
