"""Poisson counts of any rate."""

import jax.numpy as jnp

from .._bits.stream import Stream
from .._engine.count import ExactCount
from .._types import Array
from .bell import Bell
from .counts import SMALL_MEAN, small_or_large
from .gamma import draw_gamma_value


def poisson_bell(lam: Array) -> Bell:
    return Bell([lam], [], margins=0, variance=lam, skew=1, fraction=lam - jnp.floor(lam))


def draw_poisson(stream: Stream, lam: Array) -> ExactCount:
    offset = small_or_large(stream, lam, lambda k: lam / k, poisson_bell)
    return ExactCount(jnp.where(lam < SMALL_MEAN, 0, jnp.floor(lam)), offset)


def draw_mixed_poisson(stream: Stream, shape: Array, scale: Array) -> ExactCount:
    rate, count = stream.split()
    return draw_poisson(count, draw_gamma_value(rate, shape) * scale)
