"""Exact, fast, reproducible random variates for JAX.

`jaxsim.plot` and `jaxsim.numpyro` need an extra, and load only when imported by name.
"""

from . import compose, diagnostics, markov, methods, montecarlo, random, walks
from ._core.checks import without_checkify

__version__ = "0.1.0"
__all__ = [
    "compose",
    "diagnostics",
    "markov",
    "methods",
    "montecarlo",
    "random",
    "walks",
    "without_checkify",
]
