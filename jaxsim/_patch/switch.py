"""Turning the patch on and off."""

import enum
import threading
import types
from contextlib import AbstractContextManager
from typing import Any

import jax

from .._backend import internals
from .._backend.internals import Replacement
from . import hashes
from . import samplers as tolerant


class _Level(enum.IntEnum):
    """How much of JAX is replaced. Each level includes those below it."""

    NOTHING = 0
    HASH = 1
    SAMPLERS = 2


class _Request(AbstractContextManager[None]):
    """One call of `patch` or `unpatch`. The latest that has not ended decides the level."""

    def __init__(self, level: _Level) -> None:
        self.level, self.thread, self.is_block = level, threading.get_ident(), False

    def __enter__(self) -> None:
        state = _state()
        with state.lock:
            self.is_block = True
            if self not in state.requests:
                _settle(state, [*state.requests, self])

    def __exit__(self, *_: object) -> None:
        """End this block, and whatever its own thread asked for inside it."""
        state = _state()
        with state.lock:
            if self in state.requests:
                place = state.requests.index(self)
                later = [x for x in state.requests[place:] if x.thread != self.thread]
                _settle(state, state.requests[:place] + later)

    def __repr__(self) -> str:
        return "<jaxsim.patch>"


def _state() -> Any:
    """Return the one record of the patch. It is kept in JAX, and so outlives an import of ours."""
    fresh = types.SimpleNamespace(
        lock=threading.RLock(), requests=[], installed=[], installer=None, set_cache_key=None
    )
    return vars(jax.random).setdefault("_jaxsim_patch", fresh)


def _settle(state: Any, requests: list[_Request]) -> None:
    """Go to the level of the last request. If that cannot be done, change nothing."""
    level = requests[-1].level if requests else _Level.NOTHING
    installed: list[list[Replacement]] = state.installed

    def remove_down_to(count: int) -> None:
        while len(installed) > count:
            for replacement in installed.pop():
                replacement.remove()

    if state.installer is not _settle:  # Another import of jaxsim has put its own samplers in.
        remove_down_to(0)
        state.installer = _settle
    missing = [hashes.replacements, tolerant.replacements][len(installed) : level]
    if missing and not state.set_cache_key:
        state.set_cache_key = internals.cache_key_switch()
    for group in [prepare() for prepare in missing]:
        for replacement in group:
            replacement.install()
        installed.append(group)
    remove_down_to(level)
    if state.set_cache_key:
        state.set_cache_key(level.name if level else None)
    state.requests = requests


def _request(level: _Level) -> _Request:
    state, request = _state(), _Request(level)
    with state.lock:
        earlier = list(state.requests)
        # Of plain calls in a row only the last can matter again, once this one has ended.
        if len(earlier) > 1 and not (earlier[-1].is_block or earlier[-2].is_block):
            del earlier[-2]
        _settle(state, [*earlier, request])
    return request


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
        was in force before. Such blocks nest, and those of several threads may overlap.

    Raises:
        RuntimeError: if this version of JAX cannot be patched safely. Nothing is changed then.

    >>> with jaxsim.patch():
    ...     weights = jax.nn.initializers.normal(1.0)(key, (3,))
    >>> bool(jnp.allclose(weights, random.normal(key, (3,))))
    True
    """
    return _request(_Level.SAMPLERS if samplers else _Level.HASH)


def unpatch() -> None:
    """Give `jax.random` back its own samplers and its own hash. Without a patch, do nothing.

    >>> _ = jaxsim.patch()
    >>> jaxsim.unpatch()
    """
    _request(_Level.NOTHING)
