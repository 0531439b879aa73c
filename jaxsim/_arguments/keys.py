"""Reading a PRNG key."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

from .._backend import internals
from .._types import Array, PyTree


@functools.cache
def _is_typed(dtype: Any) -> bool:
    return dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)


def one_key(key: Any) -> Array:
    """One key, typed or legacy. Wrapping a legacy key eagerly would cost as much as a draw."""
    dtype = getattr(key, "dtype", None)
    if _is_typed(dtype):
        batch = key.shape
    elif dtype == np.uint32 and key.shape[-1:] in ((1,), (2,), (4,)):
        batch = key.shape[:-1]
        if (policy := internals.legacy_key_policy()) != "allow":
            message = (
                f'key is a raw uint32 array, and jax_legacy_prng_key is "{policy}". '
                "Make keys with jax.random.key(seed)."
            )
            if policy == "error":
                raise ValueError(message)
            warnings.warn(message, stacklevel=4)
    else:
        raise TypeError(f"key must be a PRNG key, got {key!r}. Make one with jax.random.key(seed).")
    if batch:
        raise ValueError(
            f"key must be a single key, got a batch of shape {batch}. Map the sampler over the "
            "batch with jax.vmap."
        )
    return key


def unconsumed(tree: PyTree) -> PyTree:
    """Return a tree whose keys may be read again without `jax.debug_key_reuse` objecting."""
    if not internals.setting("jax_debug_key_reuse"):
        return tree
    return jax.tree.map(
        lambda x: jax.random.clone(x) if _is_typed(getattr(x, "dtype", None)) else x, tree
    )


def as_key(key: Any) -> Array:
    """One typed key."""
    if _is_typed(one_key(key).dtype):
        return key
    try:
        return jax.random.wrap_key_data(key)
    except TypeError:
        raise TypeError(
            f"key must be a PRNG key, got words of shape {key.shape}, which the default "
            "implementation does not have. Make one with jax.random.key(seed)."
        ) from None
