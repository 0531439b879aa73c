"""Discrete distributions."""

from typing import Any

import jax
import jax.numpy as jnp
from numpyro import distributions

from .. import random
from .._algorithms.poisson import draw_mixed_poisson
from .._arguments.domains import NONNEGATIVE, SHAPE
from .._arguments.dtypes import as_dtype
from .._arguments.marks import spoil
from .._engine.job import Trait
from .._engine.law import law
from .._types import Array, ArrayLike, Shape

_mixed_poisson = law(
    "NegativeBinomial2",
    Trait.LOOPS | Trait.DISCRETE | Trait.COUNTS,
    concentration=SHAPE,
    scale=NONNEGATIVE,
)(draw_mixed_poisson)


class Poisson(distributions.Poisson):
    """NumPyro's `Poisson(rate)`.

    >>> jaxsim.numpyro.Poisson(4.0).sample(key, (3,)).shape
    (3,)
    """

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return random.poisson(key, self.rate, self.shape(sample_shape))


class NegativeBinomial2(distributions.NegativeBinomial2):
    """NumPyro's `NegativeBinomial2(mean, concentration)`.

    >>> jaxsim.numpyro.NegativeBinomial2(4.0, 2.0).sample(key, (3,)).shape
    (3,)
    """

    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        # From the rate, because p = rate / (1 + rate) rounds to 1 at a large concentration.
        dtype, shape = as_dtype(int, kinds="integer"), self.shape(sample_shape)
        return _mixed_poisson(key, shape, dtype, None, self.concentration, 1 / self.rate)


class BinomialProbs(distributions.BinomialProbs):
    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return random.binomial(key, self.total_count, self.probs, self.shape(sample_shape), int)


class BinomialLogits(distributions.BinomialLogits):
    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        # Count the rarer outcome, whose probability does not round to 1.
        p = jax.nn.sigmoid(-jnp.abs(self.logits * 1.0))
        rare = random.binomial(key, self.total_count, p, self.shape(sample_shape), int)
        rest = jnp.asarray(self.total_count).astype(rare.dtype) - rare
        return spoil(rare >= 0, jnp.where(self.logits > 0, rest, rare))


class CategoricalProbs(distributions.CategoricalProbs):
    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return random.categorical(key, jnp.log(self.probs), shape=self.shape(sample_shape))


class CategoricalLogits(distributions.CategoricalLogits):
    def sample(self, key: Array, sample_shape: Shape = ()) -> Array:
        return random.categorical(key, self.logits, shape=self.shape(sample_shape))


def _either(classes: tuple[Any, Any], probs: Any, logits: Any, *args: Any, **kwargs: Any) -> Any:
    if (probs is None) == (logits is None):
        raise ValueError("Got both or neither of probs and logits. Pass exactly one.")
    kind, parameter = (classes[0], probs) if logits is None else (classes[1], logits)
    return kind(parameter, *args, **kwargs)


def Binomial(
    total_count: ArrayLike = 1,
    probs: ArrayLike | None = None,
    logits: ArrayLike | None = None,
    *,
    validate_args: bool | None = None,
) -> Any:
    """NumPyro's `Binomial`, from either `probs` or `logits`.

    >>> int(jaxsim.numpyro.Binomial(7, probs=1.0).sample(key))
    7
    """
    classes = BinomialProbs, BinomialLogits
    return _either(classes, probs, logits, total_count, validate_args=validate_args)


def Categorical(
    probs: ArrayLike | None = None,
    logits: ArrayLike | None = None,
    *,
    validate_args: bool | None = None,
) -> Any:
    """NumPyro's `Categorical`, from either `probs` or `logits`.

    >>> int(jaxsim.numpyro.Categorical(jnp.array([0.0, 1.0])).sample(key))
    1
    """
    classes = CategoricalProbs, CategoricalLogits
    return _either(classes, probs, logits, validate_args=validate_args)
