"""sample(distribution, key, shape) for the discrete laws, by NumPyro's name for each."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from .. import random
from .._algorithms import scores
from .._algorithms.logits import by_logits
from .._algorithms.poisson import draw_mixed_poisson
from .._arguments.domains import GAMMA_SHAPE, NONNEGATIVE
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._engine import marks
from .._engine.job import Trait
from .._engine.keys import split
from .._engine.sampler import kernel_sampler
from .._types import Array, Numbers, Shape

_mixed_poisson = kernel_sampler(
    "GammaPoisson",
    traits=Trait.LOOPS | Trait.DISCRETE | Trait.COUNTS,
    score=lambda x, n, scale: scores.of_waiting(x, n, 1 / (1 + scale), scale / (1 + scale)),
    concentration=GAMMA_SHAPE,
    scale=NONNEGATIVE,
)(draw_mixed_poisson)


def _gamma_poisson(d: Any, key: Array, shape: Shape) -> Array:
    """From the rate, because p = rate / (1 + rate) rounds to 1 at a large concentration."""
    dtype = as_dtype(int, kinds="integer")
    return _mixed_poisson(key, d.concentration, 1 / d.rate, shape=shape, dtype=dtype)


def _binomial_logits(n: Numbers, logits: Numbers, key: Array, shape: Shape) -> Array:
    return by_logits(n, logits, lambda p: random.binomial(key, n, p, shape, int))


def _beta_binomial(d: Any, key: Array, shape: Shape) -> Array:
    first, second, third = split(key, 3)
    logits = random.loggamma(first, d.concentration1, shape) - random.loggamma(
        second, d.concentration0, shape
    )
    return _binomial_logits(d.total_count, logits, third, shape)


def _geometric(d: Any, key: Array, shape: Shape) -> Array:
    """NumPyro counts the failures, in floats. Only an estimate differentiates them."""
    probs = d.probs if marks.wanted() else lax.stop_gradient(d.probs)
    return random.geometric(key, probs, shape, float) - 1


def _multinomial(d: Any, key: Array, shape: Shape, probs: Numbers = None) -> Array:
    probs = jnp.broadcast_to(d.probs if probs is None else probs, shape + d.event_shape)
    return random.multinomial(key, d.total_count, probs, dtype=int)


def _dirichlet_multinomial(d: Any, key: Array, shape: Shape) -> Array:
    first, second = split(key)
    return _multinomial(d, second, shape, random.dirichlet(first, d.concentration, shape))


def _categorical(d: Any, key: Array, shape: Shape) -> Array:
    return random.categorical(key, jnp.log(d.probs), shape=shape)


def _zero_inflated(d: Any, key: Array, shape: Shape) -> Array:
    first, second = split(key)
    kept = 1 - random.bernoulli(first, d.gate, shape, dtype=int)
    return fail_unless(kept <= 1, kept * random.poisson(second, d.rate, shape))


SAMPLERS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("CategoricalProbs", "OrderedLogistic"), _categorical),
    **dict.fromkeys(("GammaPoisson", "NegativeBinomial2"), _gamma_poisson),
    **dict.fromkeys(("GeometricLogits", "GeometricProbs"), _geometric),
    **dict.fromkeys(("MultinomialLogits", "MultinomialProbs"), _multinomial),
    **dict.fromkeys(("NegativeBinomialLogits", "NegativeBinomialProbs"), _gamma_poisson),
    "BernoulliLogits": lambda d, key, shape: by_logits(
        1, d.logits, lambda p: random.bernoulli(key, p, shape, dtype=int)
    ),
    "BernoulliProbs": lambda d, key, shape: random.bernoulli(key, d.probs, shape, dtype=int),
    "BetaBinomial": _beta_binomial,
    "BinomialLogits": lambda d, key, shape: _binomial_logits(d.total_count, d.logits, key, shape),
    "BinomialProbs": lambda d, key, shape: random.binomial(key, d.total_count, d.probs, shape, int),
    "CategoricalLogits": lambda d, key, shape: random.categorical(key, d.logits, shape=shape),
    "DirichletMultinomial": _dirichlet_multinomial,
    "DiscreteUniform": lambda d, key, shape: random.randint(key, shape, d.low, d.high + 1),
    "Poisson": lambda d, key, shape: random.poisson(key, d.rate, shape),
    "ZeroInflatedPoisson": _zero_inflated,
}
