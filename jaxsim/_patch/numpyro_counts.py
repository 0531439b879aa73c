"""Marking the one count that NumPyro draws in a way which an estimate cannot follow.

Its categorical, geometric and multinomial draws are plain functions of uniforms. Its binomial is a
rejection loop. So under the patch that function is wrapped, which changes none of its values.
"""

import functools
import sys
from typing import Any

import jax.numpy as jnp

from .._algorithms import scores
from .._arguments.dtypes import as_dtype
from .._backend.internals import Replacement
from .._engine import marks
from .._types import Array, Shape

_MODULE, _FUNCTION = "numpyro.distributions.util", "_binomial"


def _marked(original: Any, key: Array, p: Any, n: Any, shape: Shape) -> Array:
    def score(x: Array, p: Array, n: Array) -> marks.Score:
        p = jnp.asarray(p).astype(jnp.promote_types(jnp.result_type(p), as_dtype(None)))
        return scores.of_trials(x, n, p)

    return marks.scored(key, lambda p, n: original(key, p, n, shape), score, p, n)


def _wrap() -> None:
    """If NumPyro has no such function, its binomial is left to warn."""
    module = sys.modules.get(_MODULE)
    original = getattr(module, _FUNCTION, None)
    if original and getattr(original, "func", None) is not _marked:
        setattr(module, _FUNCTION, functools.partial(_marked, original))


def _unwrap() -> None:
    marks.PREPARATIONS.remove(_wrap)
    module = sys.modules.get(_MODULE)
    if getattr(wrapped := getattr(module, _FUNCTION, None), "func", None) is _marked:
        setattr(module, _FUNCTION, wrapped.args[0])  # type: ignore[union-attr]


def replacement() -> Replacement:
    """Prepare to wrap it before each estimate, since NumPyro may be imported after the patch."""
    return Replacement(lambda: marks.PREPARATIONS.append(_wrap), _unwrap)
