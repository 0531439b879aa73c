"""Marking draws with their probabilities, so that an estimate can differentiate them.

`montecarlo` traces a simulation with `traced_with_marks`. Only then does a sampler pass its draws
through a *mark*, an identity primitive that holds their `Score`. Any other trace has none of this.

A draw stands between two marks. `opening` passes its key through the first, and `marked` passes its
result through the second. So a reader can tell which keys and which other draws belong to it.
docs/gradients.md has the estimator that reads the marks.

A draw that is a function of standard normals also passes through `invertible`, which records that
function. `montecarlo/_normals` can then choose the normals.
"""

import contextvars
import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._arguments.keys import as_key, unconsumed
from .._backend.modes import standard_promotion, varying_like
from .._math.gradients import moving, no_gradient
from .._types import Array, Numbers, PyTree, Shape


class Kind(enum.Enum):
    """What a mark stands on."""

    #: The key of a draw that is about to be made.
    OPENING = enum.auto()
    #: A draw with no derivative of its own.
    DISCRETE = enum.auto()
    #: Likewise, but it is an index, and its deviation is that of its one-hot vector.
    INDEX = enum.auto()
    #: A draw that has a derivative, and is scored only if that would meet a jump.
    CONTINUOUS = enum.auto()
    #: A draw, with the function that makes it from standard normals.
    INVERTIBLE = enum.auto()
    #: The log density that came with the continuous draw which was marked last.
    LOG_DENSITY = enum.auto()
    #: No draw, but a value whose derivative is right only if its edges stay where they are.
    BOUNDARY = enum.auto()
    #: Likewise for its second derivative.
    CORNER = enum.auto()
    #: No draw, but a step function of its edges.
    STEP = enum.auto()


class Score(NamedTuple):
    """What an estimator needs of a draw. Each array has its derivative in the parameters."""

    #: Terms whose sum is the log probability, up to what does not depend on the parameters.
    log_mass: Numbers = None
    #: The draw less its mean, if that is known.
    deviation: Numbers = None
    #: Numbers that must not move, such as a probability of 0, since no run shows what that does.
    edges: Numbers = None
    #: Logarithms of such numbers. They move if their derivative is infinite.
    log_edges: Numbers = None
    kind: Kind = Kind.DISCRETE


class Mark(NamedTuple):
    """The operands of a mark by name, or what a reader holds in their place. Most may be None."""

    value: Any
    key: Any
    log_mass: Any = None
    deviation: Any = None
    edges: Any = None
    log_edges: Any = None
    #: Those of a continuous draw's family, by name, each in the shape of the draws. For an
    #: invertible draw, the "leaves" of what its inverse reads.
    parameters: Any = None


class Inverted(NamedTuple):
    """A draw that was made from standard normals z."""

    value: Any
    #: For a discrete draw, its mean plus its standard deviation times z, which has a derivative.
    smooth: Numbers = None


class Inverse(NamedTuple):
    """The `Inverted` function(z, *arrays), for standard normals z of this shape."""

    function: Any
    shape: Shape


class About(NamedTuple):
    """What is static in a mark."""

    kind: Kind
    structure: Any
    #: For independent continuous numbers: the sampler of `random`, or the family of `stats`.
    family: str | None = None
    #: Whether `vmap` has made several draws with one key.
    shares_key: bool = False
    #: If an estimator has put it there, the number of the site that it is to score.
    site: int | None = None
    inverse: Inverse | None = None


def about(equation: Any) -> About | None:
    """Return what is static in a mark, or None for any other equation."""
    return equation.params["about"] if equation.primitive is mark_p else None


def kind_of(equation: Any) -> Kind:
    return equation.params["about"].kind


def read(equation: Any, operands: Sequence[Any]) -> Mark:
    """Name the operands of a mark."""
    return equation.params["about"].structure.unflatten(operands)


_wanted = contextvars.ContextVar("marks_wanted", default=False)
#: Return whether marks are wanted now.
wanted = _wanted.get
#: These are called before each trace with marks. The patch thus finds libraries imported after it.
PREPARATIONS: list[Callable[[], None]] = []
#: For the samplers that give only a name, quantile(z, *parameters). These need `stats`, which
#: stands above the samplers, so `montecarlo` fills them in.
QUANTILES: dict[str, Callable[..., Any]] = {}


def traced_with_marks(has_marks: bool, function: Callable[..., PyTree], *args: Any) -> Any:
    """Return the jaxpr of function(*args), with or without marks, and the shapes of its results.

    The trace has an axis of length 1 that nothing uses. JAX keys its caches by the axes in force,
    so no jitted function's trace crosses between code that has marks and code that has none.
    """
    for prepare in PREPARATIONS:
        prepare()
    token = _wanted.set(has_marks)
    try:
        axes = [("jaxsim marks" if has_marks else "jaxsim run", 1)]
        return jax.make_jaxpr(lambda *x: function(*x), axis_env=axes, return_shape=True)(*args)
    finally:
        _wanted.reset(token)


def opening(key: Array) -> Array:
    """Mark the start of a draw from this key. Pass the result to `marked`, after the draw."""
    return marked(unconsumed(as_key(key)), Score(kind=Kind.OPENING))


