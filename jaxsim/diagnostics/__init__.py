"""Checking a sampler against the distribution it should have."""

from .._stored import publish as _publish
from ._fit import GoodnessOfFit, goodness_of_fit

__all__ = ["GoodnessOfFit", "goodness_of_fit"]
_publish(globals())
