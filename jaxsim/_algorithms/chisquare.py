"""Chi-square variates, central and noncentral, in the form that their ratios need."""

import jax.numpy as jnp
from jax import lax

from .._bits.stream import Stream
from .._types import Array
from .gamma import Gamma, draw_gamma
from .poisson import draw_poisson


def noncentral_half(stream: Stream, df: Array, nonc: Array) -> Gamma:
    """Half a noncentral chi-square: Gamma(df / 2 + N) with N ~ Poisson(nonc / 2).

    Its implicit derivative in `nonc` is the mean, given the draw x, of x / (df + 2 N). So that
    ratio is an unbiased derivative, and it is finite at nonc = 0.
    """
    mixing, main = stream.split()
    fixed = lax.stop_gradient(nonc)
    a = df / 2 + draw_poisson(mixing, fixed / 2).value
    base, exponent = draw_gamma(main, a)
    return Gamma(base, exponent + (nonc - fixed) / lax.stop_gradient(2 * a))


def over_degrees(half: Gamma, df: Array) -> Gamma:
    """A chi-square over its degrees of freedom, with the derivative still in the exponent."""
    fixed = lax.stop_gradient(df)
    return Gamma(half.base / (fixed / 2), half.exponent - jnp.log1p((df - fixed) / fixed))


def draw_f_parts(stream: Stream, dfnum: Array, dfden: Array) -> list[Gamma]:
    """Return the numerator and the denominator of an F variate."""
    parts = zip(stream.split(), (dfnum, dfden), strict=True)
    return [over_degrees(draw_gamma(part, df / 2), df) for part, df in parts]


def ratio(above: Gamma, below: Gamma) -> Array:
    # In two halves, because the exponential alone can leave the range where the product is in it.
    root = jnp.exp((above.exponent - below.exponent) / 2)
    return above.base * root * (root / below.base)
