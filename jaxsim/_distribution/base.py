"""The base class of every distribution, and the defaults that it gives a subclass."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._algorithms.inversion import uniform_and_rest
from .._arguments.arrays import as_array, as_float, on_device
from .._arguments.domains import PROBABILITY
from .._arguments.dtypes import as_dtype, jax_float
from .._arguments.failures import fail_unless, with_placeholder
from .._arguments.keys import as_key
from .._arguments.shapes import widened
from .._backend.modes import standard_promotion
from .._engine.user_functions import compiled
from .._math.special import log_difference, log_of_mass
from .._types import Array, ArrayLike, Shape, ShapeLike, Sharding
from . import moments, quantiles

#: NaN is the value of a failed draw, and passes through a quantile function.
LEVEL = dataclasses.replace(PROBABILITY, holds=lambda q: ~((q < 0) | (q > 1)))


class Distribution:
    """A distribution of real numbers, with SciPy's method names. It is a pytree of its parameters.

    Frozen families such as `stats.gamma(2.0)`, all tables, and the results of `stats.truncate`,
    `stats.mixture` and `stats.order_statistic` are distributions. Parameters broadcast against one
    another and against each method's argument, and may be traced.

    To make your own, subclass this and write `cdf` with JAX. All else then has a default:

    | method | its default |
    | --- | --- |
    | `pdf`, `logpdf` | one from the other; with neither, the derivative of `cdf` |
    | `pmf`, `logpmf` | one from the other. Defining either makes the distribution discrete |
    | `cdf`, `sf`, `logcdf`, `logsf` | from whichever you define. Add `sf` for a long tail |
    | `ppf`, `isf` | bisection of the tails, with implicit gradients |
    | `sample` | the quantile of a uniform |
    | `mean`, `var`, `std` | a sum over about 1,000 quantiles |
    | `support` | the whole line |

    A subclass becomes a pytree of its attributes, of which strings and functions are static.

    >>> class Wedge(stats.Distribution):
    ...     def __init__(self, width):
    ...         self.width = width
    ...     def cdf(self, x):
    ...         return jnp.clip(x / self.width, 0, 1) ** 2
    >>> print(Wedge(4.0).ppf(0.25))
    2.0
    """

    def __new__(cls: Any, *_: Any, **__: Any) -> Any:
        _register(cls)
        return super().__new__(cls)

    @property
    def is_discrete(self) -> bool:
        """Whether it has masses, `pmf` and `logpmf`, in place of a density."""
        return self._defines("pmf", "logpmf")

    def sample(self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None) -> Array:
        """Draw from the distribution.

        Args:
            key: a PRNG key.
            shape: the shape of the draws. It is broadcast with that of the parameters.
            out_sharding: where the draws live.

        Returns:
            Floats, which are differentiable in the parameters; or, if it is discrete, its values.
        """
        shape = widened(shape, parameters=self._batch_shape())
        return compiled(_draw, out_sharding, shape, as_key(key), self, shape=shape)

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density at x."""
        self._require_kind("pdf")
        if self._defines("logpdf"):
            return jnp.exp(self.logpdf(x))
        point = as_point(x)
        return jax.jvp(self.cdf, [point], [jnp.ones_like(point)])[1]

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the logarithm of the density at x."""
        self._require_kind("logpdf")
        return log_of_mass(self.pdf(as_point(x)))

    def pmf(self, x: ArrayLike) -> Array:
        """Return P(X = x), for a discrete distribution."""
        self._require_kind("pmf")
        return jnp.exp(self.logpmf(as_point(x)))

    def logpmf(self, x: ArrayLike) -> Array:
        """Return log P(X = x), for a discrete distribution."""
        self._require_kind("logpmf")
        if not self._defines("pmf"):
            raise NotImplementedError(f"{type(self).__name__} must define pmf or logpmf.")
        return log_of_mass(self.pmf(as_point(x)))

    def cdf(self, x: ArrayLike) -> Array:
        """Return P(X <= x)."""
        return self._tail(x, own="cdf", other="sf")

    def sf(self, x: ArrayLike) -> Array:
        """Return P(X > x), which keeps its digits where the CDF is near 1."""
        return self._tail(x, own="sf", other="cdf")

    def logcdf(self, x: ArrayLike) -> Array:
        """Return log P(X <= x)."""
        return log_of_mass(self.cdf(as_point(x)))

    def logsf(self, x: ArrayLike) -> Array:
        """Return log P(X > x)."""
        return log_of_mass(self.sf(as_point(x)))

    def ppf(self, q: ArrayLike) -> Array:
        """Return the least x with P(X <= x) >= q, for q in [0, 1]."""
        return _quantile(self, *_read_level("ppf", q))

    def isf(self, q: ArrayLike) -> Array:
        """Return the least x with P(X > x) <= q, for q in [0, 1]."""
        above, below = _read_level("isf", q)
        if self._defines("ppf") and not self._defines("sf", "logsf"):
            return self.ppf(
                jnp.where(above > 0, jnp.minimum(below, 1 - np.finfo(below.dtype).epsneg), below)
            )
        return _quantile(self, below, above)

    def support(self) -> tuple[Array, Array]:
        """Return the least and the greatest possible value."""
        return jnp.asarray(-np.inf), jnp.asarray(np.inf)

    def mean(self) -> Array:
        """Return the mean. If it does not exist, it is infinite or NaN, as in SciPy."""
        return _moments(self)[0]

    def var(self) -> Array:
        """Return the variance. If it does not exist, it is infinite or NaN, as in SciPy."""
        return _moments(self)[1]

    def std(self) -> Array:
        """Return the standard deviation."""
        return jnp.sqrt(self.var())

    def median(self) -> Array:
        """Return `ppf(0.5)`."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Array, Array]:
        """Return the ends of the central interval that holds this share of the distribution."""
        tail = _read_level("interval", confidence, "confidence")[1] / 2
        return self.ppf(tail), self.isf(tail)

    # What follows is how the library's own distributions talk to one another. A subclass of ours
    # overrides one where it has a better way, and a user's need not.

    def _quantile(self, below: Array, above: Array) -> Array:
        """Return the quantile of a level that is known from both sides."""
        return quantiles.by_bisection(self, below, above)

    def _two_sided_quantile(self, below: Array, above: Array) -> Array:
        """Do as `_quantile` does, but through the subclass's own `ppf` and `isf` if it has them."""
        if not self._defines("ppf", "isf"):
            return self._quantile(below, above)
        is_low = below <= above
        lower, upper = jnp.where(is_low, below, 0.5), jnp.where(is_low, 0.5, above)
        return jnp.where(is_low, self.ppf(lower), self.isf(upper))

    def _draws_at(self, below: Array, above: Array) -> Array:
        """Return the draws for these uniforms."""
        return self._two_sided_quantile(below, above)

    def _log_density(self, x: ArrayLike) -> Array:
        return self.logpmf(x) if self.is_discrete else self.logpdf(x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """Return `logcdf` and `logsf`, also at an infinite x."""
        is_end, point = jnp.isinf(x), jnp.where(jnp.isinf(x), 1, x)
        below, above = self.logcdf(point), self.logsf(point)
        return (
            jnp.where(is_end, jnp.where(x > 0, 0, -np.inf), below),
            jnp.where(is_end, jnp.where(x > 0, -np.inf, 0), above),
        )

    def _log_mass(self, ends: Array, tails: tuple[Array, Array]) -> Array:
        """Return log P(ends[0] < X <= ends[1]), given `_log_tails(ends)`."""
        below, above = tails
        is_upper = above[0] < below[1]
        larger, smaller = (jnp.where(is_upper, above[i], below[1 - i]) for i in (0, 1))
        return log_difference(larger, smaller)

    def _batch_shape(self) -> Shape:
        """Return the shape of the parameters, broadcast together."""
        function = self.ppf if self._defines("ppf") else self.cdf
        return jax.eval_shape(function, jax.ShapeDtypeStruct((), as_dtype(None))).shape

    def _defines(self, *names: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Distribution, name) for name in names)

    def _require_kind(self, method: str) -> None:
        if self.is_discrete != method.endswith("pmf"):
            kind, right = ("discrete", "pmf") if self.is_discrete else ("continuous", "pdf")
            raise TypeError(
                f"This distribution is {kind}, and has no {method}. Use {method[:-3]}{right}."
            )

    def _tail(self, x: ArrayLike, own: str, other: str) -> Array:
        point = as_point(x)
        if self._defines(f"log{own}"):
            return jnp.exp(getattr(self, f"log{own}")(point))
        if self._defines(f"log{other}"):
            return -jnp.expm1(getattr(self, f"log{other}")(point))
        if self._defines(other):
            return 1 - jnp.asarray(getattr(self, other)(point))
        raise NotImplementedError(
            f"{type(self).__name__} must define cdf, sf, logcdf or logsf. If you have only a "
            "density, jaxsim.methods.invert_pdf makes a distribution of it."
        )


