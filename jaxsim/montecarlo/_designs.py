"""Cutting n points into independent designs and into blocks, and pooling their moments."""

from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .. import qmc, random
from .._engine.keys import fold_in
from .._types import Array
from ._blocks import Block, in_slots, most_slots, power_of_two
from ._diagnosis import Peaks
from ._estimate import Estimate
from ._moments import Moments, pooled

Sampling: TypeAlias = Literal["plain", "sobol"]
#: The fewest independent designs behind an error bar. More would cost accuracy: one large Sobol
#: design is far better than two of half the size.
LEAST_DESIGNS = {"sobol": 8, "latin_hypercube": 16}


def whole_nets(n: int, has_tolerance: bool = False) -> tuple[int, int]:
    """Return the most runs up to n that fill scrambles of 2^m Sobol points, and how many those are.

    An error bar that decides when to stop needs twice as many, or its luck would stop it too soon.
    """
    points = power_of_two(n // (LEAST_DESIGNS["sobol"] << has_tolerance))
    count = min(n // points, 16)
    return count * points, count


class Designs(NamedTuple):
    """How the points of an estimate are laid out. With "plain", each point is a design."""

    method: str
    #: Points in all, in one independent design, and in one block.
    n: int
    design: int
    length: int

    @staticmethod
    def of(method: str, n: int, longest: int) -> "Designs":
        if method == "plain":
            return Designs(method, n, 1, min(longest, n))
        design = max(n // LEAST_DESIGNS[method], 1)
        if method == "sobol":
            design, longest = (1 << x.bit_length() - 1 for x in (design, longest))
        else:  # A hypercube is held whole, so each is one block.
            design = min(design, longest)
        return Designs(method, n - n % design, design, min(design, longest))

    def unit_points(self, key: Array, number: Array, like: Array) -> Array:
        blocks, shape = max(self.design // self.length, 1), (self.length, *like.shape)
        key = fold_in(key, number // blocks)
        if self.method == "plain":
            return random.uniform(key, shape, like.dtype)
        if self.method == "latin_hypercube":
            return qmc.latin_hypercube(key, self.length, like.size, dtype=like.dtype).reshape(shape)
        start = number % blocks * self.length if blocks > 1 else 0
        return qmc.sobol(key, self.length, like.size, start=start, dtype=like.dtype).reshape(shape)

    def averaged(self, block: Block, mesh: Any) -> list[Any]:
        """Pool the first moments over the independent terms, and the others over points."""
        count, designs = -(-self.n // self.length), self.n // self.design
        if self.method != "sobol":
            return [*map(pooled, in_slots(block, count, mesh))]
        runs = min(count // designs, max(most_slots(block) // (2 * LEAST_DESIGNS["sobol"]), 1))
        parts, *others = in_slots(block, count, mesh, designs * runs)
        parts = jax.tree.map(lambda x: x.reshape(designs, runs, *x.shape[1:]), parts)
        return [pooled(jax.vmap(pooled)(parts).as_one_term()), *map(pooled, others)]

    def estimate(self, terms: Moments, peaks: Peaks, ess: Array, evaluations: int) -> Estimate:
        """Make the estimate. A few designs give its error bar few degrees of freedom."""
        value, stderr, df = terms.value, terms.stderr, None
        if self.method != "plain":
            least = np.finfo(value.dtype).eps * abs(value)  # Designs can agree to the bit.
            stderr, df = jnp.maximum(stderr, least), self.n // self.design - 1
        doubt = jnp.broadcast_to(peaks.doubt(self.n), value.shape)
        return Estimate(value, stderr, ess, evaluations, df, doubt, jnp.zeros(value.shape, bool))
