"""Following a continuous draw through the invertible steps that people put it through.

A *trail* leads from a draw z to a value y = g(z), such as `mu + sigma * z`, from which z can be
found again. Each invertible step is a *link*. Slices and other moves pass a trail on, and any other
use ends it. If y is all that the program sees of z, the estimator can score y in place of z.
`push_out.py` has the formulas, and this file decides where they may be used.
"""

import collections
import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from ..._arguments.checks import check_p
from ..._arguments.failures import flag_p
from ..._backend import internals, primitives
from ..._backend.modes import size_bound
from ..._backend.primitives import Form
from ..._engine.interpret import Interpreter, Place, Step, encloses
from ..._types import Array, PyTree
from .authors import function_of_jax
from .families import Family
from .flow import Facts
from .push_out import AFFINE, INVERSES, POOLING, needs_one_sign

#: An operand of an equation: the place of that, and its own number.
Operand: TypeAlias = tuple[Place, int]
#: A value keeps the trails of at most so many draws, which are the latest.
_MOST_TRAILS = 4


class Trail(NamedTuple):
    """The way from a draw to a value."""

    origin: Place
    family: Family
    #: The operands that it has passed through.
    route: tuple[Operand, ...] = ()
    links: tuple[str, ...] = ()
    #: The labels of the slices that have picked its elements, and how much of the route they take.
    cuts: tuple[Hashable, ...] = ()
    cut_at: tuple[int, int] = (0, 0)
    #: Two trails with one layout hold the same elements of the draw at the same places.
    layout: Hashable = None
    #: The loops in which it holds other elements at each turn.
    loops: frozenset[Place] = frozenset()
    #: Whether a parameter is known to move an end of its range where the density jumps.
    has_moving_end: bool = False

    @property
    def is_affine(self) -> bool:
        return all(x in AFFINE for x in self.links)

    @property
    def is_pooled(self) -> bool:
        return any(x in POOLING for x in self.links)

    def through(self, place: Place, side: int, **changes: Any) -> "Trail":
        return self._replace(route=(*self.route, (place, side)), **changes)

    def overlaps(self, other: "Trail") -> bool:
        """Whether two trails of one draw surely share elements. A pilot sees if others do."""
        return self.cuts[: len(other.cuts)] == other.cuts[: len(self.cuts)]


def is_passing(step: Step) -> bool:
    """Whether an equation returns the numbers of its first operand, where they were."""
    equation = step.equation
    is_cast = internals.name_of(equation) in ("convert_element_type", "copy")
    is_same = is_cast or primitives.only_places(equation) or equation.primitive in (flag_p, check_p)
    return is_same and len(equation.outvars) == 1 and primitives.is_float(equation.outvars[0])


def is_moving(step: Step) -> bool:
    """Whether an equation rearranges or cuts its first operand, and returns no more numbers."""
    given, results = step.equation.invars[0].aval, [x.aval for x in step.equation.outvars]
    is_move = step.form is Form.MOVE or internals.name_of(step.equation) == "gather"
    return is_move and all(size_bound(x.size) <= size_bound(given.size) for x in results)


def is_link(step: Step) -> bool:
    """Whether an equation is of a kind that can be inverted in one operand."""
    name = internals.name_of(step.equation)
    return (name in INVERSES or name in POOLING) and primitives.is_float(step.equation.outvars[0])


