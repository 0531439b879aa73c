"""Calling a law on a user's behalf: reading the arguments, keeping their digits, and compiling."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import as_array, as_float, is_traced, on_device
from .._arguments.domains import PROBABILITY
from .._arguments.dtypes import is_kind, jax_float
from .._arguments.failures import fail_unless, with_placeholder
from .._arguments.keys import as_key
from .._arguments.labels import aligned
from .._arguments.shapes import widened
from .._backend import internals
from .._backend.modes import standard_promotion
from .._engine.closures import afresh
from .._engine.user_functions import compiled
from .._types import Array, ArrayLike, PyTree, Shape, ShapeLike, Sharding
from . import marking
from .law import Law, ScalarLaw
from .parts import nodes

#: NaN is the value of a failed draw, and passes through a quantile function.
LEVEL = dataclasses.replace(PROBABILITY, holds=lambda q: ~((q < 0) | (q > 1)))


def as_point(x: ArrayLike) -> Array:
    """Read the argument of a density or a CDF as floats."""
    return on_device(as_float("x", x))


def read_level(owner: str, q: ArrayLike, name: str = "q") -> tuple[Array, Array]:
    """Return q and 1 - q. On the host, the second keeps the digits of a float64."""
    given = as_array(name, q)
    level = LEVEL.read(owner, name, given, jax_float(given.dtype))
    rest = 1 - level if isinstance(given, jax.Array) else as_float(name, 1.0 - given, level.dtype)
    return on_device((level, rest))


def host_arrays_allowed() -> contextlib.AbstractContextManager[Any]:
    """A law keeps what the user typed on the host, so sending that to a device is meant."""
    if internals.guards_transfers():
        return jax.transfer_guard_host_to_device("allow")
    return contextlib.nullcontext()


def is_constant(tree: PyTree) -> bool:
    return not (any(map(is_traced, jax.tree.leaves(tree))) or _hides_tracers(tree))


def concrete(tree: PyTree) -> PyTree | None:
    """Return a tree with the values of its leaves, if all are known, as under an eager `grad`."""
    leaves, structure = jax.tree.flatten(tree)
    values = [*map(internals.concrete_value, leaves)]
    if any(x is None or is_traced(x) for x in values) or _hides_tracers(tree):
        return None
    return jax.tree.unflatten(structure, values)


def _hides_tracers(tree: PyTree) -> bool:
    """Whether a user's law closes over tracers, which its trace shows among its constants."""

    def hides(law: Any) -> bool:
        traced = jax.make_jaxpr(lambda x: law._log_density(x))(np.zeros(law._event_shape, "f"))
        return any(map(is_traced, traced.consts))

    return any(hides(law) for law in nodes(tree) if law._has_closures)


def now() -> contextlib.AbstractContextManager[Any]:
    """Compute at once in this block, even while a program is being traced."""
    return jax.core.eval_context()


@jax.jit(static_argnums=0)
@standard_promotion()
def _compiled(function: Callable[..., PyTree] | str, law: Law, *arguments: Any) -> Any:
    if isinstance(function, str):
        return getattr(law, function)(*arguments)
    return function(law, *arguments)


def call(function: Callable[..., PyTree] | str, law: Law, *arguments: Any) -> Any:
    """Return function(law, *arguments), compiled. A string names a member of the protocol."""
    with host_arrays_allowed():
        if law._compiles_itself and isinstance(function, str):
            return getattr(law, function)(*arguments)
        return afresh(_compiled, function, law._prepared(), *arguments, static=1)


def centred(law: Any, near: float = 0) -> tuple[Any, float]:
    """Return the law of X - origin and that origin, which is 0 unless it saves digits."""
    origin = min(law._origins(), key=lambda x: abs(x - near), default=0)
    shifted = law._shifted(-origin) if origin and not law._compiles_itself else None
    return (law, 0) if shifted is None else (shifted, origin)


def moved(x: Array, origin: float) -> Array:
    """Add the origin of a centred law back to its results."""
    if not origin:
        return x
    with standard_promotion(), host_arrays_allowed():
        return x + origin


@jax.jit
@standard_promotion()
def _onto_simplex(x: Array) -> Array:
    """Widen a point of few digits, and make its sum 1 if it misses that only by its rounding.

    A component that has underflowed is put at half the least float.
    """
    info = jnp.finfo(x.dtype)
    least = max(float(info.smallest_subnormal) / 2, float(np.finfo(np.float32).tiny))
    wide = jnp.where(x == 0, least, x.astype(np.float32))
    total = wide.sum(axis=-1, keepdims=True)
    return wide / jnp.where(abs(total - 1) <= 2 * float(info.eps), total, 1)


def at_points(member: str, law: Law, x: ArrayLike) -> Any:
    """Call a density or a tail. Points on the host, and integers, keep their digits."""
    if getattr(x, "ndim", 0) == len(law._batch_shape if law._labels else ()):
        x = aligned("x", x, law._labels)
    if law._compiles_itself:
        return marking.of_function(law, member, x, call(member, law, x))
    x = as_array("x", x)
    if not law._fills_space and is_kind(x.dtype, "float") and x.dtype.itemsize < 4:
        return marking.of_function(law, member, x, call(member, law, _onto_simplex(x)))
    if not isinstance(x, jax.Array):
        finite = x[np.isfinite(x)]
        law, origin = centred(law, finite.mean() if finite.size else 0)
        x = x - origin if origin else x
    elif is_kind(x.dtype, "signed") and law.is_discrete:
        law, origin = centred(law)
        with standard_promotion():
            x = x - origin if origin else x
    return marking.of_function(law, member, x, call(member, law, as_point(x)))


def checked_quantile(
    law: ScalarLaw, below: Array, above: Array, find: Callable[..., Array] | None = None
) -> Array:
    """Return the quantile, or the failure value for a bad traced level."""
    valid = (below >= 0) & (above >= 0)
    x = (find or law._quantile)(*(with_placeholder(valid, level, 0.5) for level in (below, above)))
    return fail_unless(jnp.broadcast_to(valid, x.shape), x)


def _drawn(key: Array, law: Law, *, member: Any, shape: Shape, sharding: Sharding) -> PyTree:
    function = getattr(type(law), member) if isinstance(member, str) else member
    return function(law, key, shape, sharding)


def draw(member: Any, law: Law, key: Array, shape: ShapeLike, sharding: Sharding) -> Any:
    """Call a member that draws, and that may give the log density too."""
    shape = widened(shape, parameters=law._batch_shape)
    return marking.of_draws(law, key, lambda: _draw(member, law, key, shape, sharding))


def _draw(member: Any, law: Law, key: Array, shape: Shape, sharding: Sharding) -> Any:
    """Counts far from 0 come from the law shifted to near 0, and are moved back as integers."""
    if law._compiles_itself:
        return getattr(law, member)(key, shape, sharding)
    law, origin = centred(law) if law.is_discrete else (law, 0)
    with host_arrays_allowed():
        options = {"member": member, "shape": shape, "sharding": sharding}
        results = compiled(_drawn, sharding, shape, as_key(key), law._prepared(), **options)
    if isinstance(results, tuple):
        return moved(results[0], origin), results[1]
    return moved(results, origin)
