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
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._arguments.checks import check_p
from .._arguments.dtypes import is_kind
from .._arguments.failures import flag_p, has_failure_value
from .._backend.modes import varying_like
from .._backend.primitives import Form
from .._types import Array, PyTree
from .devices import sharded_like
from .interpret import Interpreter, Step, holds, steps
from .job import Job
from .marks import mark_p
from .pieces import pieces_p
from .primitive import draw_p


class Tracked(NamedTuple):
    """An array, and where it has failed; None if it surely has not."""

    value: Array
    failed: Array | None = None

    @property
    def mask(self) -> Array:
        """Where it has failed, as an array even if that is nowhere."""
        mask = jnp.broadcast_to(
            False if self.failed is None else self.failed, jnp.shape(self.value)
        )
        return sharded_like(mask, jax.typeof(self.value))


class _Tracker(Interpreter):
    def constant(self, x: Any) -> Tracked:
        return Tracked(x)

    def is_involved(self, step: Step, operands: list[Tracked]) -> bool:
        return any(x.failed is not None for x in operands) or holds(step.equation, flag_p)

    def equation(self, step: Step, operands: list[Tracked]) -> list[Tracked]:
        values = step.apply([x.value for x in operands])
        return [Tracked(*pair) for pair in zip(values, _masks(step, operands, values), strict=True)]

    def cond(self, step: Step, operands: list[Tracked]) -> list[Tracked]:
        """The flags inside a `pieces` equation are out of reach, so take the loop of a CPU."""
        if any(x.equation.primitive is pieces_p for x in steps(step.bodies[-1])):
            return self.run(step.bodies[0], operands[1:])
        return super().cond(step, operands)

    def filled(self, x: Tracked) -> Tracked:
        return Tracked(x.value, varying_like(x.mask, x.value))

    def decided_by(self, results: list[Tracked], test: Tracked) -> list[Tracked]:
        """All results fail if a failure decided which branch was taken, or how long a loop ran."""
        return [Tracked(x.value, x.mask | test.mask.any()) for x in results]


def tracked(function: Callable[[], PyTree]) -> tuple[PyTree, PyTree]:
    """Return function(), and a like tree of masks that say which elements have failed."""
    closed, like = jax.make_jaxpr(function, return_shape=True)()
    results, tree = _Tracker().run(closed, []), jax.tree.structure(like)
    values = [jnp.asarray(x.value) for x in results]
    masks = [x.mask for x in results]
    return jax.tree.unflatten(tree, values), jax.tree.unflatten(tree, masks)


def _either(masks: Iterable[Array | None]) -> Array | None:
    given = [mask for mask in masks if mask is not None]
    return functools.reduce(operator.or_, given) if given else None


def _masks(step: Step, operands: list[Tracked], values: list[Array]) -> list[Any]:
    """Return the masks of the results of an equation that is not control flow."""
    form, equation, first = step.form, step.equation, operands[0] if operands else None
    primitive, parameters = equation.primitive, equation.params
    anywhere = _either(x.failed.any() for x in operands if x.failed is not None)
    if first and primitive is flag_p:
        return [_either([first.failed, operands[1].value])]
    if first and primitive in (check_p, mark_p):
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
        return step.bind(first.mask, *(x.value for x in operands[1:]))
    if form is Form.JOIN:
        return step.bind(*(x.mask for x in operands))
    if form is Form.WRAPPED:  # The values keep their rules, and the body runs again for the masks.
        return [x.failed for x in _Tracker().run(step.bodies[0], lax.stop_gradient(operands))]
    if holds(equation, flag_p):  # The flags are out of reach, so believe every -1.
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
