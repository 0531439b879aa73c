"""Figures of draws, paths and estimates. Needs matplotlib, from the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("jaxsim.plot needs matplotlib. Install jaxsim-sampling[plot].") from error

from .._stored import publish as _publish
from ._figures import convergence, histogram, paths

__all__ = ["convergence", "histogram", "paths"]
_publish(globals())
