"""The public methods of our own distributions, which all come from their laws."""

import dataclasses
from typing import Any, Self

import numpy as np

from .._types import Array, ArrayLike, ShapeLike, Sharding
from . import calls
from .base import Distribution, no_mode, require_kind, scalar_law
from .habits import with_hints
from .law import Law


class Computed(Law, Distribution):
    """A distribution that is its own law. A subclass writes the protocol, and no public method."""

    @property
    def parameters(self) -> dict[str, Any]:
        return self._named()

    @with_hints
    def sample(self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None) -> Array:
        return calls.draw("_draw", self, key, shape, out_sharding)

    @with_hints
    def sample_and_log_prob(
        self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None
    ) -> tuple[Array, Array]:
        return calls.draw("_draw_and_log_density", self, key, shape, out_sharding)

    def pdf(self, x: ArrayLike) -> Array:
        require_kind(self, "pdf")
        return calls.at_points("_density", self, x)

    def logpdf(self, x: ArrayLike) -> Array:
        require_kind(self, "logpdf")
        return calls.at_points("_log_density", self, x)

    def pmf(self, x: ArrayLike) -> Array:
        require_kind(self, "pmf")
        return calls.at_points("_density", self, x)

    def logpmf(self, x: ArrayLike) -> Array:
        require_kind(self, "logpmf")
        return calls.at_points("_log_density", self, x)

    def cdf(self, x: ArrayLike) -> Array:
        return calls.at_points("_tails", scalar_law(self, "cdf"), x)[0]

    def sf(self, x: ArrayLike) -> Array:
        return calls.at_points("_tails", scalar_law(self, "sf"), x)[1]

    def logcdf(self, x: ArrayLike) -> Array:
        return calls.at_points("_log_tails", scalar_law(self, "logcdf"), x)[0]

    def logsf(self, x: ArrayLike) -> Array:
        return calls.at_points("_log_tails", scalar_law(self, "logsf"), x)[1]

    def ppf(self, q: ArrayLike) -> Array:
        return self._at_level(*calls.read_level("ppf", q))

    def isf(self, q: ArrayLike) -> Array:
        return self._at_level(*calls.read_level("isf", q)[::-1])

    def support(self) -> tuple[Array, Array]:
        return calls.call("_bounds", self)

    def mean(self) -> Array:
        law, origin = calls.centred(self)
        return calls.moved(calls.call("_moments", law)[0], origin)

    def var(self) -> Array:
        return calls.call("_moments", calls.centred(self)[0])[1]

    def cov(self) -> Array:
        return calls.call("_covariance", self) if len(self._event_shape) == 1 else super().cov()

    def entropy(self) -> Array:
        return calls.call("_entropy", calls.centred(self)[0])

    def mode(self) -> Array:
        raise no_mode(self._name or type(self).__name__)

    def __repr__(self) -> str:
        def shown(x: Any) -> str:
            return repr(x.item() if isinstance(x, np.ndarray) and not x.ndim else x)

        arguments = ", ".join(f"{name}={shown(x)}" for name, x in self._named().items())
        return f"jaxsim.{self._name}({arguments})"

    def _at_level(self, below: Array, above: Array) -> Array:
        law, origin = calls.centred(scalar_law(self, "quantiles"))
        return calls.moved(calls.call(calls.checked_quantile, law, below, above), origin)


class Derived(Computed):
    """A distribution made from one other, its parent. By default its values have the same type."""

    _law: Any

    @property
    def is_discrete(self) -> bool:
        return self._law.is_discrete

    @property
    def _dtype(self) -> np.dtype:
        return self._law._dtype

    def _prepared(self) -> Self:
        return dataclasses.replace(self, _law=self._law._prepared())  # type: ignore[type-var]
