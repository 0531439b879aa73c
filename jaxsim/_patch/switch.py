"""Turning the patch on and off."""

import enum
import threading
from contextlib import AbstractContextManager

from .._backend import internals
from .._backend.internals import Replacement
from . import hashes
from . import samplers as tolerant


class _Level(enum.IntEnum):
    """How much of JAX is replaced. Each level includes those below it."""

    NOTHING = 0
    HASH = 1
    SAMPLERS = 2


_lock = threading.Lock()
#: The replacements in force, for each level above NOTHING.
_installed: list[list[Replacement]] = []


def _switch(level: _Level) -> _Level:
    """Go to this level, and return the one before. If that cannot be done, change nothing."""
    with _lock:
        before = _Level(len(_installed))
        if level == before:
            return before
        set_cache_key = internals.cache_key_switch()
        missing = [hashes.replacements, tolerant.replacements][before:level]
        for group in [prepare() for prepare in missing]:
            for replacement in group:
                replacement.install()
            _installed.append(group)
        while len(_installed) > level:
            for replacement in _installed.pop():
                replacement.remove()
        set_cache_key(level.name if level else None)
        return before


class _Restorer(AbstractContextManager[None]):
    """At the end of a `with` block, goes back to the level before the call of `patch`."""

    def __init__(self, level: _Level) -> None:
        self._level = level

    def __enter__(self) -> None:
        return None

    def __exit__(self, *_: object) -> None:
        _switch(self._level)

    def __repr__(self) -> str:
        return "<jaxsim.patch>"


def patch(samplers: bool = True) -> AbstractContextManager[None]:
    """Make `jax.random` draw from jaxsim, for every library and every thread of this process.

    The patch is in force at once, and reaches names that were imported before it. A jitted function
    is compiled again for each side of the switch. Patched calls stay as tolerant as JAX's own: a
    bad parameter never raises, and JAX serves any call that jaxsim cannot.

    Args:
        samplers: if true, draws have the values of `jaxsim.random`. If false, only the hash is
            replaced, so every value stays JAX's and the program still runs faster on a CPU.

    Returns:
        A context manager. If it is used in a `with` statement, the end of the block restores what
        was in force before. Such blocks nest.

    Raises:
        RuntimeError: if this version of JAX cannot be patched safely. Nothing is changed then.

    >>> with jaxsim.patch():
    ...     weights = jax.nn.initializers.normal(1.0)(key, (3,))
    >>> bool(jnp.allclose(weights, random.normal(key, (3,))))
    True
    """
    return _Restorer(_switch(_Level.SAMPLERS if samplers else _Level.HASH))


def unpatch() -> None:
    """Give `jax.random` back its own samplers and its own hash. Without a patch, do nothing.

    >>> _ = jaxsim.patch()
    >>> jaxsim.unpatch()
    """
    _switch(_Level.NOTHING)
