"""Monte Carlo estimates and replicated experiments, the same on any number of devices."""

from .._stored import publish as _publish
from ._estimate import Estimate
from ._expectation import expectation
from ._integrate import integrate
from ._mean import gradient, mean
from ._pool import pool
from ._probability import probability
from ._quantile import quantile, shortfall
from ._replicate import replicate
from ._warnings import ErrorBarWarning, GradientWarning

__all__ = [
    "ErrorBarWarning",
    "Estimate",
    "GradientWarning",
    "expectation",
    "gradient",
    "integrate",
    "mean",
    "pool",
    "probability",
    "quantile",
    "replicate",
    "shortfall",
]
_publish(globals())
