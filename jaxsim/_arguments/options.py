"""Reading named options and the user's functions."""

from collections.abc import Collection
from typing import Any

from jax.tree_util import Partial


def as_option(name: str, value: Any, options: Collection[Any]) -> Any:
    if value not in (*options,):
        raise ValueError(
            f"{name} must be one of {list(options)}, got {value!r}. Pass one of those."
        )
    return value


def as_function(name: str, value: Any) -> Partial:
    """The user's function as a pytree, so that a sampler compiles once for each function."""
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}. Pass a function.")
    if isinstance(value, Partial):
        return value
    try:
        hash(value)
    except TypeError:
        return Partial(lambda *args, **kwargs: value(*args, **kwargs))
    return Partial(value)