def marked(
    x: Array,
    score: Score,
    opened: Array | None = None,
    *,
    family: str | None = None,
    parameters: dict[str, Numbers] | None = None,
    site: int | None = None,
) -> Array:
    """Return x, with its score recorded in the trace. For a draw, `opened` is its opening."""
    own = {name: jnp.broadcast_to(y, jnp.shape(x)) for name, y in (parameters or {}).items()}
    key = unconsumed(opened)
    mark = Mark(x, key, score.log_mass, score.deviation, score.edges, score.log_edges, own)
    return _bound(mark, score.kind, family=family, site=site)


def _bound(mark: Mark, kind: Kind, **static: Any) -> Array:
    arrays, structure = jax.tree.flatten(mark)
    arrays = varying_like([*map(jnp.asarray, arrays)])
    return mark_p.bind(*arrays, about=About(kind, structure, **static))


def scored(
    key: Array, draw: Callable[..., Array], score: Callable[..., Score], *parameters: PyTree
) -> Array:
    """Return draw(*parameters). If marks are wanted, it is marked by score(x, *parameters)."""
    if not wanted():
        return draw(*parameters)
    opened, x = opening(key), draw(*lax.stop_gradient(parameters))
    with standard_promotion():
        return marked(x, score(lax.stop_gradient(x), *parameters), opened)


def continuous(key: Array, draw: Callable[[], Array], family: str, **parameters: Numbers) -> Array:
    """Return draw(). If marks are wanted, it is marked as a draw of this family."""
    if not wanted():
        return draw()
    opened = opening(key)
    return marked(draw(), Score(kind=Kind.CONTINUOUS), opened, family=family, parameters=parameters)


class _OfLeaves(NamedTuple):
    """A function of pytrees, called with their leaves. Unlike a closure, it equals its like."""

    function: Callable[..., Inverted]
    structure: Any

    def __call__(self, z: Array, *leaves: Array) -> Inverted:
        return self.function(z, *self.structure.unflatten(leaves))


class _Mapped(NamedTuple):
    function: Callable[..., Inverted]
    axes: tuple[int | None, ...]

    def __call__(self, z: Array, *leaves: Array) -> Inverted:
        return jax.vmap(self.function, (0, *self.axes))(z, *leaves)


def invertible(x: Array, key: Array, inverse: Inverse, *arguments: PyTree) -> Array:
    """Return x, the draw that has just used this key. If marks are wanted, record its inverse.

    inverse.function(z, *arguments) must have the distribution of x, and fail where x would. The
    function must equal its like in another trace, or that trace is compiled again.
    """
    if not wanted():
        return x
    leaves, structure = jax.tree.flatten(arguments)
    mark = Mark(x, unconsumed(as_key(key)), parameters={"leaves": leaves})
    own = inverse._replace(function=_OfLeaves(inverse.function, structure))
    return _bound(mark, Kind.INVERTIBLE, inverse=own)


def constant(what: str, tree: PyTree) -> PyTree:
    """Stop the gradient of what a discrete draw reads. In an estimate, asking for it raises."""
    return no_gradient(what, tree) if wanted() else lax.stop_gradient(tree)


def at_zero(x: Array) -> Array:
    """Return the edges of a parameter that cannot go below 0."""
    return jnp.where(x == 0, x, 0)


def times_log(count: Numbers, x: Array) -> Array:
    """Return count log x, with the derivative 0 where the count is 0."""
    return count * jnp.log(jnp.where((count > 0) & (x > 0), x, 1))


def _batch(operands: Any, axes: Any, *, about: About) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    count = 2 if about.inverse else len(operands)  # An inverse maps over its own arguments.
    arrays = [
        lax.broadcast(x, (size,)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[:count], axes, strict=False)
    ]
    if about.inverse:
        function = _Mapped(about.inverse.function, tuple(axes[count:]))
        about = about._replace(inverse=Inverse(function, (size, *about.inverse.shape)))
    has_one_key = about.structure.unflatten([axis is None for axis in axes]).key
    shares_key = about.shares_key or bool(has_one_key and size > 1)
    return mark_p.bind(*arrays, *operands[count:], about=about._replace(shares_key=shares_key)), 0


def _differentiate(primals: Any, tangents: Any, *, about: About) -> tuple[Array, Any]:
    """A derivative that the simulation takes itself has read the draw before its mark.

    The draw is then no longer known by its family or its inverse, since each of those stands for
    the only way to its value.
    """
    own = about._replace(family=None, inverse=None) if moving(tangents[:1]) else about
    return mark_p.bind(*primals, about=own), tangents[0]


#: Its operands are the leaves of a `Mark`, and it returns the first.
mark_p = Primitive("mark")
mark_p.def_impl(lambda x, *_, **__: x)
mark_p.def_abstract_eval(lambda x, *_, **__: x)
mlir.register_lowering(mark_p, lambda _, x, *__, **___: [x])
ad.primitive_jvps[mark_p] = _differentiate
batching.primitive_batchers[mark_p] = _batch
