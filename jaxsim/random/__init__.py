"""Named distributions: a drop-in for `jax.random`, with the laws that NumPy adds to it.

Every sampler takes the key first. `shape` defaults to that of the parameters, which broadcast
against it; `dtype` is the type of the draws; `out_sharding` says where they live. A bad
concrete parameter raises, and a bad traced one gives NaN, or -1, in its own element.

The laws are those of `jax.random`, but the values for a given key are not, `bits` apart.
"""

import jax.random as _jax_random
from jax.random import (
    PRNGKey,
    clone,
    fold_in,
    key,
    key_data,
    key_dtype,
    key_impl,
    split,
    wrap_key_data,
)

from .._core.types import Array as _Array
from ._ball import ball, generalized_normal
from ._beta import beta, dirichlet
from ._binomial import binomial
from ._bits import bernoulli, bits, rademacher, randint
from ._chisquare import chisquare, f, noncentral_chisquare, noncentral_f, t
from ._choice import categorical, choice
from ._exponential import exponential, gumbel, hyperexponential, pareto, rayleigh, weibull_min
from ._gamma import erlang, gamma, loggamma
from ._hypergeometric import hypergeometric
from ._multinomial import multinomial, multivariate_hypergeometric
from ._multivariate import bivariate_normal, multivariate_normal, orthogonal
from ._normal import double_sided_maxwell, half_normal, lognormal, maxwell, normal
from ._permutation import permutation
from ._poisson import poisson
from ._symmetric import cauchy, laplace, logistic
from ._truncated_normal import truncated_normal
from ._uniform import power, triangular, uniform
from ._vonmises import vonmises
from ._waiting import geometric, logseries, negative_binomial, zipf
from ._wald import wald

#: The annotation for a key. Older versions of JAX call it `jax.Array`.
Key = getattr(_jax_random, "Key", _Array)

__all__ = [
    "Key",
    "PRNGKey",
    "ball",
    "bernoulli",
    "beta",
    "binomial",
    "bits",
    "bivariate_normal",
    "categorical",
    "cauchy",
    "chisquare",
    "choice",
    "clone",
    "dirichlet",
    "double_sided_maxwell",
    "erlang",
    "exponential",
    "f",
    "fold_in",
    "gamma",
    "generalized_normal",
    "geometric",
    "gumbel",
    "half_normal",
    "hyperexponential",
    "hypergeometric",
    "key",
    "key_data",
    "key_dtype",
    "key_impl",
    "laplace",
    "loggamma",
    "logistic",
    "lognormal",
    "logseries",
    "maxwell",
    "multinomial",
    "multivariate_hypergeometric",
    "multivariate_normal",
    "negative_binomial",
    "noncentral_chisquare",
    "noncentral_f",
    "normal",
    "orthogonal",
    "pareto",
    "permutation",
    "poisson",
    "power",
    "rademacher",
    "randint",
    "rayleigh",
    "split",
    "t",
    "triangular",
    "truncated_normal",
    "uniform",
    "vonmises",
    "wald",
    "weibull_min",
    "wrap_key_data",
    "zipf",
]
