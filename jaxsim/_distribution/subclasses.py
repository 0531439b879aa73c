"""Making a user's subclass of `Distribution` a pytree of the arrays that it holds."""

import contextlib
import dataclasses
import functools
import inspect
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

#: JAX may rebuild an object from stand-ins for its leaves, such as the axes of a `vmap`. It then
#: keeps them under this attribute, so that it flattens again as it was built.
_AS_BUILT = "_jaxsim_as_built"


@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    """A value that is not traced. One that has no hash is compared by its identity."""

    value: Any

    @functools.cached_property
    def _key(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key == other._key


def _is_array(x: Any) -> bool:
    """Python's integers and flags are left out, since code branches on them and counts by them."""
    if isinstance(x, np.ndarray):
        return x.dtype.kind not in "OUS"
    is_fraction = isinstance(x, numbers.Complex) and not isinstance(x, numbers.Rational)
    return is_fraction or isinstance(x, jax.Array | jax.core.Tracer)


def _opened(x: Any) -> Any:
    """A method of a module holds that module's arrays, which must not be taken for constants."""
    if inspect.ismethod(x) and not jax.tree_util.all_leaves([x.__self__]):
        return x if hasattr(x.__self__, "logcdf") else Partial(x.__func__, x.__self__)
    return x


def _flatten(law: Any) -> tuple[Sequence[Any], Any]:
    if _AS_BUILT in vars(law):
        return vars(law)[_AS_BUILT]
    leaves, tree = jax.tree.flatten({name: _opened(x) for name, x in vars(law).items()})
    static = tuple(None if _is_array(x) else _Static(x) for x in leaves)
    return [*filter(_is_array, leaves)], (tree, static)


def _unflatten(cls: type, structure: Any, arrays: Sequence[Any]) -> Any:
    tree, static = structure
    given = iter(arrays)
    law: Any = object.__new__(cls)
    vars(law).update(tree.unflatten([next(given) if x is None else x.value for x in static]))
    if not all(map(_is_array, arrays)):
        vars(law)[_AS_BUILT] = arrays, structure
    return law


@functools.cache
def register(cls: type) -> None:
    """Register a class, unless its author has done so.

    This waits for the first instance, by which time any class decorator has run.
    """
    with contextlib.suppress(ValueError):
        jax.tree_util.register_pytree_node(cls, _flatten, functools.partial(_unflatten, cls))
