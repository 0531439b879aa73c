"""Named distributions: a drop-in for `jax.random`, with the distributions that NumPy adds to it.

Every sampler takes the key first. `shape` defaults to that of the parameters, which broadcast
against it; `dtype` is the type of the draws; `out_sharding` says where they live. A bad
concrete parameter raises, and a bad traced one gives NaN, or -1, in its own element.

The distributions are those of `jax.random`. The values for a given key are not, except those of
`bits`, `split` and `fold_in`.
"""

import jax.random as _jax_random
from jax.random import (
    PRNGKey,
    clone,
    key,
    key_data,
    key_dtype,
    key_impl,
    wrap_key_data,
)

from .._engine.keys import fold_in, split
from .._stored import publish as _publish
from .._types import Array as _Array
from ._continuous.beta import beta
from ._continuous.cauchy import cauchy
from ._continuous.chisquare import chisquare, noncentral_chisquare
from ._continuous.erlang import erlang
from ._continuous.exponential import exponential
from ._continuous.f import f, noncentral_f
from ._continuous.gamma import gamma, loggamma
from ._continuous.generalized_normal import generalized_normal
from ._continuous.gumbel import gumbel
from ._continuous.hyperexponential import hyperexponential
from ._continuous.laplace import laplace
from ._continuous.logistic import logistic
from ._continuous.lognormal import lognormal
from ._continuous.maxwell import double_sided_maxwell, maxwell
from ._continuous.normal import half_normal, normal
from ._continuous.pareto import pareto
from ._continuous.power import power
from ._continuous.rayleigh import rayleigh
from ._continuous.t import t
from ._continuous.triangular import triangular
from ._continuous.truncated_normal import truncated_normal
from ._continuous.uniform import uniform
from ._continuous.vonmises import vonmises
from ._continuous.wald import wald
from ._continuous.weibull_min import weibull_min
from ._discrete.bernoulli import bernoulli
from ._discrete.binomial import binomial
from ._discrete.bits import bits
from ._discrete.geometric import geometric
from ._discrete.hypergeometric import hypergeometric
from ._discrete.logseries import logseries
from ._discrete.negative_binomial import negative_binomial
from ._discrete.poisson import poisson
from ._discrete.rademacher import rademacher
from ._discrete.randint import randint
from ._discrete.zipf import zipf
from ._selection.categorical import categorical
from ._selection.choice import choice
from ._selection.permutation import permutation
from ._vectors.ball import ball
from ._vectors.bivariate_normal import bivariate_normal
from ._vectors.dirichlet import dirichlet
from ._vectors.multinomial import multinomial
from ._vectors.multivariate_hypergeometric import multivariate_hypergeometric
from ._vectors.multivariate_normal import multivariate_normal
from ._vectors.orthogonal import orthogonal
from ._vectors.vonmises_fisher import vonmises_fisher
from ._vectors.wishart import wishart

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
    "vonmises_fisher",
    "wald",
    "weibull_min",
    "wishart",
    "wrap_key_data",
    "zipf",
]
_publish(globals())


def __getattr__(name: str) -> object:
    """`jax.random` exports one primitive, for the rule tables of custom interpreters."""
    if name == "random_gamma_p":
        return _jax_random.random_gamma_p
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