def continued(step: Step, operands: Sequence[Facts], label: Hashable) -> list[tuple[Trail, ...]]:
    """Return the trails that lead on through an equation, for each of its results."""
    place, results = step.place, [x.aval for x in step.equation.outvars]
    if is_passing(step):
        return [tuple(x.through(place, 0) for x in operands[0].trails)]
    if not is_moving(step):
        found = [x for side in range(len(operands)) for x in _linked(step, operands, side)]
        return [tuple(sorted(found, key=lambda x: x.origin)[-_MOST_TRAILS:])] * len(results)
    size = step.equation.invars[0].aval.size
    loops = frozenset().union(*(x.loops for x in operands[1:]))

    def moved(trail: Trail, i: int) -> Trail:
        trail = trail.through(place, 0, layout=(label, i))
        if results[i].size == size:
            return trail
        cuts, at = (*trail.cuts, (label, i)), (len(trail.route), i)
        return trail._replace(cuts=cuts, cut_at=at, loops=trail.loops | loops)

    whole = [x for x in operands[0].trails if not x.is_pooled]
    return [tuple(moved(x, i) for x in whole) for i in range(len(results))]


def _linked(step: Step, operands: Sequence[Facts], side: int) -> Iterator[Trail]:
    """Yield the trails of one operand for which this equation is a link."""
    equation, name = step.equation, internals.name_of(step.equation)
    if not is_link(step):
        return
    result = equation.outvars[0].aval
    is_whole = name in POOLING or equation.invars[side].aval.shape == result.shape
    if not is_whole or result.dtype.kind == "c":
        return
    others = [(x, y.aval) for x, y in zip(operands, equation.invars, strict=True)]
    del others[side]
    moves = any(x.sources for x, _ in others)
    for trail in operands[side].trails:
        is_unbounded = trail.family.is_unbounded and trail.is_affine
        if needs_one_sign(name, side) if is_unbounded else name == "reduce_sum":
            continue
        # Running sums of positive draws are in order, which only a common step keeps as it is.
        is_ordered = trail.is_pooled and not trail.family.is_unbounded
        if is_ordered and any(y.size != 1 for _, y in others):
            continue
        ends = trail.family.hard_ends if trail.is_affine and name in AFFINE else 0
        is_pushed = moves and ends >= (1 if name in ("add", "sub") else 2)
        is_moved = trail.has_moving_end or is_pushed
        yield trail.through(step.place, side, links=(*trail.links, name), has_moving_end=is_moved)


def compared_side(step: Step, side: int) -> bool:
    """Whether an equation only compares this operand with its other one."""
    equation = step.equation
    if primitives.is_less(equation) is not None:
        return True
    if not (is_search(step) and side == 1):
        return False
    (*rows, count), own = equation.invars[0].aval.shape, equation.invars[1].aval.shape
    is_batch = tuple(rows) == own == equation.outvars[0].aval.shape and count not in rows
    return not rows or is_batch


def is_search(step: Step) -> bool:
    """Whether this is `jnp.searchsorted`, which compares each value with all of a row."""
    return function_of_jax(step) == "searchsorted" and len(step.equation.invars) == 2


class End(NamedTuple):
    """The last use of a trail."""

    at: Operand
    trail: Trail
    #: If it is compared there: the body in which that happens.
    body: Place | None = None
    #: Whether each of its elements meets one number there.
    is_elementwise: bool = False


class Ends:
    """Where all the trails of a program end."""

    def __init__(self, are_exclusive: Callable[[Place, Place], bool]) -> None:
        self._are_exclusive = are_exclusive
        self.by_origin: dict[Place, dict[Hashable, End]] = collections.defaultdict(dict)

    def add(self, end: End) -> None:
        self.by_origin[end.trail.origin][end.at, end.trail.route] = end

    def _rivals(self, trail: Trail, place: Place) -> list[End]:
        ends = self.by_origin[trail.origin].values()
        seen = (x for x in ends if trail.overlaps(x.trail))
        return [x for x in seen if not self._are_exclusive(x.at[0], place)]

    def all_pass(self, trail: Trail) -> bool:
        """Whether the value at the end of a trail is all that the program sees of its elements."""
        rivals = self._rivals(trail, trail.route[-1][0])
        return all(x.trail.route[: len(trail.route)] == trail.route for x in rivals)

    def comparisons(self, end: End) -> list[End]:
        """If the elements of a trail are only ever compared, and in one body, return those ends."""
        rivals = self._rivals(end.trail, end.at[0])
        is_alike = all(x.body == end.body and x.trail.layout == end.trail.layout for x in rivals)
        is_once = len({x.at[0] for x in rivals}) == len(rivals)
        is_plain = end.body is not None and not any(x.trail.is_pooled for x in rivals)
        return sorted(rivals, key=lambda x: x.at) if is_alike and is_once and is_plain else []


