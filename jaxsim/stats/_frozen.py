"""A family with its parameters fixed: reading its arguments, and running its kernels."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import as_array, as_float, shape_of
from .._arguments.checks import require
from .._arguments.domains import FINITE, POSITIVE, PROBABILITY, Conversion
from .._arguments.dtypes import as_dtype, is_kind, jax_float
from .._arguments.failures import fail_unless, flag_nans, flagged
from .._arguments.labels import co_aligned
from .._arguments.shapes import as_shape, widened
from .._backend.modes import standard_promotion
from .._distribution.base import LEVEL
from .._engine.count import ExactCount
from .._engine.keyless import evaluate
from .._math.exact import two_sum
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike, Numbers, PyTree, Shape, ShapeLike, Sharding
from . import Distribution
from . import _kernels as kernels
from ._formulas import Formulas
from ._kernels import Options

if TYPE_CHECKING:
    from ._family import Family


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Frozen(Distribution):
    """A family with its parameters fixed, such as `stats.gamma(2.0)`. See `Distribution`.

    Results have the widest float type among the arguments, and at least float32. Draws of a
    discrete family are integers, unless `loc` is a float.

    >>> stats.poisson(3.0).ppf([0.1, 0.5, 0.9]).tolist()
    [1.0, 3.0, 5.0]
    """

    _family: "Family" = dataclasses.field(metadata={"static": True})
    #: As the user gave them, so that Python and NumPy numbers keep their float64 digits.
    _parameters: tuple[Any, ...]

    @property
    def is_discrete(self) -> bool:
        return self._family._formulas.is_discrete

    def sample(self, key: Array, shape: ShapeLike = (), *, out_sharding: Sharding = None) -> Array:
        formulas = self._family._formulas
        shape = widened(shape, parameters=self._batch_shape())
        own, placing = (
            self._parameters[: len(formulas.domains)],
            self._parameters[len(formulas.domains) :],
        )
        x = formulas.sample(key, *own, shape=shape, out_sharding=out_sharding)
        if all(type(y) in (int, float) and y == plain for plain, y in enumerate(placing)):
            return x
        return _placed(
            self._family, x, *(y if np.isscalar(y) else as_array("loc", y) for y in placing)
        )

    def pdf(self, x: ArrayLike) -> Array:
        self._require_kind("pdf")
        return self._at_point(kernels.density, x)

    def logpdf(self, x: ArrayLike) -> Array:
        self._require_kind("logpdf")
        return self._at_point(kernels.density, x, log=True)

    def pmf(self, x: ArrayLike) -> Array:
        self._require_kind("pmf")
        return self._at_point(kernels.density, x)

    def logpmf(self, x: ArrayLike) -> Array:
        self._require_kind("logpmf")
        return self._at_point(kernels.density, x, log=True)

    def cdf(self, x: ArrayLike) -> Array:
        return self._at_point(kernels.tails, x)

    def sf(self, x: ArrayLike) -> Array:
        return self._at_point(kernels.tails, x, upper=True)

    def logcdf(self, x: ArrayLike) -> Array:
        return self._log_tails(x)[0]

    def logsf(self, x: ArrayLike) -> Array:
        return self._log_tails(x)[1]

    def ppf(self, q: ArrayLike) -> Array:
        return self._at_level(q, upper=False)

    def isf(self, q: ArrayLike) -> Array:
        return self._at_level(q, upper=True)

    def support(self) -> tuple[Array, Array]:
        return self._summary(kernels.support)

    def mean(self) -> Array:
        return self._summary(kernels.moments)[0]

    def var(self) -> Array:
        return self._summary(kernels.moments)[1]

    def __repr__(self) -> str:
        pairs = zip(self._family._declared.domains, self._parameters, strict=True)
        return f"{self._family!r}({', '.join(f'{name}={value!r}' for name, value in pairs)})"

    def _batch_shape(self) -> Shape:
        pairs = zip(self._family._declared.domains, self._parameters, strict=True)
        return as_shape(None, **{name: shape_of(name, x) for name, x in pairs})

    def _log_tails(self, x: ArrayLike) -> tuple[Array, Array]:
        return self._at_point(kernels.tails, x, log=True)

    def _two_sided_quantile(self, below: Array, above: Array) -> Array:
        pair = [jnp.minimum(below, 1), above]
        return self._run(kernels.quantile, Options(), pair, *self._read(below)[1:])

    def _read(self, x: ArrayLike) -> tuple[Numbers, np.dtype, dict[str, Numbers]]:
        """Return the argument, the float type of the arithmetic, and the parameters by name."""
        names = ["x", *self._family._declared.domains]
        given = dict(zip(names, co_aligned(names, [x, *self._parameters]), strict=True))
        arrays = {name: as_array(name, value) for name, value in given.items()}
        as_shape(None, **{name: array.shape for name, array in arrays.items()})
        floats = [
            jax_float(array.dtype)
            for name, array in arrays.items()
            if is_kind(array.dtype, "float")
            and not (type(given[name]) is float or getattr(array, "weak_type", False))
        ]
        dtype = max(floats, key=lambda dtype: dtype.itemsize, default=as_dtype(None))
        return arrays.pop("x"), dtype, arrays

    def _check(self) -> None:
        """Raise if a concrete parameter is bad."""
        _, dtype, arrays = self._read(0.0)
        self._family._declared.read([*arrays.values()], dtype)

    def _run(
        self,
        kernel: Any,
        options: Options,
        pair: list[Any],
        dtype: np.dtype,
        arrays: dict[str, Any],
    ) -> Any:
        with standard_promotion():
            values = self._family._declared.read([*arrays.values()], dtype, tracers=True)
        complement = _host_complement(arrays["p"], dtype) if "p" in arrays else None
        return _evaluate(self._family, kernel, options, dtype, pair, values, complement)

    def _summary(self, kernel: Any) -> Any:
        return self._run(kernel, Options(), [], *self._read(0.0)[1:])

    def _at_point(self, kernel: Any, x: ArrayLike, log: bool = False, upper: bool = False) -> Any:
        x, dtype, arrays = self._read(x)
        loc, scale = arrays["loc"], arrays.get("scale", 1)
        # If all three are on the host, standardising there loses no digit.
        is_standard = not any(isinstance(y, jax.Array) for y in (x, loc, scale))
        with np.errstate(all="ignore"):
            x = (x.astype(float) - loc) / scale if is_standard else x
            if not self.is_discrete:
                pair = [as_float("x", x, dtype), _host_complement(x, dtype)]
            elif isinstance(x, jax.Array):
                pair = [x, None]
            else:
                high = as_float("x", x, dtype)
                pair = [high, as_float("x", np.where(np.isfinite(high), x - high, 0), dtype)]
        return self._run(kernel, Options(log, upper, is_standard), pair, dtype, arrays)

    def _at_level(self, q: ArrayLike, upper: bool) -> Array:
        q, dtype, arrays = self._read(q)
        name, tiny = self._family._formulas.name, float(np.finfo(dtype).tiny)
        level = LEVEL.read(name, "q", q, dtype)
        if not isinstance(q, jax.Array):
            message = f"{name}: q is {{}}, which is too small for {dtype}. Use jax_enable_x64."
            require(lambda q: ~((q > 0) & (q < tiny)), message, q)
        pair = [level, _host_complement(q, dtype)]
        return self._run(kernels.quantile, Options(upper=upper), pair, dtype, arrays)


def _host_complement(x: Numbers, dtype: np.dtype) -> Numbers | None:
    """Return 1 - x if the host knows it to more digits than the rounded x does."""
    is_finer = not isinstance(x, jax.Array) and x.dtype == np.float64 != dtype
    return as_float("x", 1 - x, dtype) if is_finer else None


def _whole_pair(n: Array, dtype: np.dtype) -> list[Array]:
    """Return the nearest float to a number, and what that rounding has lost."""
    if not is_kind(n.dtype, "integer") or n.dtype.itemsize < 4:
        return [n.astype(dtype), jnp.zeros((), dtype)]
    sign = jnp.where(n < 0, -1, 1).astype(dtype)
    return [sign * part for part in two_sum(*ExactCount.of(abs(n), dtype))]


@dataclasses.dataclass(frozen=True)
class _Bound:
    """A kernel with its static arguments. Unlike a closure, it compares equal from call to call."""

    kernel: Callable[..., PyTree]
    formulas: Formulas
    options: Options

    def __call__(self, *arrays: Array) -> PyTree:
        return self.kernel(self.formulas, self.options, *arrays)

    def __repr__(self) -> str:
        return f"{self.formulas.name}.{self.kernel.__name__}"


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
@standard_promotion()
def _evaluate(
    family: "Family",
    kernel: Any,
    options: Options,
    dtype: np.dtype,
    pair: list[Any],
    values: Sequence[Array],
    complement: Array | None,
) -> PyTree:
    formulas, arrays = family._formulas, []
    valid, values = family._declared.guard(values)
    for (name, domain), value in zip(family._declared.domains.items(), values, strict=True):
        is_whole = domain.conversion is Conversion.WHOLE
        arrays += _whole_pair(lax.stop_gradient(value), dtype) if is_whole else [value]
        if name == "p":
            arrays.append(1 - value if complement is None else jnp.where(valid, complement, 0.5))
    arrays += [jnp.ones((), dtype)] * formulas.is_discrete
    is_quantile = kernel is kernels.quantile
    if pair and pair[1] is None:
        is_count = formulas.is_discrete and not is_quantile
        pair = _whole_pair(pair[0], dtype) if is_count else [pair[0], 1 - pair[0]]
    if pair:
        valid &= PROBABILITY.holds(pair[0]) if is_quantile else ~jnp.isnan(pair[0])
    if formulas.is_discrete and is_quantile:
        what = f"Quantiles of {formulas.name}, a discrete law,"
        pair, arrays[:-2] = no_gradient(what, (pair, arrays[:-2]))
    results = evaluate(
        _Bound(kernel, formulas, options),
        [*pair, *arrays],
        has_loops=formulas.has_loops and kernel in (kernels.tails, kernels.quantile),
        results=1 if pair and not (kernel is kernels.tails and options.log) else 2,
    )
    return jax.tree.map(lambda x: fail_unless(jnp.broadcast_to(valid, x.shape), x), results)


@functools.partial(jax.jit, static_argnums=0)
@standard_promotion()
def _placed(family: "Family", x: Array, loc: Array, scale: Array | None = None) -> Array:
    """Apply loc and scale to standard draws."""
    name = family._formulas.name
    valid = FINITE.holds(FINITE.read(name, "loc", loc, as_dtype(None)))
    if scale is not None:
        valid &= POSITIVE.holds(POSITIVE.read(name, "scale", scale, x.dtype))
        return flag_nans(fail_unless(lax.broadcast_to_rank(valid, x.ndim), loc + scale * x))
    valid = valid & ((x != -1) | (name == "randint"))
    return flagged(fail_unless(valid, x + loc), ~valid)
