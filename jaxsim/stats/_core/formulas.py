"""What a family of numbers declares. This is all that a file in `_families` needs to import.

Formulas are for the standard form, with loc 0 and scale 1. They are elementwise, and get the
parameters in order, each as its kind makes it. They are differentiated in forward mode only, so a
NaN that `where` does not select does no harm.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.domains import Relation
from ..._arguments.dtypes import as_dtype
from ..._distribution.level import Level
from ..._engine.sampler import KernelSampler
from ..._special.records import Count
from ..._special.solve import search
from ..._types import Array, Numbers
from .kinds import Real


class Placing(NamedTuple):
    """Where one distribution lies, in the standard units of another."""

    shift: Array
    #: The ratio of their scales, and that less 1, which keeps its digits if they are near.
    ratio: Array
    excess: Array


class Formulas:
    """A family in its standard form. Its docstring becomes that of the public family."""

    name: ClassVar[str]
    parameters: ClassVar[Mapping[str, Real]] = {}
    relations: ClassVar[tuple[Relation, ...]] = ()
    #: Keywords that may be given in place of a parameter: the name of that, and their own kind.
    alternatives: ClassVar[Mapping[str, tuple[str, Real]]] = {}
    #: The least and the greatest value. If they depend on the parameters, override `support`.
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    is_discrete: ClassVar[bool] = False
    #: Whether the tails or the quantile have a loop.
    has_loops: ClassVar[bool] = False
    #: Whether some parameters make the density infinite at an end of the support.
    has_pole: ClassVar[bool] = False

    #: sample(key, *parameters, shape, out_sharding) gets the parameters as the user gave them. An
    #: alternative keyword is drawn by the method `sample_by_<keyword>`.
    sample: Callable[..., Array]
    #: density(point, *parameters) gives a `Density`, for a point in the support or at its edge.
    density: Callable[..., Any]
    #: tails(point, *parameters) gives `Tails`, for a point that has mass on both sides.
    tails: Callable[..., Any]
    #: quantile(level, *parameters), for a level strictly between 0 and 1. It may give a `Point`.
    quantile: Callable[..., Any]
    #: moments(*parameters) gives the mean and the variance. The mean may be a pair of terms, of
    #: which the second is too small to be added before loc and scale are.
    moments: Callable[..., tuple[Any, Numbers]]

    # The rest are optional.

    #: entropy(*parameters). Without it, the entropy is found by quadrature.
    entropy: Callable[..., Numbers] | None = None
    #: divergence(placing, own parameters, other parameters), between two members of the family.
    divergence: Callable[..., Array] | None = None
    #: The parameters that the two must share for that formula. Otherwise quadrature takes over.
    divergence_shares: ClassVar[tuple[str, ...]] = ("loc",)
    #: Like `sample`, but gives the log density too. It is for draws that can round to an edge.
    sample_and_log_density: Callable[..., tuple[Array, Array]] | None = None
    #: mode(*parameters). It is NaN where the density is flat, or has two poles.
    mode: Callable[..., Numbers] | None = None
    #: corner(*parameters) gives a point inside the support where the density is not smooth.
    corner: Callable[..., Numbers] | None = None

    def support(self, *parameters: Any) -> tuple[Numbers, Numbers]:
        return self.bounds

    @property
    def has_scaled_end(self) -> bool:
        """Whether the support may have an end that a scale moves: one that is finite, and not 0."""
        is_own = type(self).support is not Formulas.support
        return is_own or any(0 < abs(end) < np.inf for end in self.bounds)


class Counts(Formulas):
    """A family of whole numbers. Its points are `Count`s, and it has a `loc` but no `scale`."""

    is_discrete, has_loops = True, True
    bounds: ClassVar[tuple[float, float]] = (0, np.inf)
    #: The parameter in which the CDF has the derivative sign * slope(k, *parameters), and the sign.
    slope_in: ClassVar[tuple[str, int] | None] = None
    #: It gives a `Density`, as `density` does.
    slope: Callable[..., Any]
    #: guess(level, *parameters) is where the search for a quantile starts.
    guess: Callable[..., Array]

    def quantile(self, level: Level, *parameters: Any) -> Array:
        level, parameters = lax.stop_gradient((level, parameters))

        def masses(k: Array, upper: Array) -> tuple[Array, Array]:
            point = Count(k, jnp.zeros_like(k))
            tails, own = self.tails(point, *parameters), self.density(point, *parameters)
            mass = jnp.where(upper, tails.above, tails.below)
            return mass, jnp.exp(own.log) / mass

        last = jnp.zeros_like(level.mass) + self.support(*parameters)[1]
        return search(masses, level, self.guess(level, *parameters), last)


def by_kernel(sampler: KernelSampler) -> Any:
    """Make a method of a kernel's sampler, which then draws in the default float type."""
    return lambda _, *arguments, **options: sampler(*arguments, dtype=as_dtype(None), **options)


def off_zero(x: Array) -> Array:
    """Raise a parameter of 0 to where the formulas give the limit."""
    return x + lax.stop_gradient(jnp.where(x > 0, 0, float(np.finfo(x.dtype).tiny) ** 0.5))


def bell_guess(level: Level, mean: Array, variance: Array, skew: Numbers) -> Array:
    """Cornish and Fisher's expansion; `skew` is the third cumulant over the second."""
    z = level.normal
    return mean + jnp.sqrt(variance) * z + skew * (z * z - 1) / 6
