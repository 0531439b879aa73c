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
from .._arguments.checks import Strictness, with_strictness
from .._backend import internals
from .._backend.internals import Replacement
from .._backend.modes import standard_promotion
from .._types import Array
from . import edges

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
#: These choose a faster kernel if their bounds are Python numbers, and so want to see them.
_READ_NUMBERS = ("randint", "truncated_normal", "uniform")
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


def _wrap(name: str, jax_sampler: Callable[..., Array]) -> Callable[..., Array]:
    positional = [*inspect.signature(jax_sampler).parameters]
    array_names = ARRAY_PARAMETERS[name].split()

    def ours(named: dict[str, Any]) -> Array:
        key = named.pop("key", None)
        arrays = {n: x for n in array_names if (x := named.pop(n, None)) is not None}
        if isinstance(named.get("shape"), list):
            named["shape"] = tuple(named["shape"])
        if not named.get("replace", True) and arrays:
            # JAX fills up where too few weights are positive. Its noise is our `gumbel`.
            raise NotImplementedError
        if name == "multinomial" and named.get("shape") is not None:
            named["categories_in_shape"] = _shape_has_categories(jax_sampler)
        if name == "choice" and arrays and np.ndim(named.get("a", 0)):
            arrays["a"] = named.pop("a")
        if name in _READ_NUMBERS and all(isinstance(x, int | float) for x in arrays.values()):
            return edges.BY_NUMBERS[name](key, **arrays, **named)
        draw = functools.partial(_draw_traced, internals.is_tracing_loop()) if arrays else _draw
        return draw(name, key, arrays, tuple(named.items()))

    def patched(*args: Any, **kwargs: Any) -> Array:
        named = dict(zip(positional, args, strict=False), **kwargs)
        # JAX also gets any call that is malformed, so that the error is its own.
        is_formed = len(named) == len(args) + len(kwargs) and named.keys() <= {*positional}
        if is_formed and not internals.is_tracing_pallas():
            with contextlib.suppress(*_REFUSALS):
                return ours(named)
        return jax_sampler(*args, **kwargs)

    return patched


def replacements() -> list[Replacement]:
    """Prepare the replacement of each sampler."""
    return [
        internals.function_replacement(name, functools.partial(_wrap, name))
        for name in ARRAY_PARAMETERS
    ] + internals.initializer_replacements()
