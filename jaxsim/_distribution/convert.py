"""Taking a distribution wherever a sampler, a quantile function or a density is taken."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from .._algorithms.inversion import TwoSided
from .._arguments.options import as_function, refuse_foreign
from .._types import Shape
from .adapter import as_law
from .base import Distribution, scalar_law
from .law import ScalarLaw


def as_distribution(name: str, value: Any) -> Distribution:
    """Check that an argument is a distribution."""
    if not isinstance(value, Distribution):
        refuse_foreign(name, value)
        raise TypeError(
            f"{name} must be a jaxsim.stats.Distribution, got {value!r}. Pass one such as "
            "stats.gamma(2.0), or a table from jaxsim.methods."
        )
    return value


def as_scalar_law(name: str, value: Any, what: str) -> ScalarLaw:
    """Read a distribution of numbers, for something that a vector does not have."""
    return scalar_law(as_distribution(name, value), what)


def _invoke(method: str, law: Distribution, *args: Any, **kwargs: Any) -> Any:
    return getattr(law, method)(*args, **kwargs)


@functools.cache
def _unbound(method: str) -> Callable[..., Any]:
    """Return the same object every time, so that JAX's caches know it."""
    return functools.partial(_invoke, method)


def as_method(name: str, value: Any, method: str) -> Partial:
    """Read a function, for which a distribution may stand with its method of this name."""
    if isinstance(value, Distribution):
        return Partial(_unbound(method), value)
    return as_function(name, value)


def as_sampler(name: str, value: Any) -> Partial:
    """Read a sampler or a distribution."""
    return as_method(name, value, "sample")


def as_log_density(name: str, value: Any) -> Partial:
    """Read a log density, or a distribution of either kind."""
    return as_method(name, value, "log_prob")


def as_quantiles(quantile: Any, isf: Any) -> TwoSided | tuple[Partial, Partial | None]:
    """Read a quantile function with an optional `isf`, or a distribution, for `invert`."""
    if not isinstance(quantile, Distribution):
        return as_function("quantile", quantile), None if isf is None else as_function("isf", isf)
    if isf is not None:
        raise TypeError("A distribution brings its own isf. Leave that argument out.")
    return TwoSided(Partial(_unbound("_quantile"), scalar_law(quantile, "quantiles")._prepared()))


def batch_shape(value: Any) -> Shape:
    """Return the shape of a distribution's parameters, and () for anything else."""
    return as_law(value)._batch_shape if isinstance(value, Distribution) else ()


class _OnHost:
    """A distribution that answers in float64 NumPy, and has only the methods of its kind."""

    def __init__(self, law: Distribution) -> None:
        self._law = law

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.endswith("pdf" if self._law.is_discrete else "pmf"):
            raise AttributeError(name)
        method = getattr(self._law, name)

        def call(*arguments: Any) -> Any:
            with jax.enable_x64(), jax.ensure_compile_time_eval():
                result = method(*(np.asarray(x, float) for x in arguments))
            return jax.tree.map(lambda x: np.asarray(x, float), result)

        return call


def like_scipy(value: Any) -> Any:
    """Make a distribution usable by host code that takes SciPy's. Leave anything else as it is."""
    return _OnHost(value) if isinstance(value, Distribution) else value
