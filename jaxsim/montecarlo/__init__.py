"""Monte Carlo estimates and replicated experiments, the same on any number of devices."""

from .._stored import publish as _publish
from ._estimate import Estimate
from ._expectation import expectation
from ._integrate import integrate
from ._replicate import replicate

__all__ = ["Estimate", "expectation", "integrate", "replicate"]
_publish(globals())
