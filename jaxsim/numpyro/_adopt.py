"""One mechanism that makes a subclass of each NumPyro distribution in the tables."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any

from numpyro import distributions

from .._types import Array, ArrayLike, Shape
from . import _continuous, _discrete, _tails

SAMPLERS = _continuous.SAMPLERS | _discrete.SAMPLERS


def _methods(name: str, parent: Any) -> dict[str, Any]:
    def sample(self: Any, key: Array, sample_shape: Shape = ()) -> Array:
        x = SAMPLERS[name](self, key, (*sample_shape, *self.batch_shape))
        return parent.sample(self, key, sample_shape) if x is NotImplemented else x

    def cdf(self: Any, value: ArrayLike) -> Array:
        return _tails.TAILS[name](self).cdf(value)

    def icdf(self: Any, q: ArrayLike) -> Array:
        return _tails.TAILS[name](self).ppf(q)

    # A transformed distribution would otherwise sample its base under `numpyro.sample`.
    methods = {
        "sample": sample,
        "sample_with_intermediates": lambda self, *args, **kwargs: (
            self.sample(*args, **kwargs),
            [],
        ),
    }
    return methods | ({"cdf": cdf, "icdf": icdf} if name in _tails.TAILS else {})


@functools.cache
def _subclass(parent: Any) -> Any:
    name = parent.__name__
    doc = f"`numpyro.distributions.{name}`, sampling through jaxsim."
    names = {"__module__": __package__, "__doc__": doc}
    return type(parent)(name, (parent,), _methods(name, parent) | names)


def _adopted(made: Any) -> Any:
    """A new distribution of NumPyro's, as ours if we have its law."""
    kind = type(made)
    if kind.__name__ in SAMPLERS and kind is getattr(distributions, kind.__name__):
        made.__class__ = _subclass(kind)
    return made


def _factory(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def make(*args: Any, **kwargs: Any) -> Any:
        made = function(*args, **kwargs)
        is_given = any(made is x for x in (*args, *kwargs.values()))
        return made if is_given else _adopted(made)

    make.__module__ = __package__
    return make


#: Functions that choose one of the classes.
FACTORIES = (
    *("Bernoulli", "Binomial", "Categorical", "Geometric", "Multinomial", "NegativeBinomial"),
    *("TruncatedDistribution", "TruncatedGamma", "TruncatedNormal"),
)


def replacements() -> dict[str, Any]:
    known = vars(distributions)
    classes = {name: _subclass(known[name]) for name in SAMPLERS if name in known}
    return classes | {name: _factory(known[name]) for name in FACTORIES if name in known}


def alias_submodules(package: str) -> None:
    """So that `from jaxsim.numpyro.transforms import ...` works too."""
    for name, module in vars(distributions).items():
        if inspect.ismodule(module) and module.__name__.startswith(distributions.__name__):
            sys.modules[f"{package}.{name}"] = module


def keep_old_paths() -> None:
    """Pickles of release 0.1.0 name the classes in the modules of the tables."""
    for module in (_continuous, _discrete):
        for name in module.SAMPLERS.keys() & vars(distributions).keys():
            old = name.replace("TruncatedDistribution", "TruncatedNormal")
            setattr(module, old, _subclass(getattr(distributions, name)))
