"""Running a family's kernel: checking the parameters, packing them, and failing the bad ones."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.domains import FINITE, POSITIVE, PROBABILITY
from ..._arguments.failures import fail_unless
from ..._arguments.parameters import Parameters
from ..._backend.modes import standard_promotion
from ..._engine import keyless
from ..._math.gradients import no_gradient
from ..._types import Array, Numbers, PyTree
from . import kernels
from .formulas import Formulas
from .kernels import Form, Values
from .kinds import Real, count_of

PLACING = {"loc": Real(FINITE), "scale": Real(POSITIVE)}


class Operation(NamedTuple):
    """A kernel, with what the engine must know of it."""

    kernel: Callable[..., PyTree]
    #: How many arrays it returns.
    results: int = 1
    #: Whether it runs the family's tails or its quantile, which may have loops.
    may_loop: bool = False
    #: Whether its argument is a probability level, and not a point.
    takes_level: bool = False


DENSITY = Operation(kernels.density)
TAILS = Operation(kernels.tails, results=2, may_loop=True)
QUANTILE = Operation(kernels.quantile, may_loop=True, takes_level=True)
MOMENTS = Operation(kernels.moments, results=2)
SUPPORT = Operation(kernels.support, results=2)
MODE = Operation(kernels.mode)
CORNER = Operation(kernels.corner)
ENTROPY = Operation(kernels.entropy)
DIVERGENCE = Operation(kernels.divergence)


def kinds_of(formulas: Formulas, keyword: str | None) -> dict[str, Real]:
    """Return the kinds by name, with an alternative keyword in the place that it takes."""
    replaced, kind = formulas.alternatives[keyword] if keyword else (None, None)
    pairs = ((keyword, kind) if x == replaced else (x, y) for x, y in formulas.parameters.items())
    placing = {"loc": PLACING["loc"]} if formulas.is_discrete else PLACING
    return dict(pairs) | placing  # type: ignore[return-value]


@functools.cache
def declared(formulas: Formulas, keyword: str | None, names: tuple[str, ...]) -> Parameters:
    """Return the checks for the parameters of these names."""
    kinds = kinds_of(formulas, keyword)
    return Parameters(formulas.name, {x: kinds[x].domain for x in names}, formulas.relations)


class Given(NamedTuple):
    """The parameters of one distribution."""

    keyword: str | None
    arrays: dict[str, Numbers]
    #: 1 - p, if that was taken on the host before p was rounded.
    complement: Numbers | None


class _Layout(NamedTuple):
    """How the parameters of one distribution were given."""

    keyword: str | None
    names: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class _Bound:
    """A kernel with its static arguments. Unlike a closure, it compares equal from call to call."""

    kernel: Callable[..., PyTree]
    form: Form
    tree: Any

    def __call__(self, *arrays: Array) -> PyTree:
        return self.kernel(self.form, *self.tree.unflatten(arrays))

    def __repr__(self) -> str:
        return f"{self.form.formulas.name}.{self.kernel.__name__}"


def run(
    operation: Operation,
    formulas: Formulas,
    dtype: np.dtype,
    pair: Sequence[Numbers],
    *given: Given,
    **options: bool,
) -> Any:
    """Run an operation for one distribution or two.

    The second of the pair is None if it follows from the first.
    """
    layouts, checked = [], []
    for keyword, arrays, complement in given:
        layouts.append(_Layout(keyword, tuple(arrays)))
        with standard_promotion():
            values = declared(formulas, *layouts[-1]).read([*arrays.values()], dtype)
        kinds = kinds_of(formulas, keyword)
        digits = {name: kinds[name].digits(x, dtype) for name, x in arrays.items()}
        digits |= {} if complement is None else {"p": jnp.asarray(complement, dtype)}
        checked.append((values, [*digits.values()]))
    form = Form(formulas, (), **options)
    return _compiled(operation, form, tuple(layouts), dtype, pair, checked)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
@standard_promotion()
def _compiled(
    operation: Operation,
    form: Form,
    layouts: Sequence[_Layout],
    dtype: np.dtype,
    pair: Any,
    checked: Sequence[Any],
) -> PyTree:
    formulas, packed = form.formulas, []
    valid: Numbers = True
    for layout, (given, digits) in zip(layouts, checked, strict=True):
        kinds = kinds_of(formulas, layout.keyword)
        checks = declared(formulas, *layout)
        given = checks.read(given, dtype, tracers=True)
        is_good, guarded = checks.guard(given)
        # Placeholders end a loop. Without one they would only keep XLA from simplifying.
        values = guarded if formulas.has_loops else given
        valid &= is_good
        arrays = {
            name: kinds[name].arrays(x, None if y is None else jnp.where(is_good, y, 0.5), dtype)
            for name, x, y in zip(layout.names, values, digits, strict=True)
        }
        loc, scale = (arrays.pop(name, [None])[0] for name in PLACING)
        form = form._replace(kinds=(*form.kinds, *(kinds[name] for name in arrays)))
        packed.append(Values(tuple(arrays.values()), loc, scale))
    if not pair:
        pair = [jnp.zeros((), dtype)]
    elif operation.takes_level:
        pair = [pair[0], 1 - pair[0] if pair[1] is None else pair[1]]
        valid &= PROBABILITY.holds(pair[0])
    else:
        if pair[1] is None and formulas.is_discrete:
            pair = count_of(lax.stop_gradient(pair[0]), dtype)
        pair = [pair[0], lax.stop_gradient(1 - pair[0]) if pair[1] is None else pair[1]]
        valid &= ~jnp.isnan(pair[0])
    if formulas.is_discrete and operation.takes_level:
        what = f"Quantiles of {formulas.name}, a discrete law,"
        pair, own = no_gradient(what, (pair, packed[0].own))
        packed[0] = packed[0]._replace(own=own)
    leaves, tree = jax.tree.flatten((pair, *packed))
    results = keyless.evaluate(
        _Bound(operation.kernel, form, tree),
        leaves,
        has_loops=formulas.has_loops and operation.may_loop,
        results=operation.results,
    )
    return jax.tree.map(lambda x: fail_unless(jnp.broadcast_to(valid, x.shape), x), results)
