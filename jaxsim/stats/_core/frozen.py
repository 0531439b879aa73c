"""A family with its parameters fixed."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.arrays import as_array, as_float, is_traced, on_host, within_reach
from ..._arguments.checks import require
from ..._arguments.domains import FINITE, POSITIVE
from ..._arguments.dtypes import as_dtype, is_kind, jax_float
from ..._arguments.failures import cast_or_fail, fail_unless, flag_nans, flagged
from ..._arguments.labels import co_aligned, labels_of
from ..._arguments.shapes import as_shape
from ..._backend.modes import standard_promotion
from ..._distribution import calls, quadrature
from ..._distribution.base import no_mode
from ..._distribution.computed import Computed
from ..._distribution.law import Law, ScalarLaw, no_edges
from ..._distribution.parts import STATIC, registered, with_labels
from ..._types import Array, ArrayLike, Numbers, Shape, Sharding
from . import evaluate
from .formulas import Formulas
from .kinds import host_complement
from .vectors import is_known_equal

if TYPE_CHECKING:
    from .family import Family

#: The formulas behind each public family.
FORMULAS: dict["Family", Formulas] = {}
#: A location counts as far from 0 if a float32 there has lost this factor of the scale's digits.
_FAR = 64
#: Rounding a probability above this takes digits from its complement.
_NEARLY_SURE = 0.9


@registered
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Frozen(Computed, ScalarLaw):
    """A family with its parameters fixed, such as `stats.gamma(2.0)`. See `Distribution`.

    Its leaves are the parameters that were given. Results have the widest float type among the
    arguments, and at least float32. Draws of a discrete family are integers, unless `loc` is a
    float.

    >>> stats.poisson(3.0).ppf([0.1, 0.5, 0.9]).tolist()
    [1.0, 3.0, 5.0]
    """

    _family: "Family" = dataclasses.field(metadata=STATIC)
    #: As the user gave them, so that Python and NumPy numbers keep their float64 digits. A `loc` or
    #: a `scale` that was left out is None.
    _parameters: tuple[Any, ...]
    #: The keyword that was given in place of a parameter, if any.
    _keyword: str | None = dataclasses.field(default=None, metadata=STATIC)
    #: 1 - p. It is set for the length of one call of a combinator, which rounds p as it compiles.
    _complement: Numbers | None = None
    _compiles_itself = True

    @property
    def is_discrete(self) -> bool:
        return self._formulas.is_discrete

    def ppf(self, q: ArrayLike) -> Array:
        return self._at_given_level(q, is_upper=False)

    def isf(self, q: ArrayLike) -> Array:
        return self._at_given_level(q, is_upper=True)

    def mode(self) -> Array:
        if not self._formulas.mode:
            raise no_mode(self._name)
        with calls.host_arrays_allowed():
            x = self._summary(evaluate.MODE)
        return cast_or_fail(lax.stop_gradient(x), self._dtype) if self.is_discrete else x

    def _prepared(self) -> "Frozen":
        p = self._given.get("p")
        if p is None or isinstance(p, jax.Array) or not np.any(np.asarray(p) > _NEARLY_SURE):
            return self
        return dataclasses.replace(self, _complement=1 - np.asarray(p, float))

    @property
    def _formulas(self) -> Formulas:
        return FORMULAS[self._family]

    @property
    def _has_pole(self) -> bool:  # type: ignore[override]
        return self._formulas.has_pole

    @property
    def _name(self) -> str:  # type: ignore[override]
        return f"stats.{self._formulas.name}"

    @property
    def _given(self) -> dict[str, Any]:
        pairs = zip(evaluate.kinds_of(self._formulas, self._keyword), self._parameters, strict=True)
        return {name: x for name, x in pairs if x is not None}

    def _named(self) -> dict[str, Any]:
        defaults = {"loc": 0} if self.is_discrete else {"loc": 0.0, "scale": 1.0}
        own = {name: x for name, x in self._given.items() if name not in defaults}
        return own | {name: self._given.get(name, x) for name, x in defaults.items()}

    @property
    def _batch_shape(self) -> Shape:
        return as_shape(None, **{name: np.shape(x) for name, x in self._given.items()})

    @property
    def _dtype(self) -> np.dtype:
        placing = [x for name, x in self._given.items() if name in evaluate.PLACING]
        with standard_promotion():
            return jnp.result_type(
                jax.dtypes.canonicalize_dtype(int if self.is_discrete else float), *placing
            )

    def _standard(self, function: Any, key: Array, shape: Shape, sharding: Sharding) -> Any:
        own = self._parameters[: len(self._formulas.parameters)]
        return function(key, *own, shape=shape, out_sharding=sharding)

    def _placed(self, x: Array) -> Array:
        loc, scale = (self._given.get(name) for name in evaluate.PLACING)
        return x if loc is None and scale is None else _placed(self._formulas, x, loc, scale)

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        sampler = getattr(
            self._formulas, f"sample_by_{self._keyword}" if self._keyword else "sample"
        )
        return self._placed(self._standard(sampler, key, shape, sharding))

    def _draw_and_log_density(
        self, key: Array, shape: Shape, sharding: Sharding = None
    ) -> tuple[Array, Array]:
        """The density is taken at the standard draw, which loc and scale have not yet rounded."""
        if self._formulas.sample_and_log_density:
            x, log = self._standard(self._formulas.sample_and_log_density, key, shape, sharding)
        else:
            own = self._parameters[: len(self._formulas.parameters)]
            blanks = (None,) * (len(self._parameters) - len(own))
            standard = dataclasses.replace(self, _parameters=own + blanks)
            x = standard._draw(key, shape, sharding)
            log = standard._log_density(x)
        placed = self._placed(x)
        return placed, _rescaled(log, placed, self._given.get("scale"))

    def _density(self, x: Numbers) -> Array:
        return self._at_point(evaluate.DENSITY, x, log=False)

    def _log_density(self, x: Numbers) -> Array:
        return self._at_point(evaluate.DENSITY, x, log=True)

    def _tails(self, x: Numbers) -> tuple[Array, Array]:
        return self._at_point(evaluate.TAILS, x, log=False)

    def _log_tails(self, x: Numbers) -> tuple[Array, Array]:
        return self._at_point(evaluate.TAILS, x, log=True)

    def _quantile(self, below: Array, above: Array) -> Array:
        pair = [jnp.minimum(below, 1), above]
        return self._run(evaluate.QUANTILE, pair, *self._read(below)[1:])

    def _bounds(self) -> tuple[Array, Array]:
        return self._summary(evaluate.SUPPORT)

    def _edges(self) -> tuple[Array, Array]:
        has_ends = np.isfinite(self._formulas.bounds).any() or self._formulas.has_scaled_end
        return super()._edges() if has_ends else no_edges(self)

    def _moments(self) -> tuple[Array, Array]:
        return self._summary(evaluate.MOMENTS)

    def _entropy(self) -> Array:
        if self._formulas.entropy:
            return self._summary(evaluate.ENTROPY)
        loc = self._given.get("loc")
        return calls.call(quadrature.entropy, self if loc is None else self._with_loc(0 * loc))

    def _landmarks(self) -> Array:
        if not self._formulas.corner:
            return super()._landmarks()
        return self._summary(evaluate.CORNER)[None]

    def _divergence(self, other: Law) -> Array | None:
        formulas = self._formulas
        if not (isinstance(other, Frozen) and other._formulas is formulas and formulas.divergence):
            return None
        mine, theirs = self._named(), other._named()
        if not all(is_known_equal(mine[name], theirs[name]) for name in formulas.divergence_shares):
            return None
        _, own_dtype, own = self._read(0.0)
        _, dtype, arrays = other._read(0.0)
        dtype = max(own_dtype, dtype, key=lambda dtype: dtype.itemsize)
        given = (
            evaluate.Given(x._keyword, y, x._complement) for x, y in ((self, own), (other, arrays))
        )
        return evaluate.run(evaluate.DIVERGENCE, formulas, dtype, [], *given)

    def _origins(self) -> list[float]:
        loc, scale = self._given.get("loc"), self._given.get("scale", 1)
        if loc is None or is_traced(loc) or is_traced(scale):
            return []
        loc, scale = within_reach(loc), within_reach(scale)
        with standard_promotion(), calls.host_arrays_allowed():
            is_far = abs(loc) > (1 << 23 if self.is_discrete else _FAR * scale)
        if not on_host(is_far.any()):
            return []
        return np.unique(np.broadcast_to(on_host(loc), is_far.shape)[on_host(is_far)]).tolist()

    def _shifted(self, by: float) -> "Frozen | None":
        loc = self._given.get("loc", 0)
        if is_traced(loc):
            return None
        loc = on_host(loc)
        return self._with_loc(loc.astype(float if loc.dtype.kind == "f" else int) + by)

    def _with_loc(self, loc: Numbers) -> "Frozen":
        count = len(self._formulas.parameters)
        parameters = (*self._parameters[:count], loc, *self._parameters[count + 1 :])
        return dataclasses.replace(self, _parameters=parameters)

    def _read(self, x: ArrayLike) -> tuple[Numbers, np.dtype, dict[str, Numbers]]:
        """Return the argument, the float type of the arithmetic, and the parameters by name."""
        given = {"x": x, **self._given}
        given = dict(zip(given, co_aligned(given, [*given.values()]), strict=True))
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

    def _run(
        self,
        operation: evaluate.Operation,
        pair: Any,
        dtype: np.dtype,
        arrays: Any,
        **options: bool,
    ) -> Any:
        given = evaluate.Given(self._keyword, arrays, self._complement)
        return evaluate.run(operation, self._formulas, dtype, pair, given, **options)

    def _summary(self, operation: evaluate.Operation) -> Any:
        return self._run(operation, [], *self._read(0.0)[1:])

    def _at_point(self, operation: evaluate.Operation, x: ArrayLike, log: bool) -> Any:
        x, dtype, arrays = self._read(x)
        loc, scale = arrays.get("loc", 0), arrays.get("scale", 1)
        # If all three are on the host, standardising there loses no digit.
        is_standard = not any(isinstance(y, jax.Array) for y in (x, loc, scale))
        with np.errstate(all="ignore"):
            x = (x.astype(float) - loc) / scale if is_standard else x
            if not self.is_discrete:
                pair = [as_float("x", x, dtype), host_complement(x, dtype)]
            elif isinstance(x, jax.Array):
                pair = [x, None]
            else:
                high = as_float("x", x, dtype)
                pair = [high, as_float("x", np.where(np.isfinite(high), x - high, 0), dtype)]
        return self._run(operation, pair, dtype, arrays, log=log, is_standard=is_standard)

    def _at_given_level(self, q: ArrayLike, is_upper: bool) -> Array:
        q, dtype, arrays = self._read(q)
        name, tiny = self._formulas.name, float(np.finfo(dtype).tiny)
        level = calls.LEVEL.read(name, "q", q, dtype)
        if not isinstance(q, jax.Array):
            message = f"{name}: q is {{}}, which is too small for {dtype}. Use jax_enable_x64."
            require(lambda q: ~((q > 0) & (q < tiny)), message, q)
        pair = [level, host_complement(q, dtype)]
        with calls.host_arrays_allowed():
            if self._formulas.has_loops and not (self.is_discrete or is_traced(level)):
                # Such a quantile is slow to compile, so ppf and isf share one program.
                rest = 1 - level if pair[1] is None else pair[1]
                pair, is_upper = [rest, level] if is_upper else [level, rest], False
            return self._run(evaluate.QUANTILE, pair, dtype, arrays, upper=is_upper)


def frozen(family: "Family", parameters: tuple[Any, ...], keyword: str | None) -> Frozen:
    """Return the distribution that a user asks for. A bad concrete parameter raises."""
    kinds = evaluate.kinds_of(FORMULAS[family], keyword)
    labels = next(filter(None, map(labels_of, parameters)), None)

    def stored(name: str, x: Any) -> Any:
        x = x if x is None or np.isscalar(x) else as_array(name, x)
        # The type of a count's loc decides that of its draws.
        return x if name == "loc" and FORMULAS[family].is_discrete else kinds[name].stored(x)

    law = Frozen(family, tuple(map(stored, kinds, co_aligned(kinds, parameters))), keyword)
    _, dtype, arrays = law._read(0.0)
    evaluate.declared(law._formulas, keyword, tuple(arrays)).read([*arrays.values()], dtype)
    return with_labels(law, labels)


@functools.partial(jax.jit, static_argnums=0)
@standard_promotion()
def _placed(formulas: Formulas, x: Array, loc: Array | None, scale: Array | None) -> Array:
    """Apply loc and scale to standard draws."""
    name = formulas.name
    valid: Numbers = loc is None or FINITE.holds(FINITE.read(name, "loc", loc, as_dtype(None)))
    if formulas.is_discrete:
        valid &= (x != -1) | (formulas.bounds[0] < 0)
        return flagged(fail_unless(valid, x if loc is None else x + loc), ~valid)
    if scale is not None:
        valid &= POSITIVE.holds(POSITIVE.read(name, "scale", scale, x.dtype))
        x = scale * x
    return flag_nans(
        fail_unless(lax.broadcast_to_rank(valid, x.ndim), x if loc is None else loc + x)
    )


@jax.jit
@standard_promotion()
def _rescaled(log: Array, placed: Array, scale: Array | None) -> Array:
    """Return the log density of placed draws, which fails where they do."""
    log = log if scale is None else log - jnp.log(scale)
    return fail_unless(placed == placed, log)
