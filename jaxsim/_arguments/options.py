"""Reading named options and the user's functions."""

import functools
from typing import Any, get_args, get_origin

from jax.tree_util import Partial


def as_option(name: str, value: Any, options: Any) -> Any:
    """Check that the value is among the options, which are a `Literal` type or a collection."""
    allowed = _choices(options) if get_origin(options) else tuple(options)
    if value not in allowed:
        raise ValueError(
            f"{name} must be one of {list(allowed)}, got {value!r}. Pass one of those."
        )
    return value


_choices = functools.cache(get_args)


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
