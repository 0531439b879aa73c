"""What is known about where the code being traced will run. It never changes a value.

The engine sets it while it lowers a law. So a function that reads it must not be cached by a
`jax.jit` that outlives that lowering.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple


class Target(NamedTuple):
    #: Both are false if the platform is not known.
    cpu: bool = False
    accelerator: bool = False
    #: Whether the elements are sure to lie on one device, and so may be regrouped.
    local: bool = False
    #: Whether to spend work to avoid loops and branches, each of which makes an accelerator wait
    #: for its host. That pays in a small draw.
    straight: bool = False


ANYWHERE = Target()
_current = contextvars.ContextVar("target", default=ANYWHERE)
target = _current.get


@contextlib.contextmanager
def targeting(new: Target) -> Iterator[None]:
    token = _current.set(new)
    try:
        yield
    finally:
        _current.reset(token)
