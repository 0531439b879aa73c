"""All of `numpyro.distributions`, sampling through jaxsim. Needs the `numpyro` extra.

To speed up a NumPyro model, call `jaxsim.patch()`, which needs no change to the model. Import this
module if you also want jaxsim's truncated samplers, CDFs and quantiles.

Each distribution that jaxsim can draw is a subclass of NumPyro's, with the same arguments and
`log_prob`. Every other name is NumPyro's own.

>>> import jaxsim.numpyro as dist
>>> dist.Gamma(2.0, 3.0).sample(key, (3,)).shape
(3,)
"""

try:
    from numpyro import distributions as _theirs
except ImportError as error:
    raise ImportError("jaxsim.numpyro needs NumPyro. Install jaxsim-sampling[numpyro].") from error

from ._adopt import alias_submodules as _alias_submodules
from ._adopt import keep_old_paths as _keep_old_paths
from ._adopt import replacements as _replacements

globals().update({name: getattr(_theirs, name) for name in _theirs.__all__} | _replacements())
__all__ = list(_theirs.__all__)
_alias_submodules(__name__)
_keep_old_paths()


def __getattr__(name: str) -> object:
    """What NumPyro has but does not list, such as `util`."""
    if name.startswith("_"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_theirs, name)
