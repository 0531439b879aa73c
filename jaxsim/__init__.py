"""Exact, fast, reproducible random variates for JAX.

Most programs need three namespaces: `random` for draws, `stats` for distributions and `montecarlo`
for estimates. `patch()` serves code that calls `jax.random` itself.

`jaxsim.plot` and `jaxsim.numpyro` need an extra, and load only when imported by name.
"""

from . import compose, diagnostics, markov, methods, montecarlo, qmc, random, stats, walks
from ._arguments.checks import without_checkify
from ._patch.switch import patch, unpatch
from ._stored import keep_old_paths as _keep_old_paths
from ._stored import publish as _publish

__version__ = "0.5.0"
__all__ = [
    "compose",
    "diagnostics",
    "markov",
    "methods",
    "montecarlo",
    "patch",
    "qmc",
    "random",
    "stats",
    "unpatch",
    "walks",
    "without_checkify",
]
_publish(globals())
_keep_old_paths(__name__)
