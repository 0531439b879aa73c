"""Following failed draws through whatever the user's sampler does with them.

A failed count is -1, and after `+ 1` it looks like any other. So code that sums the user's draws
runs the sampler's jaxpr here, and carries a mask beside each array: which of its elements depend on
a failure. Masks start where a sampler has `flagged` its draws. An element that `where` does not
select passes nothing on.

An equation of unknown form passes a failure in any operand to all its results. That can fail too
many elements, but never too few, and it changes nothing unless something has failed.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal as JaxprLiteral
from jax.extend.core import jaxprs_in_params

from .._arguments.checks import check_p
from .._arguments.dtypes import is_kind
from .._arguments.failures import flag_p, has_failure_value
from .._backend import internals
from .._backend.internals import Form
from .._backend.modes import varying_like
from .._types import Array, PyTree
from .job import Job
from .loops import select
from .primitive import draw_p


class Tracked(NamedTuple):
    """An array, and where it has failed; None if it surely has not."""

    value: Array
    failed: Array | None = None

    @property
    def mask(self) -> Array:
        """Where it has failed, as an array even if that is nowhere."""
        shape = jnp.shape(self.value)
        return (
            jnp.zeros(shape, bool) if self.failed is None else jnp.broadcast_to(self.failed, shape)
        )

    def with_mask(self) -> "Tracked":
        return Tracked(self.value, varying_like(self.mask, self.value))


def tracked(function: Callable[[], PyTree]) -> tuple[PyTree, PyTree]:
    """Return function(), and a like tree of masks that say which elements have failed."""
    closed, like = jax.make_jaxpr(function, return_shape=True)()
    results, tree = _run(closed, []), jax.tree.structure(like)
    values, masks = [jnp.asarray(x.value) for x in results], [x.mask for x in results]
    return jax.tree.unflatten(tree, values), jax.tree.unflatten(tree, masks)


def _run(closed: Any, arguments: Sequence[Tracked]) -> list[Tracked]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    given = [*map(Tracked, constants), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variable: Any) -> Tracked:
        return Tracked(variable.val) if isinstance(variable, JaxprLiteral) else known[variable]

    for equation in jaxpr.eqns:
        with internals.context_of(equation):
            results = _step(jaxpr, equation, [*map(read, equation.invars)])
        known.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _has_flags(equation: Any) -> bool:
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.primitive is flag_p or any(map(_has_flags, inner))


def _step(jaxpr: Any, equation: Any, operands: list[Tracked]) -> list[Tracked]:
    form = internals.form_of(equation)
    is_involved = any(x.failed is not None for x in operands) or _has_flags(equation)
    if is_involved and form in _CONTROL_FLOW:
        return _CONTROL_FLOW[form](equation, operands)
    values = internals.run_equation(jaxpr, equation, [x.value for x in operands])
    if not is_involved:
        return [*map(Tracked, values)]
    masks = _masks(form, equation, operands, values)
    return [Tracked(*pair) for pair in zip(values, masks, strict=True)]


def _either(masks: Iterable[Array | None]) -> Array | None:
    given = [mask for mask in masks if mask is not None]
    return functools.reduce(operator.or_, given) if given else None


def _masks(form: Form, equation: Any, operands: list[Tracked], values: list[Array]) -> list[Any]:
    """Return the masks of the results of an equation that is not control flow."""
    primitive, parameters, first = (
        equation.primitive,
        equation.params,
        operands[0] if operands else None,
    )
    anywhere = _either(x.failed.any() for x in operands if x.failed is not None)
    if first and primitive is flag_p:
        return [_either([first.failed, operands[1].value])]
    if first and primitive is check_p:
        return [first.failed]
    if primitive is draw_p:
        return _masks_of_draws(operands, values, **parameters)
    if form is Form.ELEMENTWISE and len(values) == 1:
        return [_either(x.failed for x in operands)]
    if first and form is Form.SELECT:
        return [_either([first.failed, lax.select_n(first.value, *(x.mask for x in operands[1:]))])]
    if first and form is Form.REDUCE:
        return [first.mask.any(axis=parameters["axes"])]
    if first and form is Form.MOVE and all(x.failed is None for x in operands[1:]):
        return jax.tree.leaves(
            primitive.bind(first.mask, *(x.value for x in operands[1:]), **parameters)
        )
    if form is Form.JOIN:
        return jax.tree.leaves(primitive.bind(*(x.mask for x in operands), **parameters))
    if (
        form is Form.WRAPPED
    ):  # The values keep their rules, and the body is run again for the masks.
        body = parameters.get("call_jaxpr") or parameters["jaxpr"]
        return [x.failed for x in _run(body, lax.stop_gradient(operands))]
    if _has_flags(equation):  # The flags are out of reach, so believe every -1.
        counts = [has_failure_value(x) if is_kind(x.dtype, "integer") else None for x in values]
        return [_either([anywhere, own]) for own in counts]
    return [anywhere] * len(values)


def _masks_of_draws(operands: list[Tracked], values: list[Array], job: Job, tree: Any) -> list[Any]:
    """An element of a draw fails with its own parameters, and with anything that all share."""
    ranks = jax.tree.leaves(job.batch_ranks(jax.tree.unflatten(tree, [x.value for x in operands])))

    def for_result(result: Array, x: Tracked, rank: int) -> Array:
        own = x.mask.any(axis=tuple(range(rank, jnp.ndim(x.value))))
        return lax.expand_dims(own, [*range(job.leading), *range(job.leading + rank, result.ndim)])

    failing = [pair for pair in zip(operands, ranks, strict=True) if pair[0].failed is not None]
    return [_either(for_result(result, *pair) for pair in failing) for result in values]


def _with_masks(items: Iterable[Tracked]) -> list[Tracked]:
    """Loops and branches need the same structure on every path."""
    return [x.with_mask() for x in items]


def _tainted(items: Iterable[Tracked], by: Tracked) -> list[Tracked]:
    """All results fail if a failure decided which branch was taken, or how long a loop ran."""
    return [Tracked(x.value, x.mask | by.mask.any()) for x in items]


def _cond(equation: Any, operands: list[Tracked]) -> list[Tracked]:
    index, *arguments = operands

    def branch(closed: Any) -> list[Tracked]:
        return _with_masks(_run(closed, arguments))

    branches = [functools.partial(branch, closed) for closed in equation.params["branches"]]
    return _tainted(lax.switch(index.value, branches), index)


def _while(equation: Any, operands: list[Tracked]) -> list[Tracked]:
    parameters = equation.params
    first, second = (
        parameters["cond_nconsts"],
        parameters["cond_nconsts"] + parameters["body_nconsts"],
    )

    def goes_on(carry: list[Tracked]) -> Tracked:
        return _run(parameters["cond_jaxpr"], operands[:first] + carry)[0]

    def body(carry: list[Tracked]) -> list[Tracked]:
        test, new = goes_on(carry), _run(parameters["body_jaxpr"], operands[first:second] + carry)
        if jnp.ndim(test.value):  # Under vmap, each member of the batch stops by itself.
            return select(test.value, _tainted(new, test), carry)
        return _tainted(new, test)

    end = lax.while_loop(
        lambda carry: jnp.any(goes_on(carry).value), body, _with_masks(operands[second:])
    )
    return _tainted(end, goes_on(end))


def _scan(equation: Any, operands: list[Tracked]) -> list[Tracked]:
    parameters, (constants, carried) = equation.params, internals.scan_sizes(equation)

    def body(carry: list[Tracked], inputs: list[Tracked]) -> tuple[Any, Any]:
        results = _with_masks(_run(parameters["jaxpr"], operands[:constants] + carry + inputs))
        return results[:carried], results[carried:]

    rest = _with_masks(operands[constants:])
    options = {name: parameters[name] for name in ("length", "reverse", "unroll")}
    carry, outputs = lax.scan(body, rest[:carried], rest[carried:], **options)
    return carry + outputs


_CONTROL_FLOW: dict[Form, Callable[[Any, list[Tracked]], list[Tracked]]] = {
    Form.JIT: lambda equation, operands: _run(equation.params["jaxpr"], operands),
    Form.COND: _cond,
    Form.WHILE: _while,
    Form.SCAN: _scan,
}
