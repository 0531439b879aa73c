"""The rank of an order statistic, and the uniform order statistic that stands behind it."""

import jax.numpy as jnp

from .._arguments.arrays import (
    as_array,
    as_float,
    is_off_host,
    placed_like,
    within_reach,
)
from .._arguments.checks import checked
from .._arguments.domains import POSITIVE_WHOLE
from .._arguments.dtypes import as_dtype
from .._arguments.shapes import as_shape
from .._backend.modes import namespace, standard_promotion
from .._bits.stream import Stream
from .._engine.job import Trait
from .._engine.sampler import kernel_sampler
from .._types import Array, Numbers
from .gamma import draw_shares


@kernel_sampler("order_statistic", traits=Trait.LOOPS, k=POSITIVE_WHOLE, above=POSITIVE_WHOLE)
def beta_shares(stream: Stream, k: Array, above: Array) -> tuple[Array, Array]:
    return draw_shares(stream, k, above)


def read_rank(k: Numbers, n: Numbers) -> tuple[Numbers, Numbers]:
    """Return k and n + 1 - k as floats. The second is 0 if a traced k or n is bad."""

    def read(name: str, value: Numbers) -> Numbers:
        value = as_array(name, value)
        message = f"{name} must be {POSITIVE_WHOLE.text}, got {{}}. Pass a value from 1 up."
        value = checked(POSITIVE_WHOLE.holds, message, value, result=value)
        return within_reach(value)

    originals = k, n
    n, k, dtype = read("n", n), read("k", k), as_dtype(None)
    as_shape(None, k=k.shape, n=n.shape)
    if namespace(k, n) is jnp:
        k, n = (
            x if is_off_host(x) or x.max(initial=0) < 2**31 else x.astype(dtype) for x in (k, n)
        )
    k = checked(
        lambda k, n: k <= n,
        "k must be from 1 to n, got k = {} and n = {}. Lower k.",
        k,
        n,
        result=k,
    )
    with standard_promotion():
        whole = POSITIVE_WHOLE.holds(k) & POSITIVE_WHOLE.holds(n) & (k <= n)
        above = namespace(k, n).where(whole, n - k + 1, 0)  # Before rounding to float32.
    k, above = as_float("k", k, dtype), as_float("n", above, dtype)
    return placed_like(k, *originals), placed_like(above, *originals)
