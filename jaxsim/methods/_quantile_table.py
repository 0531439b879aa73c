"""Any density as a piecewise polynomial quantile function.

Each half of (0, 1) is addressed by the bits of v = min(u, 1 - u). Their leading bits cut every
octave of v into 32 cells, so tails and poles need no search: the cell is the interval. Only a
cell that had to be divided, at a gap or a deep valley, is searched.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._algorithms import by_normals
from .._arguments.domains import PROBABILITY
from .._arguments.dtypes import as_dtype
from .._arguments.failures import fail_unless
from .._backend.modes import namespace
from .._bits import variate
from .._bits.stream import Stream
from .._distribution.computed import Computed
from .._distribution.habits import with_hints
from .._distribution.law import ScalarLaw
from .._engine.devices import take
from .._engine.job import Trait
from .._engine.lookups import for_each_use, table_index, value_of
from .._engine.sampler import kernel_sampler
from .._math.ordinals import least_float
from .._math.special import log_of_mass
from .._types import Array, ArrayLike, DType, Numbers, Shape, ShapeLike, Sharding

_CELL_BITS = 5
#: The table reaches this far into each tail.
LEAST = 2.0**-50


@dataclasses.dataclass(frozen=True)
class Grid:
    """The floats of one type from LEAST up to 1/2, numbered from 0: their positions."""

    dtype: np.dtype[Any]

    @property
    def integer(self) -> np.dtype[Any]:
        return np.dtype(f"i{self.dtype.itemsize}")

    @property
    def digits(self) -> int:
        return int(np.finfo(self.dtype).nmant)

    @property
    def shift(self) -> int:
        """A cell is 2^shift positions."""
        return self.digits - _CELL_BITS

    @property
    def origin(self) -> int:
        return int(np.array(LEAST, self.dtype).view(self.integer))

    @property
    def span(self) -> int:
        return int(np.array(0.5, self.dtype).view(self.integer)) - self.origin

    def position(self, v: Numbers) -> Numbers:
        return v.view(self.integer) - self.origin

    def clip(self, v: Array) -> Array:
        return jnp.minimum(jnp.maximum(v, LEAST), float(self.level(np.array(self.span - 1))))

    def locate(self, upper: Array, v: Array) -> Array:
        """The position of a clipped v in the table, whose upper half follows its lower."""
        return self.position(v) + upper.astype(self.integer) * self.span

    def level(self, position: Numbers) -> Numbers:
        return (position + self.origin).astype(self.integer).view(self.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QuantileTable(Computed, ScalarLaw):
    """A tabulated quantile function. Build one with `invert_pdf`.

    >>> table = methods.invert_pdf(lambda x: x, 0, 1)
    >>> round(float(table.quantile(0.25)), 4), bool(table.u_error <= 1e-6)
    (0.5, True)
    """

    #: The largest |F(quantile(u)) - u| measured, beyond two units in the last place of x.
    u_error: Numbers
    #: For each power, the coefficient in each interval: the lower half's, then the upper's.
    _terms: tuple[Array, ...]
    #: The position at which each interval starts, and the first interval of each cell.
    _knots: Numbers
    _cells: Numbers
    _support: Numbers
    #: Bisections that find the interval in any cell.
    _depth: int = dataclasses.field(metadata={"static": True})
    _is_opaque, _name = True, "methods.invert_pdf"

    @with_hints
    def sample(
        self,
        key: Array,
        shape: ShapeLike = (),
        dtype: DType = None,
        *,
        out_sharding: Sharding = None,
    ) -> Array:
        """Draw quantile(U), with both tails resolved to 2^-50. `dtype` only rounds the draws.

        Args:
            key: a PRNG key.
            shape: the shape of the draws.
            dtype: the type of the draws.
            out_sharding: where the draws live, on several devices.

        Returns:
            Floats of shape `shape`.
        """
        own = self._support.dtype
        draws = (_searching if self._depth else _direct)(
            key, shape=shape, dtype=own, out_sharding=out_sharding, shared=[self]
        )
        return draws if dtype is None else draws.astype(as_dtype(dtype))

    def quantile(self, u: ArrayLike) -> Array:
        """Return the quantile of u, which is non-decreasing and differentiable in u.

        Args:
            u: probabilities in [0, 1].

        Returns:
            Floats of the shape of `u`.
        """
        return _quantile(self, PROBABILITY.read("quantile", "u", u, self._support.dtype), False)

    def isf(self, v: ArrayLike) -> Array:
        """Return quantile(1 - v), without the rounding of 1 - v.

        Args:
            v: probabilities in [0, 1].

        Returns:
            Floats of the shape of `v`.
        """
        return _quantile(self, PROBABILITY.read("isf", "v", v, self._support.dtype), True)

    @property
    def is_discrete(self) -> bool:
        return False

    def _bounds(self) -> tuple[Array, Array]:
        return self._support[0], self._support[1]

    @property
    def _batch_shape(self) -> Shape:
        return ()

    @property
    def _dtype(self) -> np.dtype:
        return self._support.dtype

    def _draw(self, key: Array, shape: Shape, sharding: Sharding = None) -> Array:
        return self.sample(key, shape, out_sharding=sharding)

    def _named(self) -> dict[str, Any]:
        return {"low": self._support[0], "high": self._support[1]}

    def _landmarks(self) -> Array:
        """A table may have gaps, which even cuts resolve."""
        first, last = self._evaluate(jnp.array([False, True]), jnp.full(2, 1e-3, self._dtype))
        return jnp.linspace(first, last, 257)

    def _quantile(self, below: Array, above: Array) -> Array:
        v = jnp.where(above < below, above, below).astype(self._support.dtype)
        end = jnp.where(above < below, self._support[1], self._support[0])
        return jnp.where(v == 0, end, self._evaluate(above < below, v))

    def _slope(self, upper: Array, v: Array) -> tuple[Array, Array]:
        """Return the quantile of the tail mass v, and its derivative in v."""
        return jax.jvp(functools.partial(self._evaluate, upper), [v], [jnp.ones_like(v)])

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        """Invert the table: return the nearer tail of x, its mass, and whether x has a density."""
        x = x.astype(self._support.dtype)
        point = lax.stop_gradient(x)
        least = jnp.asarray(LEAST, x.dtype)
        half = jnp.asarray(0.5, x.dtype)
        upper = point > self._evaluate(jnp.asarray(False), half)

        def is_reached(v: Array) -> Array:
            return (self._evaluate(upper, v) < point) == upper

        v, _ = least_float(is_reached, least, half, point)
        v = lax.stop_gradient(jnp.minimum(v, 0.5 - 2 * np.finfo(x.dtype).eps))
        found, slope = self._slope(upper, jnp.maximum(v, 2 * LEAST))
        # In a gap or past the end of the table, the search stops at a jump that is far from x.
        is_near = abs(found - point) <= 64 * (
            np.finfo(x.dtype).eps * (abs(slope) * v + abs(point)) + abs(slope) * LEAST
        )
        is_inside = (
            is_near
            & (point >= self._support[0])
            & (point <= self._support[1])
            & jnp.isfinite(point)
        )
        speed = jnp.where(is_inside & (slope != 0), 1 / slope, 0)
        moved = jnp.where(is_inside, x, 0)
        return upper, v + speed * (moved - lax.stop_gradient(moved)), is_inside

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        upper, v, _ = self._locate(x)
        v = fail_unless(~jnp.isnan(x), jnp.where(v <= LEAST, 0, v))
        own, other = log_of_mass(v), jnp.log1p(-v)
        return jnp.where(upper, other, own), jnp.where(upper, own, other)

    def _log_density(self, x: Any) -> Array:
        upper, v, is_inside = self._locate(x)
        _, slope = self._slope(upper, jnp.maximum(v, 2 * LEAST))
        log = jnp.where(is_inside, -log_of_mass(abs(slope)), -np.inf)
        return fail_unless(~jnp.isnan(x), log)

    def _evaluate(self, upper: Array, v: Array) -> Array:
        grid = Grid(v.dtype)
        v = grid.clip(v)
        fixed = lax.stop_gradient(v)
        # Cells in a unit of v: 32 over the power of two below v, read off the exponent's bits.
        octave = fixed.view(grid.integer) >> grid.digits
        bias = np.finfo(v.dtype).maxexp - 1
        density = ((2 * bias + _CELL_BITS - octave) << grid.digits).view(v.dtype)
        position = grid.locate(upper, fixed)
        return self._at(position, (v - fixed) * density)

    def _at(self, where: Numbers | Callable[[], Numbers], further: Numbers = 0) -> Numbers:
        """The polynomial at a position, and `further` cells on: a 0 that carries the derivative."""
        position, grid = value_of(where), Grid(self._support.dtype)
        xp, index = namespace(position), position >> grid.shift
        read, start = take if xp is jnp else np.take, index << grid.shift
        if self._depth:
            index = read(self._cells, index)
            for step in 1 << np.arange(self._depth)[::-1]:
                index = xp.where(
                    read(self._knots, index + int(step)) <= position, index + int(step), index
                )
            start = read(self._knots, index)
        s = (position - start).astype(grid.dtype) * 2.0**-grid.shift + further
        terms = (
            read(t, index if self._depth else value_of(where) >> grid.shift) for t in self._terms
        )
        return functools.reduce(lambda x, term: x * s + term, [*terms][::-1])


def _draw(stream: Stream, table: QuantileTable) -> Array:
    def position(stream: Stream) -> Array:
        grid = Grid(stream.dtype)
        upper, v = variate.tail(stream)
        return grid.locate(upper, grid.clip(v))

    return table._at(for_each_use(stream, lambda stream: table_index(stream, position)))


def _inverse(z: Array, table: QuantileTable) -> Array:
    return table._quantile(*by_normals.levels(z))


_direct = kernel_sampler("invert_pdf", traits=Trait.PAIRED | Trait.LOOKUP, inverse=_inverse)(_draw)
_searching = kernel_sampler("invert_pdf", traits=Trait.LOOPS, inverse=_inverse)(_draw)


@jax.jit(static_argnums=2)
def _quantile(table: QuantileTable, u: Array, survival: bool) -> Array:
    far = u > 0.5
    upper = far != survival
    x = table._evaluate(upper, jnp.where(far, 1 - u, u))
    end = jnp.where(upper, table._support[1], table._support[0])
    return fail_unless(PROBABILITY.holds(u), jnp.where((u == 0) | (u == 1), end, x))
