"""Monte Carlo estimates and replicated experiments, the same on any number of devices."""

from ._estimate import Estimate, expectation, integrate
from ._replicate import replicate

__all__ = ["Estimate", "expectation", "integrate", "replicate"]
