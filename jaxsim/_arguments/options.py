"""Reading named options and the user's functions."""

from collections.abc import Callable
from typing import Any

from jax.tree_util import Partial


def as_option(name: str, value: Any, options: Any) -> Any:
    """Check that the value is among the options, which are a `Literal` type or a collection."""
    allowed = getattr(options, "__args__", None) or tuple(options)
    if value not in allowed:
        raise ValueError(
            f"{name} must be one of {list(allowed)}, got {value!r}. Pass one of those."
        )
    return value


def refuse_foreign(name: str, value: Any) -> None:
    """Raise if the value is another library's distribution, or a family without parameters."""
    modules = {kind.__module__ for kind in type(value).__mro__}
    remedies = {
        "scipy.stats": "is SciPy's. Use its namesake in jaxsim.stats, or tabulate it with "
        "jaxsim.methods.invert_pdf",
        "numpyro.distributions": "is NumPyro's. Use its namesake in jaxsim.stats, or as a sampler "
        "pass lambda key, shape: d.sample(key, shape)",
    }
    if type(value).__qualname__ == "Family" and "jaxsim.stats" in modules:
        raise TypeError(f"{name} is the family {value!r}. Call it with its parameters first.")
    for package, remedy in remedies.items():
        if any(module.startswith(package) for module in modules):
            raise TypeError(
                f"{name} must work in jaxsim, but this {type(value).__name__} {remedy}."
            )


def as_callable(name: str, value: Any) -> Callable[..., Any]:
    """Check that this is a function which jaxsim can trace."""
    refuse_foreign(name, value)
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {value!r}. Pass a function.")
    return value


def as_function(name: str, value: Any) -> Partial:
    """The user's function as a pytree, so that a sampler compiles once for each function."""
    if isinstance(as_callable(name, value), Partial):
        return value
    try:
        hash(value)
    except TypeError:
        return Partial(lambda *args, **kwargs: value(*args, **kwargs))
    return Partial(value)
