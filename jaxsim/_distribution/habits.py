"""Telling a user of SciPy, Distrax or PyTorch what to write here in place of a habit."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PARAMETERS = "loc scale rate concentration df logits low high total_count distribution args kwds"
#: For each attribute that they may try, what to use.
ATTRIBUTES = {
    "rvs": "sample(key, shape)",
    "rsample": "sample(key, shape), whose continuous draws have gradients",
    "prob": "pdf or pmf",
    "probs": "pmf(jnp.arange(count)) for the probabilities, or parameters for what was given",
    "stddev": "std",
    "variance": "var",
    "covariance": "cov",
    "icdf": "ppf",
    "log_cdf": "logcdf",
    "survival_function": "sf",
    "log_survival_function": "logsf",
    "kl_divergence": "stats.kl_divergence(p, q)",
    "cross_entropy": "p.entropy() + stats.kl_divergence(p, q)",
    "fit": "an optimiser, such as Optax, on the sum of log_prob; jaxsim fits no distributions",
    "stats": "mean and var",
    **dict.fromkeys(("expect", "moment"), "montecarlo.expectation"),
    **{name: "parameters, which is a dict" for name in _PARAMETERS.split()},
}
#: Likewise for each keyword.
_KEYWORDS = {
    **dict.fromkeys(("seed", "rng", "random_state"), "Pass a key as the first argument."),
    "size": "Pass shape, after the key.",
    "sample_shape": "Pass shape=sample_shape + batch_shape, since shape includes the batch.",
    "probs": "Pass p.",
}


def missing_attribute(owner: str, name: str) -> AttributeError:
    hint = f" Use {ATTRIBUTES[name]}." if name in ATTRIBUTES else ""
    return AttributeError(f"{owner} has no attribute {name!r}.{hint}", name=name)


def with_hints(function: _Function) -> _Function:
    """Let a function say what to pass in place of another library's keyword."""

    @functools.wraps(function)
    def hinting(*arguments: Any, **keywords: Any) -> Any:
        if habits := [name for name in keywords if name in _KEYWORDS]:
            hints = " ".join(_KEYWORDS[name] for name in habits)
            raise TypeError(f"{function.__name__} takes no {' or '.join(habits)}. {hints}")
        return function(*arguments, **keywords)

    return cast(_Function, hinting)
