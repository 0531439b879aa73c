"""The places of a simulation that the estimator acts on, and the choice among them."""

import enum
import itertools
from collections.abc import Callable, Hashable
from typing import NamedTuple

from ..._engine.interpret import Place, Step
from .families import Family
from .flow import Context, Facts
from .trails import Ends, Trail


class Role(enum.Enum):
    """What stands at a site."""

    #: A mark that brings its own score, or only edges.
    MARK = enum.auto()
    #: A continuous draw that is held as it is, by the density of its family.
    DRAW = enum.auto()
    #: A link whose result is held.
    LINK = enum.auto()
    #: A comparison of a draw that is only compared.
    COIN = enum.auto()
    #: The log density that came with a draw that is held.
    LOG_DENSITY = enum.auto()


class Site(NamedTuple):
    """A place whose probability is scored, or whose edges must not move."""

    role: Role
    #: Its step, after those that hold it.
    steps: tuple[Step, ...]
    #: Whether its probability moves, and whether its edges may.
    moves: bool = False
    has_edges: bool = False
    #: False if it has only edges, or is a part of a draw that is scored as a whole.
    is_scored: bool = True
    #: Where its key is used.
    use: Place | None = None
    family: Family | None = None
    #: For a link or a coin, the trail to its operand, which has this number.
    trail: Trail | None = None
    side: int = 0
    #: For a coin, all the comparisons of its draw.
    group: tuple[Place, ...] = ()


class Use(NamedTuple):
    """A place where a key gives bits: the opening of a draw, or a primitive of JAX's."""

    steps: tuple[Step, ...]
    label: Hashable
    #: Whether it surely has one key for several turns of a loop, or for several members of a vmap.
    is_repeated: bool
    is_sealed: bool

    @staticmethod
    def of(context: Context, step: Step, key: Facts) -> "Use":
        is_repeated = not context.loops <= key.loops
        return Use((*context.steps, step), key.label, is_repeated, context.is_sealed)


def reused_among(
    uses: dict[Place, Use], are_exclusive: Callable[[Place, Place], bool]
) -> set[Place]:
    """Return the uses whose key surely serves another draw too. A pilot looks for the rest."""
    found = {place for place, use in uses.items() if use.is_repeated}
    alike: dict[Hashable, list[Place]] = {}
    for place, use in uses.items():
        alike.setdefault(use.label, []).append(place)
    pairs = (pair for places in alike.values() for pair in itertools.combinations(places, 2))
    return found.union(*(pair for pair in pairs if not are_exclusive(*pair)))


class Coin(NamedTuple):
    """A comparison that could be scored, with the trail to one of its operands."""

    trail: Trail
    side: int
    group: tuple[Place, ...]
    #: Whether it is `uniform(key) < p`, which is always scored.
    is_plain: bool


class Choices(NamedTuple):
    """What one walk of the survey takes as given."""

    #: Where the trails end and which draws share a key, as the first walk has found.
    ends: Ends | None = None
    spoilt: frozenset[Place] = frozenset()
    coins: dict[Place, Coin] = {}  # noqa: RUF012
    #: Whether links, coins of any kind, and the draws of `random` may be scored.
    pushes: bool = False
    #: The places that are scored since they would meet a jump.
    held: frozenset[Place] = frozenset()


def coins_among(ends: Ends, spoilt: frozenset[Place]) -> dict[Place, Coin]:
    """Give each comparison to at most one draw, the latest that is only ever compared."""
    coins: dict[Place, Coin] = {}
    for origin in sorted(ends.by_origin.keys() - spoilt, reverse=True):
        for end in ends.by_origin[origin].values():
            members = ends.comparisons(end)
            group = tuple(x.at[0] for x in members)
            if not coins.keys().isdisjoint(group):
                continue
            for x in members:
                is_uniform = x.trail.family.name == "unit_uniform" and not x.trail.links
                is_plain = is_uniform and len(group) == 1 and x.is_elementwise
                coins[x.at[0]] = Coin(x.trail, x.at[1], group, is_plain)
    return coins
