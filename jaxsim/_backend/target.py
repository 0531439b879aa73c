"""What is known about where the code being traced will run. It never changes a value.

The engine sets the target while it lowers a draw. The target is not part of JAX's cache key, so a
function that reads it must not sit under a `jax.jit` that outlives that lowering.
`tests/engine/test_platforms.py` checks this.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple


class Target(NamedTuple):
    """The platform and the placement that a plan may rely on."""

    #: Both are false if the platform is not known.
    cpu: bool = False
    accelerator: bool = False
    #: Whether the elements are sure to lie on one device, and so may be regrouped.
    local: bool = False
    #: Whether to do extra work to avoid loops and branches, each of which makes an accelerator
    #: wait for its host. That pays in a small draw.
    branch_free: bool = False
    #: Whether the draw is known to stand in the body of a loop.
    in_loop: bool = False
    #: Whether the draw is so small that it may be compiled as one kernel, with any loop around it.
    in_one_kernel: bool = False


UNKNOWN_TARGET = Target()
_current = contextvars.ContextVar("target", default=UNKNOWN_TARGET)
target = _current.get


@contextlib.contextmanager
def targeting(new: Target) -> Iterator[None]:
    """Make `target()` return `new` inside the block."""
    token = _current.set(new)
    try:
        yield
    finally:
        _current.reset(token)
