"""Counting successes when their probability is given by its log odds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._arguments.failures import as_counts, fail_unless
from .._backend.modes import standard_promotion
from .._types import Array, Numbers


@standard_promotion()
def by_logits(n: Numbers, logits: Numbers, draw: Callable[[Array], Array]) -> Array:
    """Count the rarer outcome of n trials by draw(p), since its p does not round to 1."""
    rare = draw(jax.nn.sigmoid(jnp.where(logits > 0, -1.0, 1.0) * logits))
    rest = jnp.asarray(n).astype(rare.dtype) - rare
    return as_counts(fail_unless(rare >= 0, jnp.where(logits > 0, rest, rare)))
