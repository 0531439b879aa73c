"""Marking draws with their probabilities, so that an estimate can differentiate them.

`montecarlo` traces a simulation with `traced_with_marks`. Only then does a sampler pass its draws
through `mark`, an identity primitive that holds their `Score`. Any other trace has none of this.
docs/gradients.md has the estimator that reads the marks.
"""

import contextvars
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._arguments.keys import as_key, unconsumed
from .._backend.modes import standard_promotion, varying_like
from .._math.gradients import no_gradient
from .._types import Array, Numbers, PyTree


class Purpose(enum.Enum):
    """Why a function is being traced with marks."""

    SIMULATION = "jaxsim simulation"
    #: Here a gradient that needs no marks stays the one that the draws have by themselves.
    EXPECTATION = "jaxsim expectation"


class Kind(enum.Enum):
    """What a mark stands on."""

    #: A draw with no derivative of its own.
    DISCRETE = enum.auto()
    #: Likewise, but it is an index, and its deviation is that of its one-hot vector.
    INDEX = enum.auto()
    #: A draw that has a derivative, and is scored only if that would meet a jump.
    CONTINUOUS = enum.auto()
    #: A draw from (0, 1), which a comparison makes into a Bernoulli draw.
    UNIFORM = enum.auto()
    #: No draw, but only edges.
    BOUNDARY = enum.auto()


class Score(NamedTuple):
    """What an estimator needs of a draw. Each array has its derivative in the parameters."""

    #: Terms whose sum is the log probability, up to what does not depend on the parameters.
    log_mass: Numbers = 0.0
    #: The draw less its mean, if that is known.
    deviation: Numbers = None
    #: Numbers that must not move, such as a probability of 0, since no run shows what that does.
    edges: Numbers = 0.0
    #: Logarithms of such numbers. They move if their derivative is infinite.
    log_edges: Numbers = 0.0
    kind: Kind = Kind.DISCRETE


_purpose: contextvars.ContextVar[Purpose | None] = contextvars.ContextVar("purpose", default=None)
#: Return why marks are wanted now, or None if they are not.
wanted = _purpose.get


def traced_with_marks(purpose: Purpose | None, function: Callable[..., PyTree], *args: Any) -> Any:
    """Return the jaxpr of function(*args), and the shapes of its results. None asks for no marks.

    The trace has an axis of length 1 that nothing uses. JAX keys its caches by the axes in force,
    so no jitted function's trace crosses between code that has marks and code that has none.
    """
    token = _purpose.set(purpose)
    try:
        axes = [(purpose.value if purpose else "jaxsim run", 1)]
        return jax.make_jaxpr(lambda *x: function(*x), axis_env=axes, return_shape=True)(*args)
    finally:
        _purpose.reset(token)


def marked(x: Array, key: Array | None, score: Score) -> Array:
    """Return the draws x of this key, with their score recorded in the trace."""
    deviation = () if score.deviation is None else (score.deviation,)
    arrays = [*map(jnp.asarray, (x, score.log_mass, score.edges, score.log_edges, *deviation))]
    own_key = jnp.zeros((), bool) if key is None else unconsumed(as_key(key))
    x, *rest = varying_like(arrays)
    return mark_p.bind(x, own_key, *rest, kind=score.kind, shares_key=False)


def scored(
    key: Array | None, draw: Callable[..., Array], score: Callable[..., Score], *parameters: PyTree
) -> Array:
    """Return draw(*parameters). If marks are wanted, it is marked by score(x, *parameters)."""
    if not wanted():
        return draw(*parameters)
    x = draw(*lax.stop_gradient(parameters))
    with standard_promotion():
        # If `draw` marked x too, that mark has constant parameters and must get no linear term,
        # which would be biased. An empty mark keeps it from being differentiated through the score.
        return marked(x, key, score(marked(x, None, Score()), *parameters))


def constant(what: str, tree: PyTree) -> PyTree:
    """Stop the gradient of what a discrete draw reads. In an estimate, asking for it raises."""
    return no_gradient(what, tree) if wanted() else lax.stop_gradient(tree)


def at_zero(x: Array) -> Array:
    """Return the edges of a parameter that cannot go below 0."""
    return jnp.where(x == 0, x, 0)


def times_log(count: Numbers, x: Array) -> Array:
    """Return count log x, with the derivative 0 where the count is 0."""
    return count * jnp.log(jnp.where((count > 0) & (x > 0), x, 1))


def _batch(operands: Any, axes: Any, *, kind: Kind, shares_key: bool) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    x, key, *rest = (
        lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    )
    shares_key |= axes[1] is None and size > 1 and key.dtype != np.bool_
    return mark_p.bind(x, key, *rest, kind=kind, shares_key=shares_key), 0


#: Its operands are the draws, their key, and the arrays of their score with the deviation last.
mark_p = Primitive("mark")
mark_p.def_impl(lambda x, *_, **__: x)
mark_p.def_abstract_eval(lambda x, *_, **__: x)
mlir.register_lowering(mark_p, lambda _, x, *__, **___: [x])
ad.primitive_jvps[mark_p] = lambda primals, tangents, **parameters: (
    mark_p.bind(*primals, **parameters),
    tangents[0],
)
batching.primitive_batchers[mark_p] = _batch
