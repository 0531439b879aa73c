"""Patch JAX as soon as a program has imported it. `python -m jaxsim` puts this on PYTHONPATH.

Python runs a module of this name as it starts, so workers and subprocesses get it too.
It imports neither JAX nor jaxsim early, since a program may first set their environment variables.
"""

import importlib
import importlib.util
import os
import sys
from typing import Any

_FOLDER = os.path.dirname(os.path.abspath(__file__))
_WATCHED = ("jax", "jaxsim")


class _Watcher:
    """An import hook that waits until JAX is whole, and no import of jaxsim is under way."""

    def __init__(self) -> None:
        self.loading: set[str] = set()

    def find_spec(self, name: str, *_: Any) -> Any:
        if name not in _WATCHED or name in self.loading:
            return None
        self.loading.add(name)  # So that the search below passes this hook by.
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.loading.discard(name)
        if spec and spec.loader:
            load = spec.loader.exec_module
            spec.loader.exec_module = lambda module: self.load(name, load, module)
        return spec

    def load(self, name: str, load: Any, module: Any) -> None:
        self.loading.add(name)
        try:
            load(module)
        finally:
            self.loading.discard(name)
        if not self.loading and self in sys.meta_path:
            sys.meta_path.remove(self)
            if "jaxsim" not in sys.modules and not importlib.util.find_spec("jaxsim"):
                sys.path.append(os.path.normpath(os.path.join(_FOLDER, "../../..")))
            importlib.import_module("jaxsim").patch(os.environ.get("JAXSIM_PATCH") != "hash")


def _start() -> None:
    sys.path[:] = [x for x in sys.path if os.path.abspath(x) != _FOLDER]
    sys.meta_path.insert(0, _Watcher())
    # This file hides any other of its name, which must still run.
    ours = sys.modules.pop(__name__)
    if importlib.util.find_spec(__name__):
        importlib.import_module(__name__)
    sys.modules.setdefault(__name__, ours)


if __name__ == "sitecustomize":
    _start()
