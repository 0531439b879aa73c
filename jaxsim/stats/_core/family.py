"""A family of distributions: its signature, and its methods that take the parameters each time."""

import inspect
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..._arguments.arrays import as_array
from ..._distribution.habits import missing_attribute
from ..._types import Array, ArrayLike
from .evaluate import kinds_of
from .formulas import Formulas
from .frozen import FORMULAS, Frozen, frozen


class Family:
    """A family of distributions, such as `stats.gamma`. Call it to fix its parameters.

    The parameters are SciPy's, by position or by name, and then `loc` and, for a continuous family,
    `scale`. All broadcast, and all may be traced. A bad concrete one raises, and a bad traced one
    gives NaN. Each method is that of the frozen distribution, with the parameters after its own
    argument: `stats.gamma.sf(x, a)` is `stats.gamma(a).sf(x)`.

    >>> print(f"{stats.gamma.sf(5.0, a=1.0, scale=5.0):.5f}")
    0.36788
    """

    def __init__(self, formulas: Formulas) -> None:
        FORMULAS[self], self.__doc__, make = formulas, formulas.__doc__, inspect.Parameter
        defaults: dict[str, Any] = {"loc": 0.0, "scale": 1.0}
        defaults |= {name: None for name, _ in formulas.alternatives.values()}
        positional = [
            make(name, make.POSITIONAL_OR_KEYWORD, default=defaults.get(name, make.empty))
            for name in kinds_of(formulas, None)
        ]
        keywords = [make(name, make.KEYWORD_ONLY, default=None) for name in formulas.alternatives]
        self.__signature__ = inspect.Signature(positional + keywords)

    def __call__(self, *parameters: ArrayLike, **named: ArrayLike) -> Frozen:
        """Return the distribution with these parameters."""
        return frozen(self, *self._bind(parameters, named))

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

    def entropy(self, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the entropy, in nats."""
        return self(*parameters, **named).entropy()

    def mode(self, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the most likely value."""
        return self._at(parameters, named).mode()

    def median(self, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """Return the median."""
        return self._at(parameters, named).median()

    def interval(
        self, confidence: ArrayLike, *parameters: ArrayLike, **named: ArrayLike
    ) -> tuple[Array, Array]:
        """Return the ends of the central interval that holds this share of the distribution."""
        return self._at(parameters, named).interval(confidence)

    def __repr__(self) -> str:
        return f"jaxsim.stats.{FORMULAS[self].name}"

    def __reduce__(self) -> str:
        return FORMULAS[self].name

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            raise missing_attribute("A family", name)

    def _at(self, parameters: Sequence[ArrayLike], named: dict[str, Any]) -> Frozen:
        """Freeze for one call, which checks the parameters and matches their labels itself."""
        values, keyword = self._bind(parameters, named)
        arrays = (as_array("A parameter", x) if isinstance(x, list | tuple) else x for x in values)
        return Frozen(self, tuple(arrays), keyword)

    def _bind(self, parameters: Any, named: dict[str, Any]) -> tuple[tuple[Any, ...], str | None]:
        """Return the values in order, and the alternative keyword among them."""
        formulas, keyword = FORMULAS[self], None
        try:
            given = self.__signature__.bind(*parameters, **named).arguments
            for other, (name, _) in formulas.alternatives.items():
                if (given.get(name) is None) == (given.get(other) is None):
                    raise TypeError(f"pass either {name} or {other}")
                keyword = keyword if given.get(other) is None else other
            if missing := [x for x in kinds_of(formulas, keyword) if given.get(x, 0) is None]:
                raise TypeError(f"{missing[0]} must be real numbers, got None")
        except TypeError as error:
            raise TypeError(f"{self}: {error}. Its parameters are {self.__signature__}.") from None
        return tuple(given.get(name) for name in kinds_of(formulas, keyword)), keyword
