"""The one loop over the runs of a simulation, which stacks their results or averages them.

Run i gets `fold_in(key, i)`, however the runs are cut into blocks and shared among devices.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from .._engine.keys import fold_in
from .._engine.pieces import can_be_mapped, in_batches, in_pieces
from .._engine.plan import EVEN_SHARES
from .._types import Array, Numbers, PyTree
from ._blocks import in_slots, known_size, rows_in_use
from ._gradient.estimators import Method
from ._mesh import share_out
from ._moments import pooled

#: Runs are numbered below this. The pilots take their keys from this number.
MOST_RUNS = 2**32 - 1
#: Pooling a block takes many passes over its results, and its diagnosis compares its terms. So a
#: block has at least this many terms, if they hold no more than the second number of results.
_LEAST_BLOCK, _MOST_IN_BLOCK = 32, 1 << 21


class Options(NamedTuple):
    """The static arguments of a program that pools runs."""

    #: The runs that its pilots and its groups are chosen for, and those that its blocks are.
    n: int
    in_call: int
    method: Method
    mesh: Mesh | None
    #: Whether a gradient is to be compared with differences.
    check: bool = False
    #: The number of scrambles of Sobol points, or 0 for plain runs.
    scrambles: int = 0


class Runs(NamedTuple):
    """The runs of a key, counted from `start`."""

    key: Array
    start: Numbers = np.uint32(0)

    def key_of(self, i: Array) -> Array:
        return fold_in(self.key, self.start + i)

    def first_keys(self, count: int) -> Array:
        """Return the keys of the first so many runs."""
        return jax.vmap(self.key_of)(lax.iota(np.uint32, count))

    def after(self, count: Numbers) -> "Runs":
        return Runs(self.key, self.start + count)

    def each(
        self, term: Callable[[Array], PyTree], numbers: Array, together: int, is_exact: bool = False
    ) -> PyTree:
        """Stack term(i), which computes some of these runs, for a vector of numbers.

        A CPU computes `together` at a time, and an accelerator more, unless that is `is_exact`.
        """
        if not can_be_mapped(self.key):
            return lax.map(term, numbers)
        if len(numbers) <= together:
            return jax.vmap(term)(numbers)
        if is_exact:
            return in_batches(term, together, numbers)
        return in_pieces(in_batches, jax.jit(term), len(numbers), numbers, least=together)

    def stacked(
        self,
        run: Callable[[Array], PyTree],
        n: int,
        together: int,
        mesh: Mesh | None = None,
        *,
        is_exact: bool = False,
        gather: bool = True,
    ) -> PyTree:
        """Stack run(key) for the first n runs."""

        def work(numbers: Array) -> PyTree:
            return self.each(lambda i: run(self.key_of(i)), numbers, together, is_exact)

        return share_out(work, n, mesh, gather)

    def pooled(
        self,
        term: Callable[[Array], PyTree],
        summarise: Callable[[PyTree, Array, Array], list[Any]],
        count: Numbers,
        blocks: "Blocks",
        mesh: Mesh | None,
    ) -> list[Any]:
        """Pool term(i) for i below `count`, which may be traced, in bounded memory.

        summarise(terms, which of them are in use, its number) says what is kept of each block.
        """
        length, together = blocks
        if length > together:  # Reverse mode must not keep all the runs of such a block.
            term = jax.checkpoint(term)

        def block(number: Array) -> list[Any]:
            terms = self.each(term, number * length + lax.iota(np.uint32, length), together)
            return summarise(terms, rows_in_use(number, length, count), number)

        return [*map(pooled, in_slots(block, count // length + (count % length > 0), mesh))]


class Blocks(NamedTuple):
    """How many terms are pooled at a time, and how many of those a CPU computes at once."""

    length: int
    together: int

    @staticmethod
    def of(n: int, longest: int, results: int) -> "Blocks":
        """Cut n terms into even blocks, if `longest` of them fit in a CPU's cache."""
        room = max(_MOST_IN_BLOCK // max(known_size(results), 1), 1)
        together = min(longest, room)
        if together < _LEAST_BLOCK:
            length = _evenly(n, min(_LEAST_BLOCK, room))
            together = min(together, length)
            return Blocks(length - length % together, together)
        length = _evenly(n, together)
        # The threads of a CPU run vectorised loops only if they get equal shares.
        if length >= 8 * EVEN_SHARES:
            length += -length % EVEN_SHARES
        return Blocks(length, length)


def _evenly(n: int, longest: int) -> int:
    return -(-n // -(-n // longest))
