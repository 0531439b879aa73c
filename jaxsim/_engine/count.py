"""Whole numbers too large for one float, as a centre plus an offset."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._arguments.marks import spoil
from .._math.exact import two_sum
from .._types import Array


class Count(NamedTuple):
    """The whole number centre + offset: two whole floats, whose sum is not rounded."""

    centre: Array
    offset: Array

    @staticmethod
    def of(n: Array, dtype: np.dtype) -> "Count":
        """Split a non-negative whole number, of integer or float type, into two `dtype` floats."""
        if jnp.issubdtype(n.dtype, jnp.floating):
            centre = n.astype(dtype)
            rest = n - centre.astype(n.dtype) if n.dtype.itemsize > centre.dtype.itemsize else 0 * n
            return Count(centre, rest.astype(dtype))
        spare = max(8 * n.dtype.itemsize - 1 - jnp.finfo(dtype).nmant, 0)  # Bits that may round.
        low = jnp.where(n >> min(jnp.finfo(dtype).nmant, 8 * n.dtype.itemsize - 1) > 0, n, 0)
        low &= (1 << min(spare, jnp.finfo(dtype).nmant)) - 1
        return Count((n - low).astype(dtype), low.astype(dtype))

    @property
    def value(self) -> Array:
        """The nearest float."""
        return self.centre + self.offset

    def where(self, mask: Array, other: "Count") -> "Count":
        return Count(*(jnp.where(mask, a, b) for a, b in zip(self, other, strict=True)))

    def minus(self, other: "Count") -> "Count":
        centre, lost = two_sum(self.centre, -other.centre)
        return Count(*two_sum(centre, lost + (self.offset - other.offset)))

    def astype(self, dtype: np.dtype) -> Array:
        """The count in `dtype`, or a failure where it is NaN or does not fit."""
        if jnp.issubdtype(dtype, jnp.floating):
            value = self.value.astype(dtype)
            return spoil(jnp.isfinite(value), value)
        wide = max(np.dtype(dtype).itemsize, 4)
        unsigned, signed = np.dtype(f"u{wide}"), np.dtype(f"i{wide}")
        # The largest unsigned value marks failures, so it is not a count.
        largest = jnp.iinfo(dtype).max - int(jnp.issubdtype(dtype, jnp.unsignedinteger))
        total = self.centre.astype(unsigned) + self.offset.astype(signed).astype(unsigned)
        in_range = jnp.maximum(self.value, self.centre) < 2.0 ** (8 * wide)
        return spoil(in_range & (total <= unsigned.type(largest)), total.astype(dtype))