class Carried(NamedTuple):
    """An array, and for each route that it lies on, some arrays of its shape."""

    value: Array
    loads: dict[int, PyTree]


class Follower(Interpreter):
    """Runs a program, and carries a load along each of some trails, from its draw to its end."""

    def __init__(self, trails: Sequence[Trail], places: Iterable[Place]) -> None:
        """`places` are those of the other equations that a subclass acts on."""
        super().__init__()
        self.trails = trails
        self._starts: dict[Place, list[int]] = collections.defaultdict(list)
        self._sides: dict[Place, dict[int, int]] = collections.defaultdict(dict)
        for number, trail in enumerate(self.trails):
            self._starts[trail.origin].append(number)
            for place, side in trail.route:
                self._sides[place][number] = side
        self._own = frozenset([*places, *self._starts, *self._sides])
        self._involved = encloses(self._own)

    def first_load(self, trail: Trail, step: Step, arrays: list[Array], x: Array) -> PyTree:
        """Return the load of a trail at its draw x."""
        raise NotImplementedError

    def linked(self, load: PyTree, step: Step, arrays: list[Array], side: int) -> PyTree:
        """Return a load after a link."""
        return load

    def act(self, step: Step, operands: list[Carried], results: list[Carried]) -> list[Carried]:
        """Return the results of an equation, changed as the subclass wants."""
        return results

    def constant(self, x: Any) -> Carried:
        return Carried(x, {})

    def filled(self, x: Carried) -> Carried:
        return Carried(x.value, {})

    def is_involved(self, step: Step, operands: list[Carried]) -> bool:
        is_passed_on = step.form is Form.JIT and any(x.loads for x in operands)
        return step.place in self._involved or is_passed_on

    def is_running(self, x: Array) -> Array:
        """Return where x belongs to a member of a batch whose while loops have not finished."""
        fitting = (y for y in self.running if y.shape == jnp.shape(x)[: y.ndim])
        masks = (lax.expand_dims(y, range(y.ndim, jnp.ndim(x))) for y in fitting)
        return functools.reduce(operator.and_, masks, jnp.ones((), bool))

    def _apply(self, step: Step, operands: list[Carried]) -> Sequence[Carried]:
        """A draw or a search of JAX's is a call, but counts as one equation."""
        is_own = step.place in self._own
        return self.equation(step, operands) if is_own else super()._apply(step, operands)

    def equation(self, step: Step, operands: list[Carried]) -> list[Carried]:
        arrays = [x.value for x in operands]
        results = [*map(self.constant, step.apply(arrays))]
        for number in self._starts.get(step.place, ()):
            x = results[0].value
            results[0].loads[number] = self.first_load(self.trails[number], step, arrays, x)
        for number, side in self._sides.get(step.place, {}).items():
            load = operands[side].loads[number]
            if is_passing(step):
                loads = [load]
            elif is_moving(step):
                loads = _moved(load, step, arrays[1:])
            else:
                loads = [self.linked(load, step, arrays, side)]
            for result, own in zip(results, loads, strict=True):
                result.loads[number] = own
        return self.act(step, operands, results)


def _moved(load: PyTree, step: Step, indices: list[Array]) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(load)
    changes = {"fill_value": None} if "fill_value" in step.equation.params else {}
    each = [step.bind(jnp.asarray(x), *indices, **changes) for x in leaves]
    count = len(step.equation.outvars)
    return [jax.tree.unflatten(structure, [x[i] for x in each]) for i in range(count)]
