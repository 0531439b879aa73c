"""Whole numbers too large for one float, as a centre plus an offset."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._arguments.failures import fail_unless
from .._math.exact import two_sum
from .._types import Array


class ExactCount(NamedTuple):
    """The whole number centre + offset: two whole floats, whose sum is not rounded."""

    centre: Array
    offset: Array

    @staticmethod
    def of(n: Array, dtype: np.dtype) -> "ExactCount":
        """Split a non-negative whole number, of integer or float type, into two `dtype` floats."""
        if jnp.issubdtype(n.dtype, jnp.floating):
            centre = n.astype(dtype)
            rest = n - centre.astype(n.dtype) if n.dtype.itemsize > centre.dtype.itemsize else 0 * n
            return ExactCount(centre, rest.astype(dtype))
        # The low bits that a float might round go to the offset. For an int32 from 2^23 on, in
        # float32, those are the last 8: 2^30 + 259 becomes the centre 2^30 + 256 and the offset 3.
        spare = max(8 * n.dtype.itemsize - 1 - jnp.finfo(dtype).nmant, 0)
        low = jnp.where(n >> min(jnp.finfo(dtype).nmant, 8 * n.dtype.itemsize - 1) > 0, n, 0)
        low &= (1 << min(spare, jnp.finfo(dtype).nmant)) - 1
        return ExactCount((n - low).astype(dtype), low.astype(dtype))

    @property
    def value(self) -> Array:
        """The nearest float."""
        return self.centre + self.offset

    def where(self, mask: Array, other: "ExactCount") -> "ExactCount":
        return ExactCount(*(jnp.where(mask, a, b) for a, b in zip(self, other, strict=True)))

    def minus(self, other: "ExactCount") -> "ExactCount":
        centre, lost = two_sum(self.centre, -other.centre)
        return ExactCount(*two_sum(centre, lost + (self.offset - other.offset)))

    def astype(self, dtype: np.dtype) -> Array:
        """The count in `dtype`, or a failure where it is NaN or does not fit."""
        if jnp.issubdtype(dtype, jnp.floating):
            value = self.value.astype(dtype)
            return fail_unless(jnp.isfinite(value), value)
        wide = max(np.dtype(dtype).itemsize, 4)
        unsigned, signed = np.dtype(f"u{wide}"), np.dtype(f"i{wide}")
        # The largest unsigned value is the failure value, so it is not a count.
        largest = jnp.iinfo(dtype).max - int(jnp.issubdtype(dtype, jnp.unsignedinteger))
        total = self.centre.astype(unsigned) + self.offset.astype(signed).astype(unsigned)
        in_range = jnp.maximum(self.value, self.centre) < 2.0 ** (8 * wide)
        return fail_unless(in_range & (total <= unsigned.type(largest)), total.astype(dtype))
