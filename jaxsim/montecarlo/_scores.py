"""Running a simulation so that it also gives the log probability of its draws.

Notation is that of docs/gradients.md: L is that log probability, and C the linear term.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms import scores
from .._backend import internals
from .._engine.interpret import Interpreter, Place, Plain, Step
from .._engine.marks import Kind, Score
from .._types import Array
from ._survey import Site, Survey, holds_custom_vjp


class Totals(NamedTuple):
    """What the draws of one run add up to."""

    #: It is 0, with the derivatives of L.
    log_mass: Array
    #: C, for each result.
    linear: Array
    #: It is 0. Its forward derivative says how fast edges move.
    edges: Array


def score_at(site: Site, operands: Sequence[Array]) -> tuple[Array, Score]:
    """Return the draw at a site, and its score."""
    if site.side is None:
        x, _, log_mass, edges, log_edges, *deviation = operands
        return x, Score(log_mass, deviation[0] if deviation else None, edges, log_edges, site.kind)
    (is_true,) = site.step.apply(operands)
    threshold = jnp.asarray(operands[1 - site.side])
    is_below = internals.is_less(site.step.equation) == (site.side == 0)
    return is_true, scores.of_coin(is_true, threshold if is_below else 1 - threshold)


def encloses(places: Any) -> frozenset[Place]:
    """Return these places, and those of all equations around them."""
    return frozenset(place[:i] for place in places for i in range(1, len(place) + 1, 2))


@jax.custom_jvp
def _speed(edges: Array, log_edges: Array) -> Array:
    """This is 0, but made from its arguments, so that vmap batches it as it does the derivative."""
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
        self.sites = {x: site for x, site in survey.sites.items() if survey.is_scored(site)}
        self.involved, self.is_pilot = encloses(self.sites), is_pilot
        self.opens_custom_vjp = is_pilot and survey.has_custom_vjp
        zero = jnp.zeros((), like.dtype)
        self.state = Totals(zero, jnp.zeros(like.shape, like.dtype), zero)

    def constant(self, x: Any) -> Plain:
        return Plain(x)

    def is_involved(self, step: Step, operands: list[Plain]) -> bool:
        return step.place in self.involved or (self.opens_custom_vjp and holds_custom_vjp(step))

    def equation(self, step: Step, operands: list[Plain]) -> list[Plain]:
        if step.place not in self.sites:
            return self.run(step.bodies[0], operands, (*step.place, 0))
        site = self.sites[step.place]
        log_mass, linear, edges = self.state
        x, score = score_at(site, [x.value for x in operands])
        own = jnp.sum(score.log_mass).astype(log_mass.dtype)
        log_mass += jnp.where(jnp.isfinite(own), own - lax.stop_gradient(own), 0)
        if step.place in self.inputs:
            axes = tuple(range(np.ndim(score.deviation)))
            terms = jnp.asarray(score.deviation)[..., None] * self.inputs[step.place]
            linear += terms.sum(axis=axes).astype(linear.dtype)
        if self.is_pilot and site.has_edges:
            edges += _speed(*(jnp.asarray(y, edges.dtype) for y in score[2:4]))
        self.state = Totals(log_mass, linear, edges)
        return [Plain(lax.stop_gradient(x) if site.kind is Kind.CONTINUOUS else x)]
