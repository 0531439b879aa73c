"""Simulating a finite chain: an alias table for each state makes a step O(1)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms import by_normals
from .._algorithms.alias import build_alias, column_bits, draw_column, pick
from .._algorithms.integers import integer_below
from .._algorithms.weights import MOST_FOR_HALF_A_HASH, label
from .._arguments.arrays import as_float, is_traced
from .._arguments.domains import ANY
from .._backend.modes import namespace, size_bound, varying_like
from .._bits import transforms
from .._bits.stream import Stream
from .._bits.transforms import U64
from .._engine.devices import take
from .._engine.marks import Inverted
from .._engine.pairs import words_at
from .._engine.paths import unfold
from .._engine.sampler import kernel_sampler
from .._types import Array, Numbers
from ._matrix import Matrix

_MOST_COLUMNS = 1 << 31
_HASHED_AHEAD = 1 << 18


class Transitions(NamedTuple):
    """The alias tables of all rows, end to end."""

    columns: U64
    valid: Numbers
    #: If sparse: each row's first column, its column bits, and the state behind each column.
    first: Numbers = None
    bits: Numbers = None
    targets: Numbers = None


def _rows(weights: Numbers) -> U64:
    weights = as_float("matrix", weights)
    if is_traced(weights):
        columns, _ = jax.jit(jax.vmap(build_alias))(lax.stop_gradient(weights))
    else:
        columns, _ = build_alias(weights)
    return U64(columns.high.ravel(), columns.low.ravel())


def transitions(matrix: Matrix, valid: Numbers) -> Transitions:
    """Sparse rows are padded to their own power of two, so memory follows the non-zeros."""
    lengths = np.diff(matrix.starts) if matrix.is_sparse else np.full(matrix.size, matrix.size)
    bits = np.maximum(np.frexp(lengths - 1)[1], 1).astype(np.int64)
    if (1 << bits).sum() > _MOST_COLUMNS:
        raise ValueError(
            "matrix is too large: its rows, each padded to a power of two, must hold at most "
            "2^31 entries. Pass a SciPy sparse matrix if most entries are zero."
        )
    if not matrix.is_sparse:
        return Transitions(_rows(matrix.entries), valid)
    xp, first = namespace(matrix.entries), np.zeros(matrix.size, np.uint32)
    tables, targets, filled = [], [], 0
    for width in 1 << np.unique(bits):
        rows = np.flatnonzero(1 << bits == width)
        stored = np.arange(width) < lengths[rows, None]
        entry = np.where(stored, matrix.starts[rows, None] + np.arange(width), 0)
        tables.append(_rows(xp.where(stored, matrix.entries[entry], 0)))
        targets.append(matrix.columns[entry].ravel())
        first[rows] = filled + width * np.arange(rows.size)
        filled += width * rows.size
    columns = U64(*map(xp.concatenate, zip(*tables, strict=True)))
    return Transitions(
        columns, valid, first, bits.astype(np.uint32), np.concatenate(targets).astype(np.uint32)
    )


def is_state(x: Numbers, size: int) -> Numbers:
    return (x >= 0) & (x < size) & (x % 1 == 0)


class ByNormals(NamedTuple):
    """The inverse of `simulate`: a normal for the first state, and one for each step."""

    given: bool
    thin: int

    def __call__(
        self, z: Array, rows: Array, valid: Array, start: Array, initial: Numbers, values: Numbers
    ) -> Inverted:
        def step(state: Array, z: Array) -> tuple[Array, Array]:
            return (jnp.maximum(by_normals.index(z, take(rows, state)), 0),) * 2

        if not self.given:
            start = by_normals.index(z[0], jnp.ones(len(rows)) if initial is None else initial)
        valid = jnp.broadcast_to(valid & is_state(start, len(rows)), z.shape[1:])
        state = varying_like(jnp.where(valid, start, 0).astype(np.int32), z, rows)
        path = jnp.concatenate([state[None], lax.scan(step, state, z[1:])[1]])
        return Inverted(label(path[:: self.thin], valid[None], values))


@kernel_sampler("Chain.simulate", start=ANY)
def simulate(
    stream: Stream,
    start: Array,
    table: Transitions,
    initial: tuple[U64, Array] | None,
    values: Array | None,
    *,
    size: int,
    given: bool,
    points: int,
    thin: int,
) -> Array:
    """Paths from `start` if it is `given`, else from `initial`, else from a uniform state."""
    starting, moving = stream.split()
    steps, valid = moving.sequence(), table.valid & is_state(start, size)
    if given:
        state = jnp.broadcast_to(jnp.where(valid, start, 0).astype(np.uint32), stream.shape)
    elif initial is None:
        state = integer_below(starting, jnp.asarray(size, np.uint32))
    else:
        columns, is_valid = initial
        state, valid = draw_column(starting, columns, size), valid & is_valid

    # A block of steps is hashed at once, which fills the vectors and the cores as one step cannot.
    # Two steps share two words, unless the columns would leave the thresholds too few bits.
    per_step = 1 if size <= MOST_FOR_HALF_A_HASH else 2
    block = min(_HASHED_AHEAD // max(size_bound(math.prod(stream.shape)), 1), points * thin)
    block = 1 << max(block - 1, 1).bit_length()

    def prepare(t: Array, length: int) -> Array:
        return words_at(steps, t * per_step + lax.iota(np.uint32, length * per_step))

    def step(t: Array, state: Array, words: Array) -> Array:
        row = t * per_step % len(words)
        random = transforms.shared_hash_bits(take(words, row), take(words, row ^ 1))
        if table.first is None:
            bits = np.uint32(column_bits(size))
            return pick(table.columns, random, bits, state << bits)
        first = take(table.first, state)
        column = pick(table.columns, random, take(table.bits, state), first)
        return take(table.targets, first + column)

    return unfold(
        step,
        state,
        points,
        thin=thin,
        record=lambda x: label(x, valid, values),
        like=stream,
        ahead=(prepare, block),
    )
