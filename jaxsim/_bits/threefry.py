"""Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), as plain array operations.

JAX's own primitive is a rolled loop on CPU and fuses with nothing. Written out, the same rounds
give the same bits, vectorise, and fuse with whatever consumes them.
"""

import jax
import numpy as np
from jax import lax

from .._types import Array, Numbers

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def threefry(k0: Numbers, k1: Numbers, x0: Numbers, x1: Numbers) -> tuple[Array, Array]:
    """Hash the counter (x0, x1) under the key (k0, k1): uint32, scalar or of one rank."""
    schedule = (k0, k1, k0 ^ k1 ^ _PARITY)
    x0, x1 = lax.add(x0, k0), lax.add(x1, k1)
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            x0 = lax.add(x0, x1)
            left = lax.shift_left(x1, np.uint32(turn))
            right = lax.shift_right_logical(x1, np.uint32(32 - turn))
            x1 = lax.bitwise_xor(lax.bitwise_or(left, right), x0)
        x0 = lax.add(x0, schedule[block % 3])
        x1 = lax.add(lax.add(x1, schedule[(block + 1) % 3]), np.uint32(block))
    return x0, x1
