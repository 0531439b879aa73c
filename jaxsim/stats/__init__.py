"""Distributions as objects: densities, tails, quantiles, moments and draws, with SciPy's names.

All work under `jit`, `vmap` and `grad`, and keep their digits in float32.
"""

from .._distribution.base import Distribution
from .._stored import publish as _publish
from ._closed_form import (
    cauchy,
    expon,
    gumbel_r,
    laplace,
    logistic,
    pareto,
    rayleigh,
    triang,
    uniform,
    weibull_min,
)
from ._continuous import beta, chi2, f, gamma, invgamma, t
from ._discrete import bernoulli, binom, geom, nbinom, poisson, randint
from ._family import Family
from ._frozen import Frozen
from ._mixture import mixture
from ._normal import halfnorm, lognorm, norm, truncnorm
from ._order import order_statistic
from ._truncate import truncate

__all__ = [
    "Distribution",
    "Family",
    "Frozen",
    "bernoulli",
    "beta",
    "binom",
    "cauchy",
    "chi2",
    "expon",
    "f",
    "gamma",
    "geom",
    "gumbel_r",
    "halfnorm",
    "invgamma",
    "laplace",
    "logistic",
    "lognorm",
    "mixture",
    "nbinom",
    "norm",
    "order_statistic",
    "pareto",
    "poisson",
    "randint",
    "rayleigh",
    "t",
    "triang",
    "truncate",
    "truncnorm",
    "uniform",
    "weibull_min",
]
_publish(globals())
Distribution.__module__ = __name__  # It is defined lower down, where the tables can reach it.
