"""Packages that the suite can do without. A test that needs a missing one is skipped, by name."""

import importlib
import importlib.util

import pytest

OPTIONAL = {
    *("blackjax", "chex", "diffrax", "equinox", "flatbuffers", "flax", "funsor", "hypothesis"),
    *("matplotlib", "mpmath", "numpyro", "optax", "pandas", "tqdm"),
}


def missing_packages():
    return sorted(name for name in OPTIONAL if importlib.util.find_spec(name) is None)


def missing_package(error):
    """Return the optional package whose absence led to this error, or None."""
    while error is not None:
        name = isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0]
        if name in OPTIONAL:
            return name
        error = error.__cause__
    return None


class _Missing:
    def __init__(self, package):
        self._package = package

    def __getattr__(self, name):
        if name.startswith("_") or name == "pytestmark":  # pytest looks at every global.
            raise AttributeError(name)
        pytest.skip(f"{self._package} is not installed", allow_module_level=True)


def optional(name):
    """Import a module, or return a stand-in that skips whatever uses it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        if package := missing_package(error):
            return _Missing(package)
        raise
