"""What all families share: their arguments, their ends, their failures and their derivatives."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import as_array, as_float, is_traced
from .._arguments.checks import require
from .._arguments.domains import FINITE, POSITIVE, PROBABILITY, Domain
from .._arguments.dtypes import as_dtype, is_kind, jax_float
from .._arguments.failures import fail_unless, with_placeholder
from .._arguments.labels import co_aligned
from .._arguments.shapes import as_shape
from .._backend.modes import standard_promotion
from .._engine.keyless import evaluate
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike, Numbers
from ._level import Level

#: NaN is the value of a failed draw, and passes through.
_LEVEL = dataclasses.replace(PROBABILITY, holds=lambda q: ~((q < 0) | (q > 1)))


class Formulas(NamedTuple):
    """A family in its standard form. A parameter named p comes with 1 - p after it."""

    name: str
    domains: dict[str, Domain]
    #: mass(x, 1 - x, upper, *parameters), for x strictly between the ends.
    mass: Callable[..., Array]
    #: quantile(level, *parameters), for a level strictly between 0 and 1.
    quantile: Callable[..., Array]
    #: ends(*parameters): where the CDF is last 0, and first 1.
    ends: Callable[..., tuple[Any, Any]]
    is_discrete: bool = False


class Family:
    """A family of laws, such as `stats.gamma`. Call it with parameters to fix them.

    The parameters are SciPy's, by position or by name, and then `loc` and, for a continuous law,
    `scale`. All broadcast, and all may be traced. A bad concrete one raises; a bad traced one
    gives NaN. Results have the widest float type among the arguments, and at least float32.

    >>> round(float(stats.gamma.sf(5.0, a=1.0, scale=5.0)), 5)
    0.36788
    """

    def __init__(self, formulas: Formulas, doc: str) -> None:
        self._formulas, self.__doc__ = formulas, doc
        self._domains = formulas.domains | {"loc": FINITE}
        self._domains |= {} if formulas.is_discrete else {"scale": POSITIVE}
        parameter, defaults = inspect.Parameter, {"loc": 0.0, "scale": 1.0}
        self.__signature__ = inspect.Signature(
            [
                parameter(
                    name,
                    parameter.POSITIONAL_OR_KEYWORD,
                    default=defaults.get(name, parameter.empty),
                )
                for name in self._domains
            ]
        )

    def cdf(self, x: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """P(X <= x)."""
        return self._mass(x, self._bound(parameters, named), upper=False)

    def sf(self, x: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """P(X > x), which keeps its digits where the CDF is near 1."""
        return self._mass(x, self._bound(parameters, named), upper=True)

    def ppf(self, q: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """The least x with P(X <= x) >= q."""
        return self._quantile(q, self._bound(parameters, named), upper=False)

    def isf(self, q: ArrayLike, *parameters: ArrayLike, **named: ArrayLike) -> Array:
        """The least x with P(X > x) <= q."""
        return self._quantile(q, self._bound(parameters, named), upper=True)

    def __call__(self, *parameters: ArrayLike, **named: ArrayLike) -> "Frozen":
        """The law with these parameters."""
        values = self._bound(parameters, named)
        self._read(0.5, values)
        return Frozen(self, tuple(x if np.isscalar(x) else as_array("", x) for x in values))

    def __repr__(self) -> str:
        return f"jaxsim.stats.{self._formulas.name}"

    def __reduce__(self) -> str:
        return self._formulas.name

    def _bound(self, parameters: Sequence[ArrayLike], named: dict[str, Any]) -> Sequence[Any]:
        try:
            bound = self.__signature__.bind(*parameters, **named)
        except TypeError as error:
            raise TypeError(f"{self}: {error}. Its parameters are {self.__signature__}.") from None
        bound.apply_defaults()
        return bound.args

    def _read(self, x: ArrayLike, values: Sequence[Any]) -> tuple[Numbers, np.dtype, dict]:
        """The argument as it was given, the type of the arithmetic, and the checked parameters."""
        names = ["x", *self._domains]
        given = dict(zip(names, co_aligned(names, [x, *values]), strict=True))
        arrays = {name: as_array(name, value) for name, value in given.items()}
        as_shape(None, **{name: array.shape for name, array in arrays.items()})
        floats = [
            jax_float(array.dtype)
            for name, array in arrays.items()
            if is_kind(array.dtype, "float")
            and not (type(given[name]) is float or getattr(array, "weak_type", False))
        ]
        dtype = max(floats, key=lambda dtype: dtype.itemsize, default=as_dtype(None))
        for name, domain in self._domains.items():
            read = domain.read(self._formulas.name, name, arrays[name], dtype)
            arrays[name] = read if is_traced(read) else arrays[name]
        return arrays.pop("x"), dtype, arrays

    def _narrowed(self, arrays: dict[str, Numbers], dtype: np.dtype) -> dict[str, Any]:
        with standard_promotion():
            return {
                name: _with_rest(x, dtype) if name == "p" else [as_float(name, x, dtype)]
                for name, x in arrays.items()
            }

    def _mass(self, x: ArrayLike, values: Sequence[Any], upper: bool) -> Array:
        x, dtype, arrays = self._read(x, values)
        loc, scale = arrays["loc"], arrays.get("scale", np.ones(()))
        if not any(isinstance(y, jax.Array) for y in (x, loc, scale)):  # Then no digit is lost.
            with np.errstate(over="ignore"):
                x = (x.astype(float) - loc) / scale
            x = np.floor(x) if self._formulas.is_discrete else x
            arrays |= {name: np.array(name == "scale") for name in {"loc", "scale"} & {*arrays}}
        return _evaluate(self, _mass, upper, _with_rest(x, dtype), self._narrowed(arrays, dtype))

    def _quantile(self, q: ArrayLike, values: Sequence[Any], upper: bool) -> Array:
        q, dtype, arrays = self._read(q, values)
        name, tiny = self._formulas.name, float(np.finfo(dtype).tiny)
        read = _LEVEL.read(name, "q", q, dtype)
        if not isinstance(q, jax.Array):
            message = f"{name}: q is {{}}, which is too small for {dtype}. Use jax_enable_x64."
            require(lambda q: ~((q > 0) & (q < tiny)), message, q)
        pair = _with_rest(read if is_traced(q) else q, dtype)
        return _evaluate(self, _quantile, upper, pair, self._narrowed(arrays, dtype))


def _with_rest(x: Numbers, dtype: np.dtype) -> list[Any]:
    """x, and 1 - x if the host knows it to more digits than the rounded x does."""
    is_finer = not isinstance(x, jax.Array) and x.dtype == np.float64 != dtype
    return [as_float("x", x, dtype), as_float("x", 1 - x, dtype) if is_finer else None]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@standard_promotion()
def _evaluate(family: Family, work: Any, upper: bool, pair: list[Any], arrays: dict) -> Array:
    formulas, valid, safe = family._formulas, ~jnp.isnan(pair[0]), []
    for name, domain in family._domains.items():
        good = domain.holds(arrays[name][0])
        value, valid = with_placeholder(good, arrays[name][0], domain.placeholder), valid & good
        safe += [value, *(1 - value if rest is None else rest for rest in arrays[name][1:])]
    safe += [jnp.ones_like(pair[0])] * formulas.is_discrete
    if formulas.is_discrete and work is _quantile:
        pair, safe[:-2] = no_gradient(
            f"Quantiles of {formulas.name}, a discrete law,", (pair, safe[:-2])
        )
    if work is _quantile:
        valid &= _LEVEL.holds(pair[0])
    x, rest = pair
    kernel = _Kernel(work, family, upper, rest is None)
    result = evaluate(kernel, [x, 1 - x if rest is None else rest, *safe], values_per_element=32)
    return fail_unless(jnp.broadcast_to(valid, result.shape), result)


@dataclasses.dataclass(frozen=True)
class _Kernel:
    work: Callable[..., Array]
    family: Family
    upper: bool
    #: Whether 1 - x has no more digits than x.
    is_raw: bool

    def __call__(self, *arrays: Array) -> Array:
        return self.work(self.family._formulas, self.upper, self.is_raw, *arrays)


def _mass(
    formulas: Formulas, upper: bool, is_raw: bool, x: Array, rest: Array, *values: Array
) -> Array:
    *parameters, loc, scale = values
    x = (x - loc) / scale
    rest = 1 - x if is_raw else rest
    x = jnp.floor(x) if formulas.is_discrete else x
    low, high = formulas.ends(*parameters)
    is_past = (x >= high) & ~((x == 1) & (rest > 0) & (not formulas.is_discrete))
    is_inside = (x > low) & ~is_past
    middle = 0 if formulas.is_discrete else 0.5
    x, rest = (jnp.where(is_inside, y, middle) for y in (x, rest))
    return jnp.where(is_inside, formulas.mass(x, rest, upper, *parameters), is_past != upper)


def _quantile(
    formulas: Formulas, upper: bool, _: bool, q: Array, rest: Array, *values: Array
) -> Array:
    *parameters, loc, scale = values
    level = Level.of(rest, q) if upper else Level.of(q, rest)
    is_inside = level.mass >= np.finfo(q.dtype).tiny
    mass = jnp.where(is_inside, level.mass, 0.5)
    if formulas.is_discrete:
        # A level within rounding of a jump has reached it, so that ppf(cdf(k)) is k.
        eps = np.finfo(q.dtype).eps
        slack = 8 * eps * mass + jnp.where((q > 0.5) & (1 - q == rest), eps / 4, 0)
        mass += jnp.where(level.is_upper, slack, -slack)
    low, high = formulas.ends(*parameters)
    x = formulas.quantile(Level(level.is_upper, mass), *parameters)
    x = jnp.where(is_inside, x, jnp.where(level.is_upper, high, low))
    return jnp.where(jnp.isinf(x), jax.lax.stop_gradient(x), x * scale + loc)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frozen:
    """A law with its parameters fixed. It is a pytree, and `compose.truncated` takes it.

    >>> stats.poisson(3.0).ppf([0.1, 0.5, 0.9]).tolist()
    [1.0, 3.0, 5.0]
    """

    _family: Family = dataclasses.field(metadata={"static": True})
    _parameters: tuple[Any, ...]

    def cdf(self, x: ArrayLike) -> Array:
        """P(X <= x)."""
        return self._family.cdf(x, *self._parameters)

    def sf(self, x: ArrayLike) -> Array:
        """P(X > x)."""
        return self._family.sf(x, *self._parameters)

    def ppf(self, q: ArrayLike) -> Array:
        """The least x with P(X <= x) >= q."""
        return self._family.ppf(q, *self._parameters)

    def isf(self, q: ArrayLike) -> Array:
        """The least x with P(X > x) <= q."""
        return self._family.isf(q, *self._parameters)

    def _between(self, below: Array, above: Array) -> Array:
        """The quantile of a level that is known from both sides, for `compose.truncated`."""
        _, _, arrays = self._family._read(below, self._parameters)
        arrays = self._family._narrowed(arrays, below.dtype)
        return _evaluate(self._family, _quantile, False, [jnp.minimum(below, 1), above], arrays)
