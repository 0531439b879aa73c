"""Reading sizes, axes and shapes."""

import math
import operator
from typing import Any

import jax
from jax import lax

from .._backend.modes import is_symbolic
from .._types import Shape, ShapeLike

#: One call draws at most 2^ELEMENT_BITS values, which is as many as the counter can number.
ELEMENT_BITS = 40


def as_size(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    """A whole number that sets a shape or a loop's length, and so cannot be traced."""
    if is_symbolic(value):
        raise TypeError(f"{name} must be known, got the symbolic {value}. Export it at one size.")
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} must be concrete, got {value}. Make it a static argument of jit.")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}. Pass an int.") from None
    if value < least or (most is not None and value > most):
        limits = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be {limits}, got {value}. Pass a value in that range.")
    return value


def as_axis(axis: int, ndim: int) -> int:
    return as_size("axis", axis, -ndim, ndim - 1) % ndim


def as_length(name: str, value: Any) -> int:
    """The length of an axis, which `jax.export` may leave symbolic."""
    return value if is_symbolic(value) else as_size(name, value)


def as_lengths(shape: Any) -> Shape:
    if type(shape) is tuple and all(type(n) is int and n >= 0 for n in shape):
        return shape
    is_many = isinstance(shape, tuple | list) or getattr(shape, "ndim", 0) > 0
    lengths = shape if is_many or isinstance(shape, range) else (shape,)
    return tuple(as_length("each length in shape", n) for n in lengths)


def as_shape(shape: ShapeLike | None, /, **operands: Shape) -> Shape:
    """The shape of the draws: `shape`, or else that of the operands broadcast together."""
    shape = None if shape is None else as_lengths(shape)
    try:
        joint = lax.broadcast_shapes(shape or (), *operands.values())
    except ValueError:
        joint = None
    if joint is None or shape not in (None, joint):
        given = ", ".join(f"{name} of shape {s}" for name, s in operands.items())
        target = "together" if shape is None else f"to shape={shape}"
        raise ValueError(
            f"Cannot broadcast {given} {target}. Pass a shape that ends in the parameters' shape."
        )
    check_size(joint)
    return joint


def widened(shape: ShapeLike, **operands: Shape) -> Shape:
    """For samplers whose `shape` defaults to (): that shape broadcast with the operands'."""
    return as_shape(None, shape=as_shape(shape), **operands)


def check_size(shape: Shape) -> None:
    known = [length for length in shape if not is_symbolic(length)]
    if math.prod(known) > 1 << ELEMENT_BITS or any(length >= 1 << 32 for length in known):
        raise ValueError(
            f"shape {shape} is too large: one call draws at most 2^{ELEMENT_BITS} values, and "
            "fewer than 2^32 along an axis. Split the key and make several calls."
        )


def check_looped_size(block: Shape) -> None:
    if math.prod(n for n in block if not is_symbolic(n)) >= 1 << 32:
        raise ValueError(
            f"A sampler with a loop draws fewer than 2^32 elements on a device in one call, got "
            f"shape {block}. Shard the output, or split the key and make several calls."
        )
