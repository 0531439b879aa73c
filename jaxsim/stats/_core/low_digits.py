"""Giving their last digits to large counts that were drawn as quantiles, and so as floats."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._arguments.dtypes import as_dtype, is_kind
from ..._distribution.law import ScalarLaw
from ..._engine.keys import fold_in
from ..._engine.loops import any_in_batch
from ..._types import Array, Numbers


def with_low_digits(
    key: Array, x: Array, parent: ScalarLaw, low: Numbers = -np.inf, high: Numbers = np.inf
) -> Array:
    """Spread each count of a family over the whole numbers in (low, high] that round to it."""
    if not (parent._compiles_itself and is_kind(x.dtype, "integer")):
        return x
    rounded = x.astype(as_dtype(None))
    is_large = rounded * np.finfo(rounded.dtype).eps >= 2

    def spread() -> Array:
        first, last = lax.stop_gradient(parent)._bounds()
        gap = jnp.nextafter(rounded, np.inf) - rounded
        steps = jnp.floor((random.uniform(fold_in(key, 1), x.shape) - 0.5) * gap)
        fits = (steps > jnp.maximum(low, first) - rounded) & (
            steps <= jnp.minimum(high, last) - rounded
        )
        return x + jnp.where(is_large & fits, steps, 0).astype(x.dtype)

    return lax.cond(any_in_batch(is_large), spread, lambda: x)
