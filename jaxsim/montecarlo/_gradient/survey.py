"""Reading a traced simulation, to find its sites and what they would still leave out.

One walk takes some `Choices` as given. It follows what moves, and notes each jump with the sources
of its derivative. `holding.py` holds those sources, and walks again until no more can be held.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..._arguments.checks import check_p
from ..._arguments.failures import flag_p
from ..._backend import primitives
from ..._backend.primitives import Continuity, Form
from ..._engine import marks
from ..._engine.interpret import Place, Step, holds_any
from ..._engine.marks import Kind
from .authors import Author
from .estimators import Request
from .families import Family, draw_of_jax
from .flow import PARAMETERS, Context, Facts, Flow, joined
from .jumps import Cause, Jump, at_stops, cause_at, continuity_at, is_one_equation
from .sites import Choices, Coin, Role, Site, Use, reused_among
from .trails import End, Ends, Trail, compared_side, continued, is_link, is_search

_NOTHING = Facts(None)


@dataclasses.dataclass
class _Draw:
    """A draw whose opening has been passed, with the sites that have been found inside it."""

    opening: Place
    inner: list[Place] = dataclasses.field(default_factory=list)


class Survey(Flow):
    """The findings of one walk."""

    def __init__(
        self, closed: Any, request: Request, choices: Choices, authors: dict[Place, Author]
    ) -> None:
        super().__init__()
        self.request, self.choices, self.authors = request, choices, authors
        self.sites: dict[Place, Site] = {}
        self.uses: dict[Place, Use] = {}
        self.ends = Ends(self.are_exclusive)
        #: For each place that could be held, the earlier places that holding it makes needless.
        self.candidates: dict[Place, frozenset[Place]] = {}
        #: The marks among them that bring their own density.
        self.densities: set[Place] = set()
        #: For each continuous draw that starts a trail, where its key is used.
        self.origins: dict[Place, Place] = {}
        #: Whether a moving value goes through a `custom_vjp`, which has no forward mode.
        self.has_custom_vjp = False
        self._draws: list[_Draw] = []
        #: The jumps that may reach the results by way of a mutable reference.
        self._loose: set[Jump] = set()
        #: Whether the latest continuous draw is held, as the log density after it must then be.
        self._is_last_held = False
        moves = [i in request.moving for i in range(len(closed.in_avals) - 1)]
        arguments = [Facts(sources=frozenset([PARAMETERS] * x)) for x in moves]
        key = Facts(is_random=True)
        #: The label of the run's own key.
        self.key = key.label
        results = self.run(closed, [*arguments, key], (), Context())
        self.end_trails((), results)
        whole = joined(results)
        jumps = whole.jumps | at_stops(whole.stops, Cause.STOP) | self._loose
        #: What reaches the results, and spoils the derivative that is asked for.
        self.jumps = sorted((x for x in jumps if x.order <= request.order), key=lambda x: x.place)

    @property
    def left_out(self) -> list[Jump]:
        """The jumps to warn of."""
        method = self.request.method
        meant = [Cause.MEANT, *[Cause.STOP] * (method.stop_gradient == "keep")]
        return [x for x in self.jumps if method.estimator.is_unbiased and x.cause not in meant]

    @property
    def has_scores(self) -> bool:
        """Whether the derivative differs from that along the paths."""
        return any(x.is_scored and x.moves for x in self.sites.values())

    def wants_forward_mode(self, is_cheaper: bool) -> bool:
        """Whether the program allows forward mode, and either needs it or is cheaper by it."""
        return (self.has_while or is_cheaper) and not self.has_custom_vjp

    def reused(self) -> set[Place]:
        return reused_among(self.uses, self.are_exclusive)

    def _author(self, context: Context, step: Step) -> Author:
        if step.place not in self.authors:
            self.authors[step.place] = Author.of((*context.steps, step))
        return self.authors[step.place]

    def end_trails(self, place: Place, values: Sequence[Facts]) -> None:
        for side, x in enumerate(values):
            for trail in x.trails:
                self.ends.add(End((place, side), trail))

    def row_of(self, rows: Facts, scan: Place) -> Facts:
        pooled = tuple(x for x in rows.trails if x.is_pooled)
        self.end_trails((*scan, -2), [replace(rows, trails=pooled)])
        trails = (
            x._replace(layout=(scan, x.layout), loops=x.loops | {scan})
            for x in rows.trails
            if not x.is_pooled
        )
        return replace(super().row_of(rows, scan), trails=tuple(trails))

    def apply(self, context: Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        if step.form is Form.JIT and (family := draw_of_jax((*context.steps, step))):
            self._use(context, step, operands[0])
            x = joined(operands, self.label(step, operands))
            self.end_trails(step.place, operands)
            return [self._continuous(context, step, x, family, None, step.place)]
        if is_one_equation(step):
            return self._plain(context, step, operands)
        return super().apply(context, step, operands)

    def equation(self, context: Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        if marks.about(step.equation):
            self.end_trails(step.place, operands)
            return [self._mark(context, step, [replace(x, trails=()) for x in operands])]
        if step.equation.primitive in (flag_p, check_p):
            return [replace(operands[0], trails=continued(step, operands, None)[0])]
        if primitives.stops_gradient(step.equation):
            self.end_trails(step.place, operands)
            return [self._stopped(context, step, operands[0])]
        if primitives.consumes_key(step.equation):
            self._use(context, step, operands[0])
        if any(x.sources for x in operands):
            self.has_custom_vjp |= holds_any(step.equation, primitives.has_reverse_mode_only)
        if step.form is Form.WRAPPED:
            return self._with_own_derivative(context, step, operands)
        return self._plain(context, step, operands)

    # Equations that are no draws.

    def _stopped(self, context: Context, step: Step, x: Facts) -> Facts:
        """Apply a `stop_gradient`. If it hides a derivative or a jump, it takes the blame."""
        still = replace(x, label=self.label(step, [x]), sources=frozenset(), trails=())
        jumps = [y for y in x.jumps if y.order <= self.request.order]
        if not (x.sources or x.stops or jumps):
            return still
        if context.is_sealed or self._author(context, step).continuity > Continuity.JUMP:
            return replace(still, stops=frozenset())
        own = frozenset([step.place])
        earlier = frozenset(y for y in jumps if y.cause in (Cause.STOP, Cause.MEANT))
        hidden = at_stops(own, Cause.STOP) if len(earlier) < len(jumps) else frozenset()
        return replace(still, jumps=earlier | hidden, stops=x.stops | own if x.sources else x.stops)

    def _with_own_derivative(self, context: Context, step: Step, operands: list[Facts]) -> Any:
        """A custom rule is believed, unless its function draws or is a plain step function."""
        self.end_trails(step.place, operands)
        label, equation = self.label(step, operands), step.equation
        facts, draws = joined(operands), holds_any(equation, primitives.consumes_key)
        is_read = facts.sources and self._author(context, step).continuity < Continuity.SMOOTH
        inner = [_NOTHING] * len(equation.outvars)
        if draws or is_read:
            arguments = [replace(x, trails=()) for x in operands]
            inner = self.body(context._replace(is_sealed=True), step, 0, arguments)
        loops = holds_any(equation, lambda x: primitives.form_of(x) in (Form.SCAN, Form.WHILE))

        def result(i: int, x: Facts) -> Facts:
            is_float, own = primitives.is_float(equation.outvars[i]), x.jumps - facts.jumps
            if is_float and (x.sources or loops) and not draws:
                own = frozenset(y._replace(order=max(y.order, Continuity.KINK)) for y in own)
            moved = facts if is_float else replace(facts, sources=frozenset(), stops=frozenset())
            return replace(moved, label=(label, i), jumps=facts.jumps | own)

        return [*itertools.starmap(result, enumerate(inner))]

    def _plain(self, context: Context, step: Step, operands: list[Facts]) -> list[Facts]:
        """Apply any other equation. It jumps unless it or its author is known to be continuous."""
        equation, place, label = step.equation, step.place, self.label(step, operands)
        facts = joined(operands)
        if primitives.uses_reference(equation):
            self._author(context, step)
            self._loose |= {Jump(place, Cause.REFERENCE)} if facts.sources or facts.jumps else set()
            facts = replace(facts, is_random=True)
        trails = self._trails(context, step, operands, label)
        sources, is_scored = self._sources(context, step, operands, trails)
        if is_scored and place in self.choices.held and self.sites[place].role is Role.LINK:
            stops = at_stops(facts.stops, Cause.STOP)
            return [Facts((label, 0), is_random=True, jumps=facts.jumps | stops, loops=facts.loops)]
        is_followed = facts.sources or facts.stops
        own = continuity_at(step, operands) if is_followed else [Continuity.SMOOTH] * len(trails)

        def result(i: int, order: Continuity) -> Facts:
            x = replace(facts, label=(label, i), sources=sources, trails=trails[i])
            if order < Continuity.SMOOTH:
                order = max(order, self._author(context, step).continuity)
            if order < Continuity.SMOOTH and facts.sources and facts.is_random and not is_scored:
                jump = Jump(place, cause_at(step, operands), order, sources)
                x = replace(x, jumps=x.jumps | {jump})
            if primitives.is_float(equation.outvars[i]) and not primitives.is_step(equation):
                return x
            meant = at_stops(x.stops if order is Continuity.JUMP else frozenset(), Cause.MEANT)
            return replace(x, sources=frozenset(), stops=frozenset(), jumps=x.jumps | meant)

        return [*itertools.starmap(result, enumerate(own))]

    def _trails(self, context: Context, step: Step, operands: list[Facts], label: Any) -> Any:
        """Return the trails to each result, and note where the others end."""
        if not any(x.trails for x in operands):
            return [()] * len(step.equation.outvars)
        found = continued(step, operands, label)
        going = {(x.origin, x.route) for own in found for x in own}
        loops = [x.place for x in context.steps if x.form is not Form.JIT]
        body = step.place[: len(loops[-1]) + 1] if loops else ()
        for side, x in enumerate(operands):
            for trail in x.trails:
                if (trail.origin, (*trail.route, (step.place, side))) in going:
                    continue
                end = End((step.place, side), trail)
                if compared_side(step, side) and context.loops <= trail.loops:
                    own, result = step.equation.invars[side].aval, step.equation.outvars[0].aval
                    is_elementwise = own.shape == result.shape and not is_search(step)
                    end = end._replace(body=body, is_elementwise=is_elementwise)
                self.ends.add(end)
        return found

    def _sources(
        self, context: Context, step: Step, operands: list[Facts], trails: Any
    ) -> tuple[frozenset[Place], bool]:
        """Return the sources of an equation's derivative, and whether it is a site."""
        sources, choices = joined(operands).sources, self.choices
        self.sites.pop(step.place, None)
        if (coin := choices.coins.get(step.place)) and (coin.is_plain or choices.pushes):
            return self._at_coin(context, step, operands, coin)
        if choices.pushes and self.request.method.estimator.scores and trails and is_link(step):
            usable = [x for x in trails[0] if self._can_hold(context, x)]
            return self._at_link(context, step, operands, usable) if usable else (sources, False)
        return sources, False

    def _at_coin(
        self, context: Context, step: Step, operands: list[Facts], coin: Coin
    ) -> tuple[frozenset[Place], bool]:
        sources = joined(operands).sources
        trail = next((x for x in operands[coin.side].trails if _is_same(x, coin.trail)), None)
        if trail and (coin.is_plain or not self.choices.held.isdisjoint(coin.group)):
            self._add_trail_site(Role.COIN, context, step, trail, coin.side, bool(sources), coin)
            return sources, True
        return self._candidate(step.place, trail) if trail and sources else sources, False

    def _at_link(
        self, context: Context, step: Step, operands: list[Facts], usable: list[Trail]
    ) -> tuple[frozenset[Place], bool]:
        """Of several draws that enter a value, the latest one with unbounded support holds it."""
        sources = joined(operands).sources
        best = max(usable, key=lambda x: (x.family.is_unbounded, x.origin))
        if step.place not in self.choices.held:
            others = (x for y in usable for i, x in enumerate(operands) if i != y.route[-1][1])
            is_wanted = any(x.sources for x in others)
            return self._candidate(step.place, best) if is_wanted else sources, False
        self._add_trail_site(Role.LINK, context, step, best, best.route[-1][1], bool(sources))
        before = best._replace(route=best.route[:-1])
        rest = [tuple(y for y in x.trails if not _is_same(y, before)) for x in operands]
        self.end_trails(step.place, [Facts(trails=x) for x in rest])
        return sources, True

    def _can_hold(self, context: Context, trail: Trail) -> bool:
        """Whether the value at the end of a trail has a density, and stands for all of its draw."""
        choices = self.choices
        is_smooth = self.request.order < 2 or not trail.family.has_corner
        is_own = context.loops <= trail.loops and trail.origin not in choices.spoilt
        is_possible = is_smooth and is_own and not trail.has_moving_end
        return is_possible and choices.ends is not None and choices.ends.all_pass(trail)

    def _candidate(self, place: Place, trail: Trail | None = None) -> frozenset[Place]:
        earlier = [trail.origin, *(x for x, _ in trail.route if x != place)] if trail else []
        self.candidates[place] = frozenset(earlier)
        return frozenset([place])

    def _add_trail_site(
        self,
        role: Role,
        context: Context,
        step: Step,
        trail: Trail,
        side: int,
        moves: bool,
        coin: Coin | None = None,
    ) -> None:
        steps, use = (*context.steps, step), self.origins[trail.origin]
        group = coin.group if coin else ()
        self._add(Site(role, steps, moves, moves, True, use, trail.family, trail, side, group))

    # Draws.

    def _add(self, site: Site) -> None:
        self.sites[site.steps[-1].place] = site
        for draw in self._draws:
            draw.inner.append(site.steps[-1].place)

    def _use(self, context: Context, step: Step, key: Facts) -> None:
        """Whatever is used inside a draw belongs to that draw's key."""
        if not self._draws:
            self.uses[step.place] = Use.of(context, step, key)

    def _mark(self, context: Context, step: Step, operands: list[Facts]) -> Facts:
        """Apply a mark. Where draws are nested, the outermost that can be scored is the site."""
        about, mark = marks.about(step.equation), marks.read(step.equation, operands)
        assert about
        x, steps = mark.value, (*context.steps, step)
        self.sites.pop(step.place, None)
        if about.kind is Kind.INVERTIBLE:
            return x
        if about.kind is Kind.OPENING:
            self._use(context, step, x)
            self._draws.append(_Draw(step.place))
            return x
        edges = joined([y for y in (mark.edges, mark.log_edges) if y])
        if mark.key is None:
            return self._without_draw(context, step, mark, edges)
        use, draw = self._draws[0].opening, self._draws.pop()
        if about.shares_key:
            self.uses[use] = self.uses[use]._replace(is_repeated=True)
        score = mark.log_mass or _NOTHING
        site = Site(Role.MARK, steps, bool(score.sources), bool(edges.sources), use=use)
        if about.kind is Kind.CONTINUOUS:
            family = Family(about.family) if about.family else None
            own = site._replace(family=family) if mark.log_mass else None
            x = self._continuous(context, step, x, family, own, use, mark.key.is_random)
        elif not mark.key.is_random or context.is_sealed:
            cause = Cause.SEALED if mark.key.is_random else Cause.FIXED_KEY
            if score.sources and score.is_random:
                self._author(context, step)
                x = replace(x, jumps=x.jumps | {Jump(step.place, cause)})
        elif self.request.method.estimator.follows_counts:
            self._add(site)
        if step.place in self.sites or about.kind is not Kind.CONTINUOUS:
            x = replace(x, jumps=x.jumps | score.jumps | at_stops(score.stops, Cause.STOP))
        if step.place in self.sites:  # Its score is that of the whole, so its parts have none.
            self.sites |= {
                y: self.sites[y]._replace(is_scored=False) for y in draw.inner if y in self.sites
            }
        return x

    def _without_draw(self, context: Context, step: Step, mark: marks.Mark, edges: Facts) -> Facts:
        """Apply a mark that stands on a function of a distribution."""
        kind, x, steps = marks.kind_of(step.equation), mark.value, (*context.steps, step)
        if kind is Kind.LOG_DENSITY and self._is_last_held:
            self._add(Site(Role.LOG_DENSITY, steps, is_scored=False))
            return replace(x, sources=mark.log_mass.sources)
        if not (edges.sources and edges.is_random | x.is_random):
            return x
        if kind is Kind.STEP:
            self._author(context, step)
            return replace(x, jumps=x.jumps | {Jump(step.place, Cause.JUMP, sources=edges.sources)})
        is_asked = kind is Kind.BOUNDARY or (kind is Kind.CORNER and self.request.order > 1)
        if is_asked and self.request.method.estimator.scores and not context.is_sealed:
            self._add(Site(Role.MARK, steps, has_edges=True, is_scored=False))
        return x

    def _continuous(
        self,
        context: Context,
        step: Step,
        x: Facts,
        family: Family | None,
        with_density: Site | None,
        use: Place,
        has_own_key: bool = True,
    ) -> Facts:
        """Hold a continuous draw if that has been chosen, and else start its trail."""
        place, choices = step.place, self.choices
        self._is_last_held = False
        if context.is_sealed or not (has_own_key and x.is_random):
            return x
        is_known = family is not None and not self._draws
        is_smooth = self.request.order < 2 or not (family and family.has_corner)
        by_family = is_known and choices.pushes and place not in choices.spoilt
        if (with_density or by_family) and is_smooth and self.request.method.estimator.scores:
            self.densities |= {place} if with_density else set()
            if place in choices.held:
                moves, steps = bool(x.sources), (*context.steps, step)
                self._add(with_density or Site(Role.DRAW, steps, moves, moves, True, use, family))
                self._is_last_held = True
                jumps = x.jumps | at_stops(x.stops, Cause.STOP)
                return replace(x, sources=frozenset(), stops=frozenset(), jumps=jumps)
            if x.sources:
                x = replace(x, sources=self._candidate(place))
        if not (family and is_known):
            return x
        self.origins[place] = use
        return replace(x, trails=(Trail(place, family, layout=place, loops=context.loops),))


def _is_same(first: Trail, second: Trail) -> bool:
    return (first.origin, first.route) == (second.origin, second.route)