class Computed(Distribution):
    """A distribution of ours, whose public methods are compiled calls of its private ones.

    A subclass writes `is_discrete`, `_log_density`, `_log_tails` and `_batch_shape`.
    """

    def logpdf(self, x: ArrayLike) -> Array:
        self._require_kind("logpdf")
        return _call(self, "_log_density", as_point(x))

    def logpmf(self, x: ArrayLike) -> Array:
        self._require_kind("logpmf")
        return _call(self, "_log_density", as_point(x))

    def logcdf(self, x: ArrayLike) -> Array:
        return _call(self, "_log_tails", as_point(x))[0]

    def logsf(self, x: ArrayLike) -> Array:
        return _call(self, "_log_tails", as_point(x))[1]


def as_point(x: ArrayLike) -> Array:
    """Read the argument of a density or a CDF as floats."""
    return on_device(as_float("x", x))


def _read_level(owner: str, q: ArrayLike, name: str = "q") -> tuple[Array, Array]:
    """Return q and 1 - q. On the host, the second keeps the digits of a float64."""
    given = as_array(name, q)
    level = LEVEL.read(owner, name, given, jax_float(given.dtype))
    rest = 1 - level if isinstance(given, jax.Array) else as_float(name, 1.0 - given, level.dtype)
    return on_device((level, rest))


