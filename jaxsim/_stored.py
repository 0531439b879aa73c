"""Pickles: new ones name public paths alone, and those of every release go on loading."""

import sys
import types
from typing import Any, ClassVar

#: Private modules that release 0.1.0 wrote into pickles, and where their names live now.
_MOVED = {
    "_core": "_bits",
    "_core.variates": "_bits.transforms",
    "_core.checks": "_arguments.checks",
    **{
        f"random._{name}": "random"
        for name in (
            *("ball", "beta", "binomial", "bits", "chisquare", "choice", "exponential", "gamma"),
            *("hypergeometric", "multinomial", "multivariate", "normal", "permutation", "poisson"),
            *("symmetric", "truncated_normal", "uniform", "vonmises", "waiting", "wald"),
        )
    },
}


def keep_old_paths(package: str) -> None:
    """Register the modules of release 0.1.0 under their old names, which its pickles import.

    Unpickling gives no other hook: it looks the module up in `sys.modules`.
    """
    for old, new in _MOVED.items():
        alias = types.ModuleType(f"{package}.{old}")
        names = vars(sys.modules[f"{package}.{new}"])
        vars(alias).update({name: x for name, x in names.items() if not name.startswith("_")})
        vars(alias)["Bits"] = names.get("U64")  # Its name in that release.
        alias.__path__ = []
        sys.modules[alias.__name__] = alias


def publish(namespace: dict[str, Any]) -> None:
    """Make a namespace the home of the functions and classes that it exports."""
    for name in namespace["__all__"]:
        if getattr(namespace[name], "__module__", "").startswith(namespace["__name__"] + "."):
            namespace[name].__module__ = namespace["__name__"]


class Stored:
    """A dataclass whose private records are pickled as plain tuples."""

    #: For each field that holds a private record: what makes it again from its items.
    _RECORDS: ClassVar[dict[str, Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: _plain(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for name, make in self._RECORDS.items():
            if type(state[name]) is tuple:  # Format 1 stored the record itself.
                vars(self)[name] = make(*state[name])


def _plain(value: Any) -> Any:
    if hasattr(value, "__dataclass_fields__"):
        value = tuple(vars(value).values())
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value
