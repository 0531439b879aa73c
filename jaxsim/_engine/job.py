"""What the engine is told about one call: its static `Job` and its traced `Operands`."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import NamedSharding

from .._bits.stream import Stream, row_major
from .._types import Array, PyTree, Shape
from . import devices


class Kernel(Protocol):
    """Elementwise, and hashable. It returns arrays."""

    def __call__(self, stream: Stream, parameters: Sequence[Array], shared: PyTree) -> PyTree: ...


class Trait(enum.Flag):
    """What the engine must know about a kernel."""

    NONE = 0
    #: It has a loop that depends on data, so run it in chunks and fold vmap into it.
    LOOPS = enum.auto()
    #: It takes its variates from shared hashes, so lay its elements out in pairs.
    PAIRED = enum.auto()
    #: It reads a table at an `address`, so run it in chunks where that is stored.
    LOOKUP = enum.auto()
    #: It calls the user's functions, so it must be traced at once, and not when it is lowered.
    CLOSURE = enum.auto()
    #: Its draws have no derivative, even if their dtype is a float.
    DISCRETE = enum.auto()
    #: Its draws are never negative, so an integer -1 is a failure mark.
    COUNTS = enum.auto()
    #: Its last axis runs along a vector, whose components are elements to the engine.
    COMPONENTS = enum.auto()
    #: It is written for a single element, so every axis from vmap is left to `jax.vmap`.
    ALONE = enum.auto()
    #: It returns one number of the type asked for, so it need not be traced to learn that.
    SCALAR = enum.auto()


class Operands(NamedTuple):
    key: tuple[Array, Array]
    #: What may differ between elements.
    parameters: tuple[Array, ...]
    #: What all elements read alike, such as a table.
    shared: PyTree


@dataclasses.dataclass(frozen=True)
class Job:
    """Every array of its operands starts with the `folded` axes, each whole or of length 1.

    A parameter then has the other axes of `shape` likewise, and last any of its own.
    """

    kernel: Kernel
    traits: Trait
    shape: Shape
    #: The number of each parameter's own axes.
    ranks: Shape
    #: The float type of the arithmetic.
    dtype: np.dtype
    sharding: NamedSharding | None
    #: Values in one element, such as the length of a vector.
    width: int
    #: Axes of the result before those of `shape`, such as time.
    leading: int
    #: JAX's setting when the call was made, which may have changed by the time it is lowered.
    x64: bool
    #: How many of the first axes of `shape` come from vmap, and so do not number elements.
    folded: int = 0
    #: The type of the result, if that is known to be one number for each element.
    scalar: np.dtype | None = None

    @property
    def strides(self) -> Shape:
        return (0,) * self.folded + row_major(self.shape[self.folded :])

    def batch_ranks(self, operands: Operands) -> Operands:
        """For each array, how many of its first axes line up with those of `shape`."""
        ranks = jax.tree.map(lambda _: self.folded, operands)
        return ranks._replace(parameters=(len(self.shape),) * len(self.ranks))

    def placed(self, operands: Operands) -> "Job":
        """The job, with the sharding that explicitly sharded operands imply if it has none."""
        arrays, ranks = map(jax.tree.leaves, (operands, self.batch_ranks(operands)))
        given = devices.inferred(arrays, ranks, len(self.shape))
        if self.sharding and given:
            own = devices.spec_of(self.sharding, len(self.shape))[self.folded :]
            given = devices.with_spec(self.sharding, (*given.spec[: self.folded], *own))
        return dataclasses.replace(self, sharding=given or self.sharding)

    def __repr__(self) -> str:
        return repr(self.kernel)