@jax.jit(static_argnums=1)
@standard_promotion()
def _call(law: Distribution, method: str, *arguments: Array) -> Any:
    return getattr(law, method)(*arguments)


@jax.jit
@standard_promotion()
def _quantile(law: Distribution, below: Array, above: Array) -> Array:
    valid = (below >= 0) & (above >= 0)
    x = law._quantile(*(with_placeholder(valid, level, 0.5) for level in (below, above)))
    return fail_unless(jnp.broadcast_to(valid, x.shape), x)


_moments = jax.jit(standard_promotion()(moments.by_quantiles))


def _draw(key: Array, law: Distribution, *, shape: Shape) -> Array:
    return law._draws_at(*uniform_and_rest(key, shape, as_dtype(None)))


@functools.cache
def _register(cls: type) -> None:
    """Make a class a pytree of its attributes, unless its author has registered it.

    This waits for the first instance, by which time any class decorator has run.
    """

    def is_static(value: Any) -> bool:
        return isinstance(value, str) or (callable(value) and not isinstance(value, Partial))

    def flatten(law: Any) -> tuple[list[Any], Any]:
        static = tuple(item for item in sorted(vars(law).items()) if is_static(item[1]))
        names = tuple(name for name in sorted(vars(law)) if not is_static(vars(law)[name]))
        return [vars(law)[name] for name in names], (names, static)

    def unflatten(structure: Any, leaves: Any) -> Any:
        law: Any = object.__new__(cls)
        vars(law).update(zip(structure[0], leaves, strict=True), **dict(structure[1]))
        return law

    with contextlib.suppress(ValueError):
        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
