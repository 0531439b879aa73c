"""Checking a sampler against the law it should have."""

from ._fit import GoodnessOfFit, goodness_of_fit

__all__ = ["GoodnessOfFit", "goodness_of_fit"]
