"""Feeding uniforms to the user's quantile function."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from .._bits import variate
from .._bits.stream import Stream
from .._engine import marks
from .._engine.sampler import kernel_sampler
from .._engine.user_functions import elementwise
from .._types import Array, DType, Elementwise, Shape
from . import by_normals


def both_sides(stream: Stream) -> tuple[Array, Array]:
    upper, v = variate.tail(stream)
    return jnp.where(upper, 1 - v, v), jnp.where(upper, v, 1 - v)


_both_sides = kernel_sampler("uniform")(both_sides)


def _levels(z: Array) -> marks.Inverted:
    return marks.Inverted(jnp.stack(by_normals.levels(z)))


def uniform_and_rest(key: Array, shape: Shape, dtype: DType) -> tuple[Array, Array]:
    """U and 1 - U, each to full relative precision."""
    both = _both_sides(key, shape=shape, dtype=dtype)
    if not marks.wanted():
        return both
    u, rest = marks.invertible(jnp.stack(both), key, marks.Inverse(_levels, both[0].shape))
    return u, rest


class TwoSided(NamedTuple):
    """A quantile function that takes a level from both sides, as quantile(u, 1 - u)."""

    quantile: Callable[[Array, Array], Array]


#: That, or a quantile function with its inverse survival function if there is one.
Quantiles: TypeAlias = TwoSided | tuple[Elementwise, Elementwise | None]


def invert(functions: Quantiles, u: Array, rest: Array) -> Array:
    """The quantile of u, through the inverse survival function of rest = 1 - u if there is one."""
    info = np.finfo(u.dtype)
    if isinstance(functions, TwoSided):
        return functions.quantile(*(jnp.maximum(x, float(info.tiny)) for x in (u, rest)))
    quantile, isf = functions
    if isf is None:
        return elementwise(
            "quantile", quantile, jnp.clip(u, float(info.tiny), 1 - float(info.epsneg))
        )
    lower = u <= rest
    u, rest = (jnp.maximum(x, float(info.tiny)) for x in (u, rest))
    return jnp.where(
        lower,
        elementwise("quantile", quantile, jnp.where(lower, u, 0.5)),
        elementwise("isf", isf, jnp.where(lower, 0.5, rest)),
    )
