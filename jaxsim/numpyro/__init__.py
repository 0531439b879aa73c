"""NumPyro distributions that sample through jaxsim. Needs the `numpyro` extra.

Each has the arguments, `log_prob` and everything else of its namesake in
`numpyro.distributions`, of which it is, or returns, a subclass.
"""

try:
    import numpyro as _numpyro  # noqa: F401
except ImportError as error:
    raise ImportError("jaxsim.numpyro needs NumPyro. Install jaxsim-sampling[numpyro].") from error

from .._stored import publish as _publish
from ._continuous import Beta, Dirichlet, Exponential, Gamma, Normal, StudentT, TruncatedNormal
from ._discrete import Binomial, Categorical, NegativeBinomial2, Poisson

__all__ = [
    "Beta",
    "Binomial",
    "Categorical",
    "Dirichlet",
    "Exponential",
    "Gamma",
    "NegativeBinomial2",
    "Normal",
    "Poisson",
    "StudentT",
    "TruncatedNormal",
]
_publish(globals())
