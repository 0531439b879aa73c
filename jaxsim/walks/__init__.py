"""Random walks and their diffusion limit. Paths are time-first."""

from .._stored import publish as _publish
from ._diffusion import brownian, diffusivity, heat_kernel
from ._iid import iid
from ._simple import endpoint, simple

__all__ = ["brownian", "diffusivity", "endpoint", "heat_kernel", "iid", "simple"]
_publish(globals())
