"""Distributions as objects: densities, tails, quantiles, moments and draws, with SciPy's names.

They pass through `jit`, `vmap` and `grad`, and keep their digits in float32. Where a function takes
a `law`, give it a `Distribution`, such as `stats.gamma(2.0)` or the result of `stats.truncate`.
"""

from .._distribution.base import Distribution
from .._stored import publish as _publish
from ._combinators.copula import copula
from ._combinators.independent import independent
from ._combinators.mixture import mixture
from ._combinators.order import order_statistic
from ._combinators.transform import transform
from ._combinators.truncate import truncate
from ._core.family import Family
from ._core.frozen import Frozen
from ._divergence import kl_divergence
from ._families.bernoulli import bernoulli
from ._families.beta import beta
from ._families.binom import binom
from ._families.categorical import categorical
from ._families.cauchy import cauchy
from ._families.chi2 import chi2
from ._families.dirichlet import dirichlet
from ._families.expon import expon
from ._families.f import f
from ._families.gamma import gamma
from ._families.genextreme import genextreme
from ._families.gennorm import gennorm
from ._families.genpareto import genpareto
from ._families.geom import geom
from ._families.gumbel_r import gumbel_r
from ._families.halfcauchy import halfcauchy
from ._families.halfnorm import halfnorm
from ._families.invgamma import invgamma
from ._families.invgauss import invgauss
from ._families.laplace import laplace
from ._families.logistic import logistic
from ._families.lognorm import lognorm
from ._families.loguniform import loguniform
from ._families.maxwell import maxwell
from ._families.multinomial import multinomial
from ._families.multivariate_normal import multivariate_normal
from ._families.multivariate_t import multivariate_t
from ._families.nbinom import nbinom
from ._families.norm import norm
from ._families.pareto import pareto
from ._families.poisson import poisson
from ._families.powerlaw import powerlaw
from ._families.randint import randint
from ._families.rayleigh import rayleigh
from ._families.t import t
from ._families.triang import triang
from ._families.truncnorm import truncnorm
from ._families.uniform import uniform
from ._families.weibull_min import weibull_min

__all__ = [
    "Distribution",
    "Family",
    "Frozen",
    "bernoulli",
    "beta",
    "binom",
    "categorical",
    "cauchy",
    "chi2",
    "copula",
    "dirichlet",
    "expon",
    "f",
    "gamma",
    "genextreme",
    "gennorm",
    "genpareto",
    "geom",
    "gumbel_r",
    "halfcauchy",
    "halfnorm",
    "independent",
    "invgamma",
    "invgauss",
    "kl_divergence",
    "laplace",
    "logistic",
    "lognorm",
    "loguniform",
    "maxwell",
    "mixture",
    "multinomial",
    "multivariate_normal",
    "multivariate_t",
    "nbinom",
    "norm",
    "order_statistic",
    "pareto",
    "poisson",
    "powerlaw",
    "randint",
    "rayleigh",
    "t",
    "transform",
    "triang",
    "truncate",
    "truncnorm",
    "uniform",
    "weibull_min",
]
_publish(globals())
Distribution.__module__ = __name__  # It is defined lower down, where the tables can reach it.
