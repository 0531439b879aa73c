"""Drawing some elements of a sampler's array, without the others.

An element of a draw depends on the key, its number and its own parameters alone. So if a sampler is
our draws and elementwise arithmetic, its program can be run for any list of element numbers.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.checks import check_p
from .._arguments.failures import flag_p
from .._backend.primitives import Form
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._types import Array, PyTree, Shape
from .interpret import Step, holds, walk
from .job import Kernel, Trait
from .primitive import draw_p, run_job


class NotElementwise(Exception):
    """The program mixes its elements, or draws in a way that has no subsets."""


class _Part(NamedTuple):
    """The chosen elements of an array that depends on draws, or None if they cannot be had."""

    rows: Array | None


@dataclasses.dataclass(frozen=True)
class _Renumbered:
    """A kernel whose first parameter gives the numbers of the elements."""

    kernel: Kernel
    size: int

    def __call__(self, stream: Stream, parameters: Sequence[Array], shared: PyTree) -> PyTree:
        numbers = U64(jnp.zeros((), np.uint32), jnp.broadcast_to(parameters[0], stream.shape))
        own = stream.consume(element=numbers, size=self.size, consecutive=False, even=False)
        return self.kernel(own, parameters[1:], shared)


def at_elements(closed: Any, arguments: Sequence[Array], shape: Shape, numbers: Array) -> list[Any]:
    """Return the elements with these numbers of a program's results, which all have `shape`."""

    def rows(x: Any, rank: int = 0) -> Array:
        """`rank` counts the axes that one element has."""
        if isinstance(x, _Part):
            return x.rows  # type: ignore[return-value]
        own = jnp.shape(x)[jnp.ndim(x) - rank :]
        if jnp.size(x) == math.prod(own):
            return jnp.broadcast_to(jnp.reshape(x, own), (numbers.size, *own))
        whole = jnp.broadcast_to(x, (*shape, *own)).reshape(-1, *own)
        return whole.at[numbers].get(mode="promise_in_bounds")

    def draw(operands: list[Any], job: Any, tree: Any) -> list[Array] | None:
        given = jax.tree.unflatten(tree, operands)
        parts = jax.tree.leaves((given.key, given.shared), is_leaf=lambda x: isinstance(x, _Part))
        is_plain = job.shape == shape and not (job.vmap_axes or job.leading or job.sharding)
        if not is_plain or any(isinstance(x, _Part) for x in parts):
            return None
        job = dataclasses.replace(
            job,
            kernel=_Renumbered(job.kernel, job.size),
            traits=job.traits & ~Trait.PAIRED,
            shape=numbers.shape,
            ranks=(0, *job.ranks),
            in_loop=True,
        )
        parameters = [
            x.reshape(1, *x.shape[len(shape) :])
            if not isinstance(x, _Part) and math.prod(x.shape[: len(shape)]) == 1
            else rows(x, rank)
            for x, rank in zip(given.parameters, job.ranks[1:], strict=True)
        ]
        return jax.tree.leaves(run_job(job, given._replace(parameters=(numbers, *parameters))))

    def apply(step: Step, operands: list[Any]) -> Sequence[Any]:
        primitive, results = step.equation.primitive, step.equation.outvars
        parts = [x for x in operands if isinstance(x, _Part)]
        if step.form is Form.JIT:
            return walk(step.bodies[0], operands, lambda x: x, apply)
        if not parts and primitive is not draw_p:
            is_drawing = holds(step.equation, draw_p)
            return [_Part(None)] * len(results) if is_drawing else step.apply(operands)
        found = None
        if all(x.rows is not None for x in parts) and all(x.aval.shape == shape for x in results):
            if primitive is draw_p:
                found = draw(operands, **step.equation.params)
            elif primitive in (flag_p, check_p):
                found = [rows(operands[0])]
            elif step.form in (Form.ELEMENTWISE, Form.SELECT):
                found = step.bind(*map(rows, operands))
        return [_Part(x) for x in found] if found else [_Part(None) for _ in results]

    found = [*map(rows, walk(closed, arguments, lambda x: x, apply))]
    if any(x is None for x in found):
        raise NotElementwise
    return found
