"""Lowering JAX's own key primitives to the fast hash on a CPU. No bit changes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import internals
from .._backend.internals import Replacement
from .._backend.modes import has_x64
from .._backend.workarounds import materialize
from .._engine import key_hash, keys
from .._types import Array, Shape


def _bits(keys: Array, *, bit_width: int, shape: Shape) -> Array:
    with jax.enable_x64(bit_width == 64 or has_x64()):
        return key_hash.random_words(
            jax.random.key_data(keys), shape, np.dtype(f"u{bit_width // 8}")
        )


def _threefry(*words: Array) -> list[Array]:
    return list(jnp.unstack(materialize(lambda: key_hash.hash_words(*words)), axis=-1))


def _has_threefry_keys(context: Any) -> bool:
    return keys.is_threefry(context.avals_in[0].dtype)


def _is_partitionable(context: Any) -> bool:
    """The older layout of bits is left to JAX, which then calls the replaced bare hash."""
    return _has_threefry_keys(context) and internals.is_threefry_partitionable()


#: For each primitive: our function, its parameters, and when it applies.
_RULES: dict[str, tuple[Callable[..., Any], tuple[str, ...], Callable[[Any], bool]]] = {
    "random_split_p": (keys.fast_split, ("shape",), _has_threefry_keys),
    "random_fold_in_p": (keys.fast_fold_in, (), _has_threefry_keys),
    "random_bits_p": (_bits, ("bit_width", "shape"), _is_partitionable),
    "threefry2x32_p": (_threefry, (), lambda context: True),
}
#: Further parameters of newer versions of JAX, at the values that ask for nothing more.
_NEUTRAL = {"out_sharding": None, "num_streams": 1}


def _wrap(name: str, jax_rule: Callable[..., Any]) -> Callable[..., Any]:
    function, known, applies = _RULES[name]

    def rule(context: Any, *args: Any, **parameters: Any) -> Any:
        others = [(key, x) for key, x in parameters.items() if key not in known]
        is_known = all(pair in _NEUTRAL.items() for pair in others) and parameters.keys() >= {
            *known
        }
        if not (is_known and applies(context) and keys.suits_fast_hash(context)):
            return jax_rule(context, *args, **parameters)
        fast = functools.partial(function, **{key: parameters[key] for key in known})
        return keys.lower_for_cpu(fast, context, *args)

    return rule


def replacements() -> list[Replacement]:
    """Prepare the replacement of each rule."""
    return [
        internals.cpu_lowering_replacement(name, functools.partial(_wrap, name)) for name in _RULES
    ]
