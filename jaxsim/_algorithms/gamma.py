"""Gamma variates of any shape, and shares of two of them, with their derivatives."""

import functools
from typing import NamedTuple

import jax.numpy as jnp

from .._backend.workarounds import opaque
from .._bits.stream import Stream
from .._engine.loops import if_any
from .._math.gradients import implicit
from .._types import Array
from .gamma_derivative import log_derivative
from .marsaglia_tsang import Candidate, boost, draw_base, draw_bases


class Gamma(NamedTuple):
    """The variate base exp(exponent), kept apart so that tiny shapes cannot underflow.

    The exponent is 0 for shapes from 1 up. It carries the whole derivative.
    """

    base: Array
    exponent: Array

    @property
    def value(self) -> Array:
        root = jnp.exp(self.exponent / 2)  # Its square could underflow too soon.
        return self.base * root * root

    @property
    def log(self) -> Array:
        return jnp.log(self.base) + self.exponent


def draw_gamma(stream: Stream, a: Array) -> Gamma:
    main, rest = stream.split()
    base, zero = draw_base(main, a), jnp.zeros((), a.dtype)
    exponent = if_any(a < 1, lambda: boost(rest, a), zero, stream)
    return Gamma(base, implicit(log_derivative, exponent, a, base))


def draw_gamma_value(stream: Stream, a: Array) -> Array:
    """draw_gamma(stream, a).value, which takes no exponential if no shape needs one."""
    main, rest = stream.split()
    base = draw_base(main, a)
    x = if_any(a < 1, lambda: Gamma(base, boost(rest, a)).value, base, stream)
    # The exponent carries d log x / da, and the chain rule gives dx = x d log x. Unless a
    # derivative is asked for, the exponent is dead code.
    exponent = implicit(log_derivative, boost(rest.replay(), a), a, base)
    return implicit(lambda x, _: [x], x, exponent)


def _derivative(
    i: int, exponent: Array, own: Array, stream: Stream, a: Array, b: Array
) -> tuple[Array]:
    """Return d log G / d shape for the i-th of two gamma variates, by drawing its base again."""
    return log_derivative(
        exponent, own, draw_bases(stream.replay(), a, b, lambda *pair: pair[i].value)
    )


def draw_shares(stream: Stream, a: Array, b: Array) -> tuple[Array, Array]:
    """B and 1 - B for B = G1 / (G1 + G2), each to full relative precision."""
    return draw_shares_and_log_odds(stream, a, b)[:2]


def draw_shares_and_log_odds(stream: Stream, a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Also return log(G1 / G2), which is finite even where a share has underflowed."""
    main, *rests = stream.split(3)
    unboosted = draw_bases(main, a, b, Candidate.over)

    def boosted() -> Array:
        # The square of this could leave the range of a float where the product is in it.
        root = opaque(jnp.exp((boost(rests[0], a) - boost(rests[1], b)) / 2))
        return unboosted * root * root

    odds = if_any((a < 1) | (b < 1), boosted, unboosted, stream)
    # The smaller share, with a minus sign if it is the second.
    share = jnp.where(odds < 1, odds, -1) / (1 + odds)
    # These exponents only carry the derivative. Without one, they are dead code.
    up, down = (
        implicit(functools.partial(_derivative, i), boost(rests[i].replay(), own), own, main, a, b)
        for i, own in enumerate((a, b))
    )
    share = implicit(lambda s, _: [jnp.abs(s) * (1 - jnp.abs(s))], share, up - down)
    is_second = jnp.signbit(share)
    shares = jnp.where(is_second, 1 + share, share), jnp.where(is_second, -share, 1 - share)
    return *shares, jnp.log(unboosted) + (up - down)
