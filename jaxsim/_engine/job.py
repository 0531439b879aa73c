"""What the engine is told about one call: its static `Job` and its traced `Operands`."""

import dataclasses
import enum
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import NamedSharding

from .._backend.modes import size_bound
from .._bits.stream import Stream, row_major
from .._types import Array, PyTree, Shape
from . import devices


class Kernel(Protocol):
    """The mathematics of a sampler. It is elementwise and hashable, and returns arrays."""

    def __call__(self, stream: Stream, parameters: Sequence[Array], shared: PyTree) -> PyTree: ...


class Trait(enum.Flag):
    """What the engine must know about a kernel. docs/architecture.md has a table of these."""

    NONE = 0

    # These change what a draw means.
    #: The draws have no derivative, even if their dtype is a float.
    DISCRETE = enum.auto()
    #: The draws are never negative, so an integer -1 is a failure.
    COUNTS = enum.auto()

    # These are needed for a correct trace.
    #: The kernel calls the user's functions, which may close over tracers. So it is traced at
    #: once, and not when the program is lowered.
    CLOSURE = enum.auto()
    #: The kernel is written for a single element, so every mapped axis is left to `jax.vmap`.
    ALONE = enum.auto()

    # These change only speed and memory.
    #: The kernel has a loop that depends on data, and so has large temporaries.
    LOOPS = enum.auto()
    #: The kernel takes its variates from hashes that two neighbouring elements share.
    PAIRED = enum.auto()
    #: The kernel reads a table at a `table_index`.
    LOOKUP = enum.auto()
    #: The kernel hashes nothing, so fusing it into its uses does no harm.
    KEYLESS = enum.auto()
    #: The kernel returns one number of the dtype asked for, so no trace is needed to learn that.
    SCALAR = enum.auto()


class Operands(NamedTuple):
    """The arrays that a job reads."""

    #: The two uint32 words of the key.
    key: tuple[Array, Array]
    #: What may differ between elements.
    parameters: tuple[Array, ...]
    #: What all elements read alike, such as a table.
    shared: PyTree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """The static description of one call: which kernel to run, for how many elements, and where.

    Write `shape` as (*mapped, *own), where `mapped` are the axes from vmap. The operands then have
    these shapes, in which any of `mapped` and `own` may be 1 to broadcast:

        a word of the key    (*mapped,)
        a parameter          (*mapped, *own, *the axes that one element's parameter has)
        a shared array       (*mapped, *its own shape)
    """

    kernel: Kernel
    traits: Trait
    #: The shape of the array of elements.
    shape: Shape
    #: For each parameter, the number of axes that it has for one element.
    ranks: Shape
    #: The float type of the arithmetic.
    dtype: np.dtype
    #: JAX's setting when the call was made, which may have changed by the time it is lowered.
    x64: bool
    #: How the elements are spread over devices, if that is known.
    sharding: NamedSharding | None = None
    #: How many values one element takes in memory, such as the length of a vector.
    width: int = 1
    #: How many axes of the result come before those of `shape`, as time does in a path.
    leading: int = 0
    #: How many of the first axes of `shape` come from vmap, and so do not number elements.
    vmap_axes: int = 0
    #: The type of an element's result, if that is known to be a number or a tuple of numbers.
    scalar: np.dtype | tuple | None = None
    #: Whether the call is known to stand in the body of a loop, and so not to be a whole program.
    in_loop: bool = False

    @property
    def strides(self) -> Shape:
        """How much an element's number grows along each axis."""
        return (0,) * self.vmap_axes + row_major(self.shape[self.vmap_axes :])

    @property
    def size(self) -> int:
        """How many elements one key draws."""
        return size_bound(math.prod(self.shape[self.vmap_axes :]))

    def batch_ranks(self, operands: Operands) -> Operands:
        """Return, for each array, how many of its first axes line up with those of `shape`."""
        ranks = jax.tree.map(lambda _: self.vmap_axes, operands)
        return ranks._replace(parameters=(len(self.shape),) * len(self.ranks))

    def placed(self, operands: Operands) -> "Job":
        """Return the job with the sharding that explicit operands imply, if it has none."""
        arrays, ranks = map(jax.tree.leaves, (operands, self.batch_ranks(operands)))
        given = devices.inferred(arrays, ranks, len(self.shape))
        if self.sharding and given:
            own = devices.spec_of(self.sharding, len(self.shape))[self.vmap_axes :]
            given = devices.with_spec(self.sharding, (*given.spec[: self.vmap_axes], *own))
        return dataclasses.replace(self, sharding=given or self.sharding)

    def __repr__(self) -> str:
        return repr(self.kernel)
