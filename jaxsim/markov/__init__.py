"""Markov chains. Paths are time-first and include the start: (steps // thin + 1, *shape)."""

from .._stored import publish as _publish
from ._chain import Chain
from ._construct import chain
from ._fit import fit
from ._general import simulate
from ._graph import Classes
from ._named import bernoulli_laplace, birth_death, ehrenfest

__all__ = [
    "Chain",
    "Classes",
    "bernoulli_laplace",
    "birth_death",
    "chain",
    "ehrenfest",
    "fit",
    "simulate",
]
_publish(globals())
