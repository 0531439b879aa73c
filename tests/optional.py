"""Packages that the suite can do without. A test that needs a missing one is skipped, by name."""

import importlib
import importlib.metadata
import importlib.util
import traceback

import pytest

OLDEST_JAX = "0.10.2"
OPTIONAL = {
    *("blackjax", "chex", "diffrax", "equinox", "flatbuffers", "flax", "funsor", "hypothesis"),
    *("gymnax", "matplotlib", "mpmath", "numpyro", "optax", "pandas", "tqdm"),
}


def missing_packages():
    return sorted(name for name in OPTIONAL if importlib.util.find_spec(name) is None)


def reason_to_skip(error):
    """Return why this error shows that an optional package cannot be used, or None."""
    while error is not None:
        module = getattr(error, "name", None) or ""
        if isinstance(error, ModuleNotFoundError) and module.partition(".")[0] in OPTIONAL:
            return f"{module.partition('.')[0]} is not installed"
        if module.startswith("jax._src") and (package := _importer(error)) in OPTIONAL:
            # The packages have caught up with the oldest JAX, so there this is a failure.
            is_oldest = importlib.metadata.version("jax") == OLDEST_JAX
            return None if is_oldest else f"{package} imports a private name that this JAX lacks"
        error = error.__cause__
    return None


def _importer(error):
    """Return the package whose own statement raised an error."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return frame.f_globals["__name__"].partition(".")[0]


class _Missing:
    def __init__(self, reason):
        self._reason = reason

    def __getattr__(self, name):
        if name.startswith("_") or name == "pytestmark":  # pytest looks at every global.
            raise AttributeError(name)
        pytest.skip(self._reason, allow_module_level=True)


def optional(name):
    """Import a module, or return a stand-in that skips whatever uses it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        if reason := reason_to_skip(error):
            return _Missing(reason)
        raise
