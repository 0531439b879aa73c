"""The base class of every distribution, and the defaults that it gives a user's subclass."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._math.special import log_of_mass
from .._types import Array, ArrayLike, Shape, ShapeLike, Sharding
from . import calls, quadrature
from .adapter import TAILS, Adapter, as_law, defines
from .calls import as_point, read_level
from .habits import ATTRIBUTES, missing_attribute, with_hints
from .law import ScalarLaw
from .subclasses import register

_Value = TypeVar("_Value")


class _attribute(Generic[_Value]):
    """A property that a subclass may replace by assigning to it, or by a field of its name."""

    def __init__(self, function: Callable[[Any], _Value]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type) -> _Value:
        if instance is not None:
            return self.function(instance)
        if self.function.__name__ in owner.__annotations__:  # A dataclass asks for a default.
            raise AttributeError(self.function.__name__)
        return self  # type: ignore[return-value]


class Distribution:
    """A probability distribution, with SciPy's method names. It is a pytree of its parameters.

    Frozen families such as `stats.gamma(2.0)`, all tables, and the results of `stats.truncate` and
    the other combinators are distributions. Parameters broadcast against one another, which gives
    the `batch_shape`, and against each method's argument. They may be traced.

    To make your own, subclass this and write `cdf` with JAX. All else then has a default:

    | method | its default |
    | --- | --- |
    | `pdf`, `logpdf` | one from the other; with neither, the derivative of `cdf` |
    | `pmf`, `logpmf` | one from the other. Defining either makes the distribution discrete |
    | `cdf`, `sf`, `logcdf`, `logsf` | from whichever you define. Add `sf` for a long tail |
    | `ppf`, `isf` | bisection of the tails, with implicit gradients; NaN beyond their digits |
    | `sample` | the quantile of a uniform |
    | `mean`, `var`, `std`, `entropy` | quadrature; NaN where that cannot be trusted |
    | `support` | the whole line |

    For a vector, write `sample` and `logpdf` or `logpmf` in place of `cdf`.

    A subclass becomes a pytree of the arrays and floats that it holds, also inside a list or a Flax
    module. Anything else is static, such as an integer, a flag or a function.

    >>> class Wedge(stats.Distribution):
    ...     def __init__(self, width):
    ...         self.width = width
    ...     def cdf(self, x):
    ...         return jnp.clip(x / self.width, 0, 1) ** 2
    >>> print(Wedge(4.0).ppf(0.25))
    2.0
    """

    def __new__(cls: Any, *_: Any, **__: Any) -> Any:
        register(cls)
        return super().__new__(cls)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in ATTRIBUTES:  # This raises again, and keeps the message of a property.
                return object.__getattribute__(self, name)
            raise missing_attribute("A distribution", name)

    @property
    def is_discrete(self) -> bool:
        """Whether it has masses, `pmf` and `logpmf`, in place of a density."""
        return defines(self, "pmf", "logpmf")

    @_attribute
    def batch_shape(self) -> Shape:
        """The shape of the parameters, broadcast together: one distribution for each element."""
        return as_law(self)._batch_shape

    @_attribute
    def event_shape(self) -> Shape:
        """The shape of one draw: () for a number, and (n,) for a vector."""
        return as_law(self)._event_shape

    @_attribute
    def parameters(self) -> dict[str, Any]:
        """The parameters by name. Those of a subclass are its public attributes."""
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    @with_hints
    def sample(self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None) -> Array:
        """Draw from the distribution.

        Args:
            key: a PRNG key.
            shape: the shape of the whole batch of draws, without the axes of an event. It is
                broadcast with `batch_shape`, and is not put in front of it.
            out_sharding: where the draws live.

        Returns:
            Floats that are differentiable in the parameters, or the values of a discrete
            distribution.
        """
        return calls.draw(_by_inversion, as_law(self), key, shape, out_sharding)

    @with_hints
    def sample_and_log_prob(
        self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None
    ) -> tuple[Array, Array]:
        """Return the draws of `sample` and their `log_prob`.

        A density may be infinite at an end of its support, as that of `stats.gamma(0.01)` is at 0,
        and a draw may round to that end. `log_prob` of such a draw is infinite. This method gives
        the log density of the draw before it was rounded, which is finite.

        Your own subclass gets plain `log_prob` here. So do the mixtures that cannot tell where the
        draw lay: those of vectors, those of different transforms, and those in which a component's
        density is infinite inside the mixture's support.
        """
        options = {} if out_sharding is None else {"out_sharding": out_sharding}
        x = self.sample(key, shape, **options)
        return x, self.log_prob(x)

    def log_prob(self, x: ArrayLike) -> Array:
        """Return `logpdf`, or `logpmf` if the distribution is discrete."""
        return self.logpmf(x) if self.is_discrete else self.logpdf(x)

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density at x."""
        require_kind(self, "pdf")
        if defines(self, "logpdf"):
            return jnp.exp(self.logpdf(x))
        point = as_point(x)
        return jax.jvp(self.cdf, [point], [jnp.ones_like(point)])[1]

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the logarithm of the density at x."""
        require_kind(self, "logpdf")
        if defines(self, "log_prob") and not defines(self, "pdf", *TAILS):
            return self.log_prob(x)
        return log_of_mass(self.pdf(as_point(x)))

    def pmf(self, x: ArrayLike) -> Array:
        """Return P(X = x), for a discrete distribution."""
        require_kind(self, "pmf")
        return jnp.exp(self.logpmf(as_point(x)))

    def logpmf(self, x: ArrayLike) -> Array:
        """Return log P(X = x), for a discrete distribution."""
        require_kind(self, "logpmf")
        if not defines(self, "pmf"):
            raise NotImplementedError(f"{type(self).__name__} must define pmf or logpmf.")
        return log_of_mass(self.pmf(as_point(x)))

    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X <= x)."""
        return _tail(self, x, own="cdf", other="sf")

    def sf(self, x: ArrayLike) -> Array:
        """Return P(X > x), which keeps its digits where the CDF is near 1."""
        return _tail(self, x, own="sf", other="cdf")

    def logcdf(self, x: ArrayLike) -> Array:
        """Return log P(X <= x)."""
        return log_of_mass(self.cdf(as_point(x)))

    def logsf(self, x: ArrayLike) -> Array:
        """Return log P(X > x)."""
        return log_of_mass(self.sf(as_point(x)))

    def ppf(self, q: ArrayLike) -> Array:
        """Return the least x with P(X <= x) >= q, for q in [0, 1]."""
        return calls.call(_by_search, as_law(self), *read_level("ppf", q))

    def isf(self, q: ArrayLike) -> Array:
        """Return the least x with P(X > x) <= q, for q in [0, 1]."""
        above, below = read_level("isf", q)
        if defines(self, "ppf") and not defines(self, "sf", "logsf"):
            last = 1 - np.finfo(below.dtype).epsneg
            return self.ppf(jnp.where(above > 0, jnp.minimum(below, last), below))
        return calls.call(_by_search, as_law(self), below, above)

    def support(self) -> tuple[Array, Array]:
        """Return the least and the greatest possible value."""
        return jnp.asarray(-np.inf), jnp.asarray(np.inf)

    def mean(self) -> Array:
        """Return the mean. If it does not exist, it is infinite or NaN, as in SciPy."""
        return calls.call(quadrature.moments, scalar_law(self, "default moments"))[0]

    def var(self) -> Array:
        """Return the variance. If it does not exist, it is infinite or NaN, as in SciPy."""
        return calls.call(quadrature.moments, scalar_law(self, "default moments"))[1]

    def std(self) -> Array:
        """Return the standard deviation."""
        return jnp.sqrt(self.var())

    def cov(self) -> Array:
        """Return the covariance matrix of a vector, along the last two axes."""
        raise TypeError(f"{type(self).__name__} has no cov. For one number, use var.")

    def entropy(self) -> Array:
        """Return the entropy, -E log_prob(X), in nats."""
        return calls.call(quadrature.entropy, scalar_law(self, "default entropy"))

    def mode(self) -> Array:
        """Return the most likely value, in the type of the draws.

        It is NaN, or -1 in an integer, where a density is flat or is infinite at both its ends. A
        distribution with no formula for it raises `NotImplementedError`.
        """
        raise no_mode(type(self).__name__)

    def median(self) -> Array:
        """Return `ppf(0.5)`."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Array, Array]:
        """Return the ends of the central interval that holds this share of the distribution."""
        tail = read_level("interval", confidence, "confidence")[1] / 2
        return self.ppf(tail), self.isf(tail)


def no_mode(owner: str, remedy: str = "Use median or mean") -> NotImplementedError:
    return NotImplementedError(f"{owner} has no formula for its mode. {remedy}.")


def require_kind(law: Distribution, method: str) -> None:
    if law.is_discrete != method.endswith("pmf"):
        kind, right = ("discrete", "pmf") if law.is_discrete else ("continuous", "pdf")
        raise TypeError(
            f"This distribution is {kind}, and has no {method}. Use {method[:-3]}{right}."
        )


def _tail(law: Distribution, x: ArrayLike, own: str, other: str) -> Array:
    point = as_point(x)
    if defines(law, f"log{own}"):
        return jnp.exp(getattr(law, f"log{own}")(point))
    if defines(law, f"log{other}"):
        return -jnp.expm1(getattr(law, f"log{other}")(point))
    if defines(law, other):
        return 1 - jnp.asarray(getattr(law, other)(point))
    raise NotImplementedError(
        f"{type(law).__name__} must define cdf, sf, logcdf or logsf. If you have only a "
        "density, jaxsim.methods.invert_pdf makes a distribution of it."
    )


def scalar_law(distribution: Distribution, what: str) -> ScalarLaw:
    """Return the law of a distribution of numbers, or say that a vector has no such thing."""
    law = as_law(distribution)
    if law._event_shape:
        raise TypeError(
            f"A distribution of vectors has no {what}; its event_shape is {law._event_shape}. Use "
            "that of one component, or estimate it with jaxsim.montecarlo."
        )
    return law


def _by_inversion(law: ScalarLaw, key: Array, shape: Shape, sharding: Sharding) -> Array:
    return ScalarLaw._draw(law, key, shape, sharding)


def _by_search(law: Adapter, below: Array, above: Array) -> Array:
    return calls.checked_quantile(
        law, below, above, functools.partial(law.searched, is_strict=True)
    )
