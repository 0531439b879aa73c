"""Rewriting a simulation, so that each site is a mark with its whole score and its number."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._backend import internals, primitives
from ..._backend.modes import standard_promotion
from ..._engine import marks
from ..._engine.devices import in_present_mesh
from ..._engine.interpret import Place, Step
from ..._engine.marks import Kind, Score
from ..._types import Array, Numbers
from . import push_out
from .families import parameters_of_jax
from .push_out import Chain, Interval, Link, wide
from .sites import Role, Site
from .trails import Carried, Follower, Trail, is_search


def _parameters(step: Step, arrays: list[Array], x: Array) -> dict[str, Array]:
    """Return those of a continuous draw x by name, in its shape."""
    if marks.about(step.equation):
        return marks.read(step.equation, arrays).parameters
    given = zip(parameters_of_jax(step), arrays[1:], strict=True)
    return {name: jnp.broadcast_to(jnp.reshape(y, ()), x.shape) for name, y in given}


class _Rewriter(Follower):
    """The load of a trail is its `Chain`."""

    def __init__(self, sites: dict[Place, Site]) -> None:
        with_trails = [place for place, site in sites.items() if site.trail]
        super().__init__([sites[x].trail for x in with_trails], sites)  # type: ignore[misc]
        self.sites = sites
        self.numbers = {place: i for i, place in enumerate(sites)}
        self.trail_numbers = {place: i for i, place in enumerate(with_trails)}
        #: For each draw that is only compared, what the comparisons so far have shown.
        self.intervals: dict[Place, Interval] = {}

    def first_load(self, trail: Trail, step: Step, arrays: list[Array], x: Array) -> Chain:
        return Chain(_parameters(step, arrays, x))

    def linked(self, load: Chain, step: Step, arrays: list[Array], side: int) -> Chain:
        x, parameters = wide(arrays[side]), step.equation.params
        other = jnp.broadcast_to(wide(arrays[1 - side]), x.shape) if len(arrays) > 1 else None
        axes = tuple(parameters.get("axes", [parameters.get("axis", 0)]))
        name, reverse = internals.name_of(step.equation), parameters.get("reverse", False)
        return load._replace(links=(*load.links, Link(x, other, name, side, axes, reverse)))

    def act(self, step: Step, operands: list[Carried], results: list[Carried]) -> list[Carried]:
        if not (site := self.sites.get(step.place)):
            return results
        with standard_promotion():
            x, score = self._scored(site, operands, results[0])
            if not site.is_scored:
                score = Score(None, None, score.edges, score.log_edges, Kind.BOUNDARY)
            log_mass, edges = map(self._while_running, (score.log_mass, score.edges))
            score = score._replace(log_mass=log_mass, edges=edges)
            return [self.constant(marks.marked(x, score, site=self.numbers[step.place]))]

    def _scored(self, site: Site, operands: list[Carried], result: Carried) -> tuple[Array, Score]:
        """Return the value at a site, and its score."""
        step, arrays, x = site.steps[-1], [y.value for y in operands], result.value
        if site.role is Role.COIN:
            return x, self._of_coin(site, operands, x)
        if site.role is Role.LINK:
            return push_out.held(site.family, result.loads[self.trail_numbers[step.place]], x)  # type: ignore[arg-type]
        if site.role is Role.DRAW:
            score = push_out.of_draw(site.family, _parameters(step, arrays, x), x)  # type: ignore[arg-type]
            return lax.stop_gradient(x), score
        mark, kind = marks.read(step.equation, arrays), marks.kind_of(step.equation)
        score = Score(mark.log_mass, mark.deviation, mark.edges, mark.log_edges, kind)
        if site.role is Role.LOG_DENSITY:
            return lax.stop_gradient(x) + push_out.change_of(mark.log_mass).astype(x.dtype), score
        if kind is not Kind.CONTINUOUS:
            return mark.value, score
        if site.family and site.family.has_pole:
            near_poles = push_out.of_draw(site.family, mark.parameters, x)
            score = score._replace(log_mass=near_poles.log_mass)
        return lax.stop_gradient(mark.value), score

    def _of_coin(self, site: Site, operands: list[Carried], result: Array) -> Score:
        step, first = site.steps[-1], site.group[0]
        y, bounds = jnp.asarray(operands[site.side].value), operands[1 - site.side].value
        chain = operands[site.side].loads[self.trail_numbers[step.place]]
        before = Interval() if step.place == first else in_present_mesh(self.intervals[first])
        is_less = primitives.is_less(step.equation) == (site.side == 0)
        if is_search(step):
            shape, is_under = (*y.shape, 1), y[..., None] < bounds
        else:
            shape, is_under = y.shape or (1,) * result.ndim, result if is_less else ~result
        chain, own, before = jax.tree.map(
            lambda x: jnp.broadcast_to(x, y.shape).reshape(shape), (chain, y, before)
        )
        score, after = push_out.of_coin(site.family, chain, own, bounds, is_under, before)  # type: ignore[arg-type]
        self.intervals[first] = jax.tree.map(lambda x: x.reshape(y.shape), after)
        if is_search(step):  # It counts the bounds that y is not under.
            return score._replace(deviation=-score.deviation.sum(-1))
        return score if is_less else score._replace(deviation=-score.deviation)

    def _while_running(self, x: Numbers) -> Numbers:
        """Under vmap, a member whose loop has finished goes on drawing, and that must not count."""
        return None if x is None else jnp.where(self.is_running(x), x, 0)


def rewritten(closed: Any, sites: dict[Place, Site]) -> Any:
    """Return the program with these sites marked, each by its number among them."""

    def run(*arguments: Array) -> list[Array]:
        rewriter = _Rewriter(sites)
        return [x.value for x in rewriter.run(closed, [*map(rewriter.constant, arguments)])]

    return jax.make_jaxpr(run)(*closed.in_avals)
