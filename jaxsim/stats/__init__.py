"""CDFs and quantiles of the main laws, with SciPy's parameters, differentiable in all of them."""

from .._stored import publish as _publish
from ._continuous import beta, chi2, f, gamma, norm, t
from ._discrete import binom, nbinom, poisson
from ._family import Family, Frozen

__all__ = [
    "Family",
    "Frozen",
    "beta",
    "binom",
    "chi2",
    "f",
    "gamma",
    "nbinom",
    "norm",
    "poisson",
    "t",
]
_publish(globals())
