"""The distribution of a monotone function of a draw."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

from ..._arguments.dtypes import as_dtype
from ..._arguments.options import as_function
from ..._backend.modes import standard_promotion
from ..._distribution import calls
from ..._distribution.adapter import as_law
from ..._distribution.base import Distribution
from ..._distribution.convert import as_distribution
from ..._distribution.parts import with_labels
from ..._types import Elementwise
from .independent import Independent, independent
from .transformed.base import Transformed, require_monotone
from .transformed.by_chain import by_links
from .transformed.by_functions import ByFunctions
from .transformed.logarithm import Logarithm
from .transformed.steps import NotAChain, read_chain


def _by_steps(parent: Any, links: Sequence[tuple[str, Any]]) -> Transformed:
    if not (links and links[0][0] == "log" and not parent._event_shape and parent._has_pole):
        return by_links(parent, links)
    logarithm = Logarithm(parent, (None,), (("log", None),))
    return by_links(logarithm, links[1:]) if links[1:] else logarithm


def transform(
    law: Distribution, f: Elementwise, inverse: Elementwise | None = None
) -> Distribution:
    """Return the distribution of f(X), for an elementwise f that is monotone on X's support.

    The inverse is found if f is a chain of arithmetic with constants, powers, `exp`, `log`, `tanh`,
    `sigmoid`, `softplus`, `logit` and their like. `sample_and_log_prob` never needs it, and so is
    right even where f rounds to an end of its range.

    Args:
        law: a distribution of numbers or of vectors. A Dirichlet is refused, since its draws lie on
            a surface, and an elementwise change of variables does not give their density.
        f: it may rise or fall, and may close over traced values.
        inverse: needed for any other f. The two are then checked at 129 quantiles of the law.

    Returns:
        A distribution. If a traced f or law makes f not monotone, its results are NaN.

    Raises:
        ValueError: if f is not monotone on the support, or its inverse is not known.

    >>> squashed = stats.transform(stats.norm(0.0, 0.5), jnp.tanh)
    >>> print(f"{squashed.cdf(0.5):.3f}")
    0.864
    """
    parent = as_law(as_distribution("law", law))
    if isinstance(f, list):  # This is how a pickle holds a chain.
        return _by_steps(parent, f)
    function = as_function("f", f)
    if isinstance(parent, Independent):
        named = parent._named()
        return independent(transform(named["law"], f, inverse), named["ndim"])
    if not parent._fills_space:
        raise ValueError("transform: this law lies on a simplex. Transform its draws instead.")
    result: Transformed
    with standard_promotion(), calls.host_arrays_allowed():
        try:
            dtype = as_dtype(None) if parent.is_discrete else parent._dtype
            result = _by_steps(parent, read_chain(function, dtype))
        except NotAChain as error:
            if inverse is None:
                raise ValueError(
                    f"transform cannot invert f, since {error}. If f is elementwise and monotone, "
                    "pass inverse=."
                ) from None
            as_function("inverse", inverse)
            result = ByFunctions(
                parent, *(x if inspect.isroutine(x) else functools.partial(x) for x in (f, inverse))
            )
        _ = result._batch_shape  # It raises unless the parameters broadcast.
        require_monotone(result)
    return with_labels(result, parent._labels)
