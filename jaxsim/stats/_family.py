"""A family of distributions: its signature, and its methods that take the parameters each time."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arguments.arrays import as_array
from .._arguments.domains import FINITE, POSITIVE
from .._arguments.labels import co_aligned
from .._arguments.parameters import Parameters
from .._types import Array, ArrayLike
from ._formulas import Formulas
from ._frozen import Frozen


class Family:
    """A family of distributions, such as `stats.gamma`. Call it to fix its parameters.

    The parameters are SciPy's, by position or by name, and then `loc` and, for a continuous family,
    `scale`. All broadcast, and all may be traced. A bad concrete one raises, and a bad traced one
    gives NaN. Each method is that of the frozen distribution, with the parameters after its own
    argument: `stats.gamma.sf(x, a)` is `stats.gamma(a).sf(x)`.

    >>> print(f"{stats.gamma.sf(5.0, a=1.0, scale=5.0):.5f}")
    0.36788
    """

    def __init__(self, formulas: Formulas, doc: str) -> None:
        self._formulas, self.__doc__ = formulas, doc
        domains = formulas.domains | {"loc": FINITE}
        domains |= {} if formulas.is_discrete else {"scale": POSITIVE}
        self._declared = Parameters(formulas.name, domains, formulas.relations)
        parameter, defaults = inspect.Parameter, {"loc": 0.0, "scale": 1.0}
        self.__signature__ = inspect.Signature(
            [
                parameter(
                    name,
                    parameter.POSITIONAL_OR_KEYWORD,
                    default=defaults.get(name, parameter.empty),
                )
                for name in domains
            ]
        )

    def __call__(self, *parameters: ArrayLike, **named: ArrayLike) -> Frozen:
        """Return the distribution with these parameters."""
        values = co_aligned(self._declared.domains, self._at(parameters, named)._parameters)
        law = Frozen(self, tuple(x if np.isscalar(x) else as_array("", x) for x in values))
        law._check()
        return law

    def pdf(self, x: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the density at x."""
        return self._at(parameters, named).pdf(x)

    def logpdf(self, x: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the logarithm of the density at x."""
        return self._at(parameters, named).logpdf(x)

    def pmf(self, k: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return P(X = k), for a discrete family."""
        return self._at(parameters, named).pmf(k)

    def logpmf(self, k: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return log P(X = k), for a discrete family."""
        return self._at(parameters, named).logpmf(k)

    def cdf(self, x: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return P(X <= x)."""
        return self._at(parameters, named).cdf(x)

    def sf(self, x: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return P(X > x), which keeps its digits where the CDF is near 1."""
        return self._at(parameters, named).sf(x)

    def logcdf(self, x: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return log P(X <= x), also where that probability is too small for a float."""
        return self._at(parameters, named).logcdf(x)

    def logsf(self, x: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return log P(X > x), also where that probability is too small for a float."""
        return self._at(parameters, named).logsf(x)

    def ppf(self, q: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the least x with P(X <= x) >= q."""
        return self._at(parameters, named).ppf(q)

    def isf(self, q: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the least x with P(X > x) <= q."""
        return self._at(parameters, named).isf(q)

    def support(self, *parameters: ArrayLike, **named: ArrayLike) -> tuple[Array, Array]:
        """Return the least and the greatest possible value."""
        return self._at(parameters, named).support()

    def mean(self, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the mean."""
        return self._at(parameters, named).mean()

    def var(self, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the variance."""
        return self._at(parameters, named).var()

    def std(self, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the standard deviation."""
        return self._at(parameters, named).std()

    def median(self, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the median."""
        return self._at(parameters, named).median()

    def interval(
        self, confidence: ArrayLike, *parameters: ArrayLike, **named: ArrayLike
    ) -> tuple[Array, Array]:
        """Return the ends of the central interval that holds this share of the distribution."""
        return self._at(parameters, named).interval(confidence)

    def __repr__(self) -> str:
        return f"jaxsim.stats.{self._formulas.name}"

    def __reduce__(self) -> str:
        return self._formulas.name

    def _at(self, parameters: Sequence[ArrayLike], named: dict[str, Any]) -> Frozen:
        try:
            bound = self.__signature__.bind(*parameters, **named)
        except TypeError as error:
            raise TypeError(f"{self}: {error}. Its parameters are {self.__signature__}.") from None
        if self._formulas.is_discrete:  # An integer, so that the draws are integers under jit too.
            bound.arguments.setdefault("loc", 0)
        bound.apply_defaults()
        return Frozen(self, bound.args)
