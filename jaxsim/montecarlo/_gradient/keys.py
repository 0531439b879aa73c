"""Checking by a few runs that each scored draw has randomness of its own.

No reading of a program sees that `keys[group]` or `fold_in(key, day // 2)` repeats a key. So a
pilot writes down each key that is used, and each element of a draw that is cut into pieces. Two
equal entries in one run are one draw, and a key that comes up in several runs is a constant.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._backend.modes import is_symbolic, size_bound
from ..._backend.primitives import Form
from ..._engine.interpret import Place, Step
from ..._types import Array
from .._diagnosis import Doubt
from .._normals.coordinates import Coordinates
from .._runs import Runs
from .simulation import Simulation, lengths_around
from .survey import Survey
from .trails import Carried, Follower, Trail

#: A run keeps its last so many entries. One equation adds at most the second number, which are
#: chosen by a hash, so that two equal ones are taken or left together.
_MOST_ENTRIES, _MOST_AT_ONCE = 2048, 128
#: Room is made for so many turns of a while loop.
_TURNS = 64
#: All runs together keep about so many entries, within these limits on their number.
_ALL_ENTRIES, _LEAST_RUNS, _MOST_RUNS = 8192, 4, 32
#: An entry is two words and a tag: 0 if it is empty, 1 if it is unscored, or 2 + its site's number.
_UNSCORED, _FIRST_SITE = 1, 2
#: The second word of an element. Its first counts the elements of the run.
_ELEMENT = np.uint32(0xFFFFFFFF)
_ODD = np.uint32(0x9E3779B1)


class _Piece(NamedTuple):
    """A trail up to its last cut, the result of that cut which it takes, and its tag."""

    trail: Trail
    result: int
    tag: int


def _pieces(survey: Survey) -> list[_Piece]:
    """Return the pieces that are cut from each draw of which some piece is scored."""

    def piece(trail: Trail, tag: int) -> tuple[Any, _Piece]:
        length, result = trail.cut_at
        cut = trail._replace(route=trail.route[:length])
        return (cut.origin, cut.route, result), _Piece(cut, result, tag)

    sites = enumerate(survey.sites.values())
    of_pieces = [(i, site, site.trail) for i, site in sites if site.trail and site.trail.cuts]
    origins = {trail.origin for _, site, trail in of_pieces if site.moves}
    ends = (end for origin in origins for end in survey.ends.by_origin[origin].values())
    found = dict(piece(x.trail, _UNSCORED) for x in ends if x.trail.cuts)
    scored = []
    for number, site, trail in of_pieces:
        name, own = piece(trail, _FIRST_SITE + number)
        if site.group and site.steps[-1].place != site.group[0]:
            found.pop(name, None)  # The comparisons of one coin read its elements once.
        elif trail.origin in origins or not site.group:
            scored.append((name, own))
    return [*(found | dict(scored)).values()]


class _Ledger(NamedTuple):
    entries: Array
    #: How many entries have been written, and how many elements have been numbered.
    written: Array
    numbered: Array


class _Recorder(Follower):
    """The load of a trail is a number for each element."""

    def __init__(self, tags: dict[Place, int], pieces: Sequence[_Piece], room: int) -> None:
        super().__init__([x.trail for x in pieces], tags)
        self.tags, self.pieces = tags, pieces
        zero = jnp.zeros((), np.uint32)
        self.state = _Ledger(jnp.zeros((room, 3), np.uint32), zero, zero)

    def first_load(self, trail: Trail, step: Step, arrays: list[Array], x: Array) -> Array:
        return self.state.numbered + lax.iota(np.uint32, x.size).reshape(x.shape)

    def act(self, step: Step, operands: list[Carried], results: list[Carried]) -> list[Carried]:
        if any(x.trail.origin == step.place for x in self.pieces):
            numbered = self.state.numbered + np.uint32(results[0].value.size)
            self.state = self.state._replace(numbered=numbered)
        if step.place in self.tags:
            words = jnp.unstack(jax.random.key_data(operands[0].value), axis=-1)
            first, second = (
                sum(x * np.uint32(2 * i + 1) for i, x in enumerate(words[j::2])) for j in (0, 1)
            )
            self._write(first, second, self.tags[step.place])
        for number, piece in enumerate(self.pieces):
            if piece.trail.route[-1][0] == step.place:
                self._write(results[piece.result].loads[number], _ELEMENT, piece.tag)
        return results

    def _write(self, first: Any, second: Any, tag: int) -> None:
        tags = jnp.where(self.is_running(first), np.uint32(tag), 0)
        rows = jnp.stack(jnp.broadcast_arrays(first, second, tags), -1).astype(np.uint32)
        rows = jnp.where(rows[..., 2:] > 0, rows, 0).reshape(-1, 3)
        if len(rows) > _MOST_AT_ONCE:
            hashes = (rows[:, 0] * _ODD >> 8).astype(np.float32)
            rows = rows[lax.top_k(hashes, _MOST_AT_ONCE)[1]]
        entries, written, numbered = self.state
        places = (written + lax.iota(np.uint32, len(rows))) % len(entries)
        self.state = _Ledger(entries.at[places].set(rows), written + len(rows), numbered)


def _turns(steps: Sequence[Step]) -> int:
    return math.prod([*lengths_around(steps), *(_TURNS for x in steps if x.form is Form.WHILE)])


def doubt_of_keys(
    simulation: Simulation, survey: Survey, arrays: Sequence[Array], key: Array
) -> tuple[Array, Array] | None:
    """Return what a few runs show to be wrong, and at which site; or None if nothing can be."""
    sites = enumerate(survey.sites.values())
    numbers = {x.use: i for i, x in sites if x.is_scored and x.moves}
    return doubt_of_uses(simulation, survey, numbers, arrays, key, _pieces(survey))


def doubt_of_uses(
    simulation: Simulation,
    found: Survey | Coordinates,
    numbers: dict[Any, int],
    arrays: Sequence[Array],
    key: Array,
    pieces: Sequence[_Piece] = (),
) -> tuple[Array, Array] | None:
    """Do likewise for the uses that have these numbers, each of which must have its own key."""
    uses = {place: x for place, x in found.uses.items() if not x.is_sealed}
    scored = {place: _FIRST_SITE + number for place, number in numbers.items()}
    sizes = [x.steps[-1].equation.invars[0].aval.size for x in uses.values()]
    is_alone = len(uses) == 1 and not pieces and found.key in [x.label for x in uses.values()]
    if is_alone or not scored or any(map(is_symbolic, sizes)):
        return None
    each = zip(sizes, uses.values(), strict=True)
    room = sum(min(size, _MOST_AT_ONCE) * size_bound(_turns(x.steps)) for size, x in each)
    room = max(min(room + _MOST_ENTRIES // 4 * len(pieces), _MOST_ENTRIES), 1)
    tags = {place: scored.get(place, _UNSCORED) for place in uses}

    def run(key: Array) -> Array:
        recorder = _Recorder(tags, pieces, room)
        recorder.run(simulation.closed, [*map(recorder.constant, (*arrays, key))])
        return recorder.state.entries

    count = min(max(_ALL_ENTRIES // room, _LEAST_RUNS), _MOST_RUNS)
    return _judged(Runs(key).stacked(run, count, simulation.block_length()))


def _judged(entries: Array) -> tuple[Array, Array]:
    """Sort the entries of all runs, which brings equal ones together."""
    runs = lax.broadcasted_iota(np.uint32, entries.shape[:2], 0)
    first, second, tags = jnp.unstack(entries.reshape(-1, 3), axis=1)
    first, second, runs, tags = lax.sort((first, second, runs.ravel(), tags), num_keys=4)

    def is_repeated(gap: int) -> Array:
        is_equal = (first == jnp.roll(first, gap)) & (second == jnp.roll(second, gap))
        return is_equal & (tags >= _FIRST_SITE) & (lax.iota(np.int32, len(tags)) >= gap)

    is_element, is_one_run = second == _ELEMENT, runs == jnp.roll(runs, 1)
    doubts = jnp.where(is_repeated(2) & ~is_element, Doubt.FIXED_KEY, 0)
    shared = jnp.where(is_element, Doubt.SHARED_ELEMENT, Doubt.SHARED_KEY)
    doubts = jnp.where(is_repeated(1) & is_one_run, shared, doubts).astype(np.int8)
    return doubts.max(), tags[doubts.argmax()].astype(np.int32) - _FIRST_SITE
