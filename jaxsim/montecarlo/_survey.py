"""Finding, in a traced simulation, what a derivative would meet.

The survey follows each value's `Facts` through the program, and computes no number. A value *moves*
if it has a derivative in the parameters. A *jump* is a comparison or a rounding of a value that
moves and is random, since its derivative of 0 is then wrong on average.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._arguments.checks import check_p
from .._arguments.dtypes import is_kind
from .._arguments.failures import flag_p
from .._backend import internals
from .._backend.internals import Form, Source
from .._backend.modes import size_bound
from .._engine.interpret import Place, Step, holds, loop_parts, walk
from .._engine.marks import Kind, mark_p
from ._results import call_users

#: Stands, among the sources of a derivative, for the parameters themselves.
_PARAMETERS: Place = ()
#: The functions of JAX that compare inside, but are continuous: by their files and their names.
_SMOOTH_FILES = ("/_src/nn/", "/_src/scipy/", "/_src/third_party/scipy/", "linalg.py")
_SMOOTH_NAMES = {"interp", "_interp", "hypot", "sinc", "_quantile", "quantile", "median"}
#: The discrete samplers of `jax.random` that return floats.
_FLOAT_COUNTS = {"_binomial", "multinomial", "_multinomial"}


class Jump(NamedTuple):
    #: The user's line, what happens there, and the sources of the value that jumps.
    line: Source | None
    is_draw: bool
    sources: frozenset[Place]


@dataclasses.dataclass(frozen=True)
class Facts:
    """What is known of one value."""

    #: Two values with one label are equal.
    label: Hashable = dataclasses.field(default_factory=object)
    #: Where its derivative comes from: the parameters, or the marks of continuous draws.
    sources: frozenset[Place] = frozenset()
    is_random: bool = False
    #: The jumps that it depends on, and the loops in which it changes from turn to turn.
    jumps: frozenset[Jump] = frozenset()
    loops: frozenset[Place] = frozenset()
    #: If it is made of elements of a uniform draw: the labels of that, and of each cut from it.
    uniform: tuple[Hashable, ...] | None = None


def _joined(facts: Sequence[Facts], label: Hashable) -> Facts:
    def union(name: str) -> frozenset[Any]:
        return frozenset().union(*(getattr(x, name) for x in facts))

    is_random = any(x.is_random for x in facts)
    return Facts(label, union("sources"), is_random, union("jumps"), union("loops"))


class _Context(NamedTuple):
    """What stands around an equation."""

    loops: frozenset[Place] = frozenset()
    #: The user's line that called the function of JAX's in which it stands.
    line: Source | None = None
    is_smooth: bool = False
    is_in_while: bool = False
    #: The lengths of the scans around it.
    lengths: tuple[int, ...] = ()
    #: The user's line that led to the loop around it. A body of JAX's own has no other.
    loop_line: Source | None = None


class Site(NamedTuple):
    """A marked draw, or a comparison that is a Bernoulli draw."""

    step: Step
    context: _Context
    #: Whether its probability moves, and whether its edges do.
    moves: bool
    has_edges: bool = False
    key: Facts | None = None
    #: For a comparison, which operand is the uniform.
    side: int | None = None

    @property
    def kind(self) -> Kind:
        return self.step.equation.params.get("kind", Kind.DISCRETE)


def _is_float(variable: Any) -> bool:
    return jax.dtypes.issubdtype(variable.aval.dtype, np.inexact)


def _located(step: Step, context: _Context) -> _Context:
    """Return the context with the user's line, and whether a jump here is known to be none."""
    inner = list(
        itertools.takewhile(lambda x: x.is_jax, frames := internals.frames_of(step.equation))
    )
    caller = frames[len(inner)] if len(inner) < len(frames) else None
    is_smooth = context.is_smooth or any(map(_is_smooth, inner))
    if context.line or not caller:  # JAX keeps the lines of whoever called its function first.
        return context._replace(is_smooth=is_smooth)
    # The user's function may itself be one of JAX's, and then has no frame of the user's.
    is_internal = caller.is_ours and caller.name != call_users.__name__
    return context._replace(line=caller, is_smooth=is_smooth or is_internal)


