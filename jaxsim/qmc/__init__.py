"""Points that fill the unit cube more evenly than independent ones."""

from .._stored import publish as _publish
from ._latin_hypercube import latin_hypercube
from ._sobol import sobol

__all__ = ["latin_hypercube", "sobol"]
_publish(globals())
