"""What a patched `jax.random` sampler does: draw from jaxsim if it can, and else from JAX."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import random
from .._arguments.arrays import as_array
from .._arguments.checks import Strictness, with_strictness
from .._arguments.shapes import as_lengths
from .._backend import internals
from .._backend.internals import Replacement
from .._backend.modes import has_x64, standard_promotion
from .._types import Array
from . import edges, numpyro_counts

#: For each replaced sampler, its parameters that may be arrays. JAX keeps `bits`, whose values are
#: ours already, and `multivariate_normal`, which factors as JAX does and then calls `normal`.
ARRAY_PARAMETERS = {
    **dict.fromkeys(("cauchy", "exponential", "gumbel", "laplace", "logistic", "maxwell"), ""),
    **dict.fromkeys(("normal", "orthogonal", "permutation", "rademacher"), ""),
    **dict.fromkeys(("ball", "bernoulli", "generalized_normal", "geometric"), "p"),
    **dict.fromkeys(("binomial", "multinomial"), "n p"),
    **dict.fromkeys(("chisquare", "t"), "df"),
    **dict.fromkeys(("gamma", "loggamma"), "a"),
    **dict.fromkeys(("randint", "uniform"), "minval maxval"),
    "beta": "a b",
    "categorical": "logits",
    "choice": "p",
    "dirichlet": "alpha",
    "double_sided_maxwell": "loc scale",
    "f": "dfnum dfden",
    "lognormal": "sigma",
    "pareto": "b",
    "poisson": "lam",
    "rayleigh": "scale",
    "triangular": "left mode right",
    "truncated_normal": "lower upper",
    "wald": "mean",
    "weibull_min": "scale concentration",
}
#: What jaxsim raises for a call that it cannot serve.
_REFUSALS = (TypeError, ValueError, OverflowError, NotImplementedError)


def _draw(name: str, key: Array, arrays: dict[str, Any], options: Any) -> Array:
    """Call our sampler, through its function in `edges` if it has one."""
    sampler = edges.ADAPTERS.get(name) or getattr(random, name)
    with with_strictness(Strictness.TOLERANT), standard_promotion():
        return sampler(key, **arrays, **dict(options))


@jax.jit(static_argnums=(0, 1, 4), inline=True)
def _draw_traced(_in_loop: bool, *arguments: Any) -> Array:
    """Draw with every parameter traced, so that none is copied to the host to be checked.

    A draw is planned differently in a loop, so the first argument keeps the two traces apart.
    """
    return _draw(*arguments)


@functools.cache
def _shape_has_categories(jax_multinomial: Callable[..., Array]) -> bool:
    """Whether `shape` includes the axis of the categories, as it does in JAX 0.10."""

    def probe() -> Array:
        return jax_multinomial(jax.random.key(0), 1.0, jnp.ones(2), shape=(2,))

    return jax.eval_shape(probe).ndim == 1


def _as_array(x: Any) -> Any:
    """Return a parameter in a form that `jit` takes as one array, however it was spelled."""
    if isinstance(x, jax.Array | np.ndarray | np.generic | int | float):
        return np.uint32(x) if type(x) is int and 1 << 31 <= x < 1 << 32 and not has_x64() else x
    return as_array("A parameter", x)


def _plain(name: str, value: Any) -> Any:
    """Return an option in a form that has a hash, however it was spelled."""
    if name == "shape" and value is not None:
        return as_lengths(value)
    return value.item() if isinstance(value, jax.Array | np.ndarray) else value


def _wrap(name: str, jax_sampler: Callable[..., Array]) -> Callable[..., Array]:
    positional = [*inspect.signature(jax_sampler).parameters]
    array_names = ARRAY_PARAMETERS[name].split()

    def ours(named: dict[str, Any]) -> Array:
        key = named.pop("key", None)
        arrays = {n: _as_array(x) for n in array_names if (x := named.pop(n, None)) is not None}
        if named.get("method") == "approximate":  # That names JAX's own algorithm.
            raise NotImplementedError
        if not named.get("replace", True) and arrays:
            # JAX fills up where too few weights are positive. Its noise is our `gumbel`.
            raise NotImplementedError
        named |= {n: _plain(n, x) for n, x in named.items() if n not in ("a", "x")}
        if name == "multinomial" and named.get("shape") is not None:
            named["categories_in_shape"] = _shape_has_categories(jax_sampler)
        if name == "choice" and arrays and np.ndim(named.get("a", 0)):
            arrays["a"] = named.pop("a")
        elif name == "choice" and arrays:
            named["a"] = _plain("a", named.get("a"))
        if name in edges.BY_NUMBERS and all(isinstance(x, int | float) for x in arrays.values()):
            # These choose a faster kernel if they see their bounds. Odd ones go the general way.
            with contextlib.suppress(*_REFUSALS):
                return edges.BY_NUMBERS[name](key, **arrays, **named)
        draw = functools.partial(_draw_traced, internals.is_tracing_loop()) if arrays else _draw
        return draw(name, key, arrays, tuple(named.items()))

    def patched(*args: Any, **kwargs: Any) -> Array:
        named = dict(zip(positional, args, strict=False), **kwargs)
        # JAX also gets any call that is malformed, so that the error is its own.
        is_formed = len(named) == len(args) + len(kwargs) and named.keys() <= {*positional}
        if is_formed and not internals.is_tracing_pallas():
            # Run step by step, a sampler's own NaNs and infinities would trip `jax.debug_nans`.
            is_stepping = internals.setting("jax_disable_jit")
            with contextlib.suppress(*_REFUSALS):
                return (jax.disable_jit(False)(ours) if is_stepping else ours)(named)
        return jax_sampler(*args, **kwargs)

    return patched


def replacements() -> list[Replacement]:
    """Prepare the replacement of each sampler."""
    return [
        internals.function_replacement(name, functools.partial(_wrap, name))
        for name in ARRAY_PARAMETERS
    ] + [*internals.initializer_replacements(), numpyro_counts.replacement()]
