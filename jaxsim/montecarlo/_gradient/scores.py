"""Running a rewritten simulation so that it also gives the log probability of its draws.

Notation is that of docs/gradients.md: L is that log probability, and C the linear term.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._backend import primitives
from ..._engine import marks
from ..._engine.interpret import Interpreter, Place, Plain, Step, holds_any
from ..._types import Array
from .sites import Role
from .survey import Survey


class Sums(NamedTuple):
    """What the draws of one run add up to."""

    #: It is 0, with the derivatives of L.
    log_mass: Array
    #: C, for each result.
    linear: Array
    #: In a pilot, a 0 for each site, whose forward derivative says how fast its edges move.
    edges: Array
    #: In a pilot, whether a continuous draw has had no finite log probability, for each site.
    is_lost: Array


def site_number(equation: Any) -> int | None:
    """Return the number that `rewrite` has given a mark, or None for any other equation."""
    about = marks.about(equation)
    return about and about.site


@jax.custom_jvp
def _speed(edges: Array, log_edges: Array) -> Array:
    """Return a probe: a 0 whose tangent is positive if an edge moves.

    The 0 is computed from the arguments, so that vmap batches it whenever it batches the tangent.
    """
    return 0 * (jnp.isinf(edges).sum() + jnp.isinf(log_edges).sum()).astype(edges.dtype)


@_speed.defjvp
def _speed_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """This is not linear, so that no two edges cancel. It serves in forward mode only."""
    speed = jnp.nan_to_num(abs(tangents[0])).sum() + jnp.isinf(tangents[1]).sum()
    return _speed(*primals), speed.astype(primals[0].dtype)


class Scorer(Interpreter):
    """Its inputs are the coefficients of C, each with a last axis over the results.

    A pilot is differentiated in forward mode. So it also measures the edges, and it runs the plain
    function behind a `custom_vjp`, whose derivative is as good for tuning.
    """

    def __init__(
        self, survey: Survey, coefficients: dict[Place, Array], like: Array, is_pilot: bool
    ) -> None:
        super().__init__(coefficients)
        self.sites, self.is_pilot = [*survey.sites.values()], is_pilot
        self.opens_custom_vjp = is_pilot and survey.has_custom_vjp
        count, zeros = len(self.sites) * is_pilot, lambda *shape: jnp.zeros(shape, like.dtype)
        self.state = Sums(zeros(), zeros(*like.shape), zeros(count), jnp.zeros(count, bool))

    def constant(self, x: Any) -> Plain:
        return Plain(x)

    def is_involved(self, step: Step, operands: list[Plain]) -> bool:
        def is_wanted(equation: Any) -> bool:
            is_opened = self.opens_custom_vjp and primitives.has_reverse_mode_only(equation)
            return is_opened or site_number(equation) is not None

        is_open = step.bodies or marks.about(step.equation)
        return bool(is_open) and holds_any(step.equation, is_wanted)

    def equation(self, step: Step, operands: list[Plain]) -> list[Plain]:
        if (number := site_number(step.equation)) is None:
            return self.run(step.bodies[0], operands, (*step.place, 0))
        mark = marks.read(step.equation, [x.value for x in operands])
        site, (log_mass, linear, edges, is_lost) = self.sites[number], self.state
        is_here = np.arange(len(edges)) == number
        if mark.log_mass is not None:
            own = jnp.sum(mark.log_mass).astype(log_mass.dtype)
            log_mass += jnp.where(jnp.isfinite(own), own - lax.stop_gradient(own), 0)
            is_continuous = marks.kind_of(step.equation) is marks.Kind.CONTINUOUS
            if self.is_pilot and site.moves and (is_continuous or site.role is not Role.MARK):
                is_lost |= is_here & ~jnp.isfinite(own) & jnp.isfinite(mark.value).all()
        if step.place in self.inputs:
            terms = jnp.asarray(mark.deviation)[..., None] * self.inputs[step.place]
            linear += terms.sum(axis=tuple(range(np.ndim(mark.deviation)))).astype(linear.dtype)
        if self.is_pilot and site.has_edges:
            given = (0 if y is None else y for y in (mark.edges, mark.log_edges))
            edges += jnp.where(is_here, _speed(*(jnp.asarray(y, edges.dtype) for y in given)), 0)
        self.state = Sums(log_mass, linear, edges, is_lost)
        return [Plain(mark.value)]