def _is_smooth(source: Source) -> bool:
    path = source.file.replace("\\", "/")
    return any(x in path for x in _SMOOTH_FILES) or source.name in _SMOOTH_NAMES


class Survey:
    """The findings on one program, for one choice of the continuous draws that are scored."""

    def __init__(self, closed: Any, arguments: Sequence[Facts], scored: frozenset[Place]) -> None:
        self.scored = scored
        self.sites: dict[Place, Site] = {}
        #: Whether a moving value goes through a while loop, which has no reverse mode.
        self.has_while = False
        #: Whether one goes through a `custom_vjp`, which has no forward mode.
        self.has_custom_vjp = False
        #: How many random numbers each equation gives one run, and in how many turns.
        self.sizes: dict[Place, tuple[int, int]] = {}
        self._labels: dict[Hashable, int] = {}
        self._branchings: set[Place] = set()
        self._key_uses: dict[Place, Hashable] = {}
        self._uniform_uses: dict[tuple[Place, int], tuple[Hashable, ...]] = {}
        self._spoilt: set[Place] = set()
        results = self._run(closed, arguments, (), _Context())
        self._uniform_uses |= {((), i): x.uniform for i, x in enumerate(results) if x.uniform}
        self._spoilt = {x for x, site in self.sites.items() if self._is_reused_uniform(site)}
        if self._spoilt:  # These comparisons are jumps after all.
            self.sites.clear()
            results = self._run(closed, arguments, (), _Context())
        self.jumps = _joined(results, None).jumps

    def wants_forward_mode(self, is_cheaper: bool = False) -> bool:
        """Whether the program allows forward mode, and either needs it or is cheaper by it."""
        return (self.has_while or is_cheaper) and not self.has_custom_vjp

    def reused_key(self) -> Site | None:
        """Return a moving draw that shares its key with another, so that the two are dependent."""
        for site in self.sites.values():
            if not (site.moves and site.key and self.is_scored(site)):
                continue
            uses = [place for place, label in self._key_uses.items() if label == site.key.label]
            is_twice = any(not self._are_exclusive(*x) for x in itertools.combinations(uses, 2))
            is_repeated = not site.context.loops <= site.key.loops
            if is_twice or is_repeated or site.step.equation.params["shares_key"]:
                return site
        return None

    def is_scored(self, site: Site) -> bool:
        return site.kind is not Kind.CONTINUOUS or site.step.place in self.scored

    def _are_exclusive(self, first: Place, second: Place) -> bool:
        """Whether two equations stand in different branches of one conditional."""
        shared = itertools.takewhile(
            lambda pair: pair[0] == pair[1], zip(first, second, strict=False)
        )
        return first[: len([*shared])] in self._branchings

    def _is_reused_uniform(self, site: Site) -> bool:
        if site.side is None:
            return False
        own, place = self._uniform_uses[site.step.place, site.side], site.step.place
        return any(
            (at, i) != (place, site.side)
            and own[: len(cuts)] == cuts[: len(own)]
            and not self._are_exclusive(at, place)
            for (at, i), cuts in self._uniform_uses.items()
        )

    def _run(self, closed: Any, arguments: Sequence[Facts], place: Place, context: _Context) -> Any:
        def constant(x: Any) -> Facts:
            is_literal = not isinstance(x, jax.Array) and not np.ndim(x)
            return Facts(repr(x) if is_literal else id(x))

        return walk(closed, arguments, constant, functools.partial(self._apply, context), place)

    def _label(self, step: Step, operands: Sequence[Facts]) -> Hashable:
        about = step.equation.primitive, *step.equation.params.items(), *(x.label for x in operands)
        try:
            return self._labels.setdefault(about, len(self._labels))
        except TypeError:  # A parameter has no hash.
            return step.place

    def _apply(self, context: _Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        if step.form is Form.JIT or internals.is_checkpoint(step.equation):
            return self._function(context, step, operands)
        if step.form is Form.COND:
            return self._branches(context, step, operands)
        if step.form in (Form.SCAN, Form.WHILE):
            return self._loop(context, step, operands)
        if step.equation.primitive is mark_p:
            return [self._mark(context, step, operands)]
        if step.equation.primitive in (flag_p, check_p):
            return operands[:1]
        return self._plain(context, step, operands)

    def _function(self, context: _Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        source = internals.source_of(step.bodies[0])
        if source.is_jax:
            context = _located(step, context)
            is_sampler = "/_src/random" in source.file.replace("\\", "/")
            is_discrete = source.name in _FLOAT_COUNTS or not all(
                map(_is_float, step.equation.outvars)
            )
            is_smooth = context.is_smooth or is_sampler or _is_smooth(source)
            inner = context._replace(is_smooth=is_smooth)
            results = self._run(step.bodies[0], operands, (*step.place, 0), inner)
            sources = _joined(operands, None).sources
            if not (is_sampler and is_discrete and sources) or context.is_smooth:
                return results
            jump = Jump(context.line, True, sources)
            return [dataclasses.replace(x, jumps=x.jumps | {jump}) for x in results]
        inner = context._replace(line=None, is_smooth=False)
        return self._run(step.bodies[0], operands, (*step.place, 0), inner)

    def _branches(self, context: _Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        self._branchings.add(step.place)
        index, *arguments = operands
        each = [
            self._run(x, arguments, (*step.place, i), context) for i, x in enumerate(step.bodies)
        ]
        for i, facts in enumerate(zip(*each, strict=True)):
            self._use_uniforms((*step.place, -1, i), facts)
        return [
            _joined([index, *x], (step.place, i)) for i, x in enumerate(zip(*each, strict=True))
        ]

    def _loop(self, context: _Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        is_scan, place = step.form is Form.SCAN, step.place
        first, second, third = loop_parts(step, operands)
        start, length = (second, step.equation.params["length"]) if is_scan else (third, -1)
        inner = context._replace(
            loops=context.loops if length == 1 else context.loops | {place},
            is_in_while=context.is_in_while or not is_scan,
            loop_line=_located(step, context).line or context.loop_line,
            lengths=(*context.lengths, length) if is_scan else context.lengths,
        )

        def changing(x: Facts, label: Hashable) -> Facts:
            return dataclasses.replace(x, label=(place, label), loops=x.loops | {place})

        self._use_uniforms((*place, -1), start)
        rows = [changing(x, x.label) for x in third]
        carry = [changing(_joined([x], None), i) for i, x in enumerate(start)]
        while True:  # Until what is known of the carry no longer grows.
            if is_scan:
                tests = []
                results = self._run(step.bodies[0], first + carry + rows, (*place, 0), inner)
            else:
                tests = self._run(step.bodies[0], first + carry, (*place, 0), inner)
                results = self._run(step.bodies[1], second + carry, (*place, 1), inner)
            grown = [
                # A carry that is handed on unchanged is a constant.
                initial if new.label == old.label else _joined([old, new, *tests], old.label)
                for initial, old, new in zip(start, carry, results, strict=False)
            ]
            if grown == carry:
                break
            carry = grown
        self._use_uniforms((*place, -2), results)
        ends = carry + results[len(carry) :]
        self.has_while |= not is_scan and any(x.sources for x in operands)
        return [
            dataclasses.replace(_joined([x], (place, "end", i)), loops=x.loops - {place})
            for i, x in enumerate(ends)
        ]

    def _mark(self, context: _Context, step: Step, operands: list[Facts]) -> Facts:
        x, key, log_mass, *rest = operands
        kind, place = step.equation.params["kind"], step.place
        if kind is Kind.UNIFORM:
            shares_key = step.equation.params["shares_key"]
            return dataclasses.replace(x, uniform=None if shares_key else (key.label,))
        has_key = step.equation.invars[1].aval.dtype != np.bool_
        has_edges = any(y.sources for y in rest[:2])
        site = Site(step, context, bool(log_mass.sources), has_edges, key if has_key else None)
        self.sites[place] = site
        sources = x.sources
        if kind is Kind.CONTINUOUS and sources:
            sources = frozenset() if place in self.scored else frozenset({place})
        return dataclasses.replace(x, sources=sources, jumps=x.jumps | log_mass.jumps)

    def _use_uniforms(self, place: Place, operands: Sequence[Facts]) -> None:
        self._uniform_uses |= {(place, i): x.uniform for i, x in enumerate(operands) if x.uniform}

    def _plain(self, context: _Context, step: Step, operands: list[Facts]) -> Sequence[Facts]:
        equation, label = step.equation, self._label(step, operands)
        facts = _joined(operands, label)
        sizes = [size_bound(x.aval.size) for x in equation.outvars]
        if facts.is_random:
            self.sizes[step.place] = sum(sizes), math.prod(context.lengths)
        if facts.sources:
            self.has_custom_vjp |= holds_custom_vjp(step)
        if internals.consumes_key(equation):
            self._key_uses[step.place] = operands[0].label
        if internals.stops_gradient(equation):
            return [
                dataclasses.replace(
                    facts, sources=frozenset(), jumps=frozenset(), uniform=operands[0].uniform
                )
            ]
        if operands and operands[0].uniform and (cuts := self._uniform_parts(step, label)):
            return [
                dataclasses.replace(facts, label=(label, i), uniform=operands[0].uniform + x)
                for i, x in enumerate(cuts)
            ]
        self._use_uniforms(step.place, operands)
        jumps = internals.jumping_results(equation)
        if self._is_coin(context, step, operands):
            jumps = [False]
        elif step.form is Form.UNKNOWN and facts.sources and holds(equation, mark_p):
            jumps = [True] * len(sizes)
        found: set[Jump] = set()
        if any(jumps) and facts.sources and facts.is_random:
            where = _located(step, context)
            jump = Jump(where.line or context.loop_line, False, facts.sources)
            found = set() if where.is_smooth else {jump}
        return [
            dataclasses.replace(
                facts,
                label=(label, i),
                sources=facts.sources if _is_float(x) and not jumps[i] else frozenset(),
                jumps=facts.jumps | found if jumps[i] else facts.jumps,
            )
            for i, x in enumerate(equation.outvars)
        ]

    def _uniform_parts(self, step: Step, label: Hashable) -> list[tuple[Hashable, ...]] | None:
        """If an equation only rearranges or cuts its operand, return what each result adds."""
        given, results = step.equation.invars[0].aval, [x.aval for x in step.equation.outvars]
        is_cast = is_kind(step.equation.params.get("new_dtype", np.dtype(bool)), "float")
        if not (step.form is Form.MOVE or is_cast) or size_bound(results[0].size) > size_bound(
            given.size
        ):
            return None
        return [() if x.size == given.size else ((label, i),) for i, x in enumerate(results)]

    def _is_coin(self, context: _Context, step: Step, operands: list[Facts]) -> bool:
        """Whether this compares each element of a fresh uniform draw with one number."""
        if internals.is_less(step.equation) is None or step.place in self._spoilt:
            return False
        size = step.equation.outvars[0].aval.size
        for side, (x, variable) in enumerate(zip(operands, step.equation.invars, strict=True)):
            is_fresh = context.loops <= x.loops and variable.aval.size == size
            if x.uniform and is_fresh:
                moves = bool(operands[1 - side].sources)
                self.sites[step.place] = Site(step, context, moves, moves, side=side)
                return True
        return False


def holds_custom_vjp(step: Step) -> bool:
    steps = itertools.chain([step], step.inner_steps())
    return any(internals.has_reverse_mode_only(x.equation) for x in steps)


def survey(closed: Any, moving: Sequence[bool], scores_all: bool) -> Survey:
    """Survey a program whose last argument is its key, and whose others may move.

    A continuous draw is scored if it leads to a jump, or with `scores_all`.
    """
    sources = frozenset({_PARAMETERS})
    arguments = [
        *(Facts(sources=sources if x else frozenset()) for x in moving),
        Facts(is_random=True),
    ]
    scored: frozenset[Place] = frozenset()
    while True:
        found = Survey(closed, arguments, scored)
        if scores_all:
            wanted = {x for x, site in found.sites.items() if site.kind is Kind.CONTINUOUS}
        else:
            wanted = {x for jump in found.jumps for x in jump.sources} - sources
        if wanted <= scored:
            return found
        scored |= wanted
