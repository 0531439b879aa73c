"""Sobol's direction numbers, from the table of Joe and Kuo (2008).

`joe_kuo.npz` holds each dimension's primitive polynomial and first numbers. Its licence stands
beside it, and tools/pack_sobol.py writes it.
"""

import functools
from importlib import resources

import numpy as np

BITS = 32
MOST_DIMENSIONS = 21201


@functools.lru_cache(maxsize=8)
def direction_numbers(dim: int) -> np.ndarray:
    """A word for each bit of a point's number and each coordinate; the top bit is worth 1/2."""
    with resources.files(__package__).joinpath("joe_kuo.npz").open("rb") as file:
        table = np.load(file)
        polynomial, first = table["polynomial"][:dim], table["first"][:, :dim]
    degree, columns = np.frexp(polynomial)[1] - 1, np.arange(dim)
    odd = np.zeros((BITS, dim), np.uint32)
    odd[: len(first)] = first
    for k in range(1, BITS):
        # m[k] = m[k - s] ^ sum of 2^i c[i] m[k - i], for the polynomial sum of c[i] x^(s - i).
        new = odd[np.maximum(k - degree, 0), columns]
        for i in range(1, min(k, len(first)) + 1):
            has_term = (i <= degree) & (polynomial >> np.maximum(degree - i, 0) & 1 == 1)
            new ^= (odd[k - i] << i) * has_term
        odd[k] = np.where(k < degree, odd[k], new)
    odd[:, :1] = 1  # The first coordinate is van der Corput's sequence.
    return odd << np.arange(BITS - 1, -1, -1, dtype=np.uint32)[:, None]
