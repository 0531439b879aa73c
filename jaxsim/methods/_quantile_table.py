"""Any density as a piecewise polynomial quantile function.

Each half of (0, 1) is addressed by the bits of v = min(u, 1 - u). Their leading bits cut every
octave of v into 32 cells, so tails and poles need no search: the cell is the interval. Only a
cell that had to be divided, at a gap or a deep valley, is searched.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, polynomial

from .._arguments.arrays import as_float, is_traced, on_device
from .._arguments.domains import PROBABILITY, require_ordered
from .._arguments.dtypes import as_dtype, working_dtype
from .._arguments.marks import spoil
from .._arguments.options import as_function
from .._bits import variate
from .._bits.stream import Stream
from .._engine.devices import take
from .._engine.job import Trait
from .._engine.law import law
from .._engine.pairs import address
from .._math.elementary import by_precision
from .._math.modes import namespace
from .._types import Array, ArrayLike, DType, Floats, Numbers, ShapeLike, Sharding
from ._density import Cdf, integrate_density

_CELL_BITS = 5
#: The table reaches this far into each tail.
_LEAST = 2.0**-50
_MOST_INTERVALS = 100_000


@dataclasses.dataclass(frozen=True)
class _Grid:
    """The floats of one type from _LEAST up to 1/2, numbered from 0: their positions."""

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
        return int(np.array(_LEAST, self.dtype).view(self.integer))

    @property
    def span(self) -> int:
        return int(np.array(0.5, self.dtype).view(self.integer)) - self.origin

    def position(self, v: Numbers) -> Numbers:
        return v.view(self.integer) - self.origin

    def clip(self, v: Array) -> Array:
        return jnp.minimum(jnp.maximum(v, _LEAST), float(self.level(np.array(self.span - 1))))

    def locate(self, upper: Array, v: Array) -> Array:
        """The position of a clipped v in the table, whose upper half follows its lower."""
        return self.position(v) + upper.astype(self.integer) * self.span

    def level(self, position: Numbers) -> Numbers:
        return (position + self.origin).astype(self.integer).view(self.dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class QuantileTable:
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

    def sample(
        self,
        key: Array,
        shape: ShapeLike = (),
        dtype: DType = None,
        *,
        out_sharding: Sharding = None,
    ) -> Array:
        """Draw quantile(U), with both tails resolved to 2^-50. `dtype` only rounds the draws."""
        own = self._support.dtype
        draws = (_searching if self._depth else _direct)(
            key, shape, own, out_sharding, shared=[self]
        )
        return draws if dtype is None else draws.astype(as_dtype(dtype))

    def quantile(self, u: ArrayLike) -> Array:
        """The quantile function, which is non-decreasing and differentiable in u."""
        return _quantile(self, PROBABILITY.read("quantile", "u", u, self._support.dtype), False)

    def isf(self, v: ArrayLike) -> Array:
        """quantile(1 - v), without the rounding of 1 - v."""
        return _quantile(self, PROBABILITY.read("isf", "v", v, self._support.dtype), True)

    def _evaluate(self, upper: Array, v: Array) -> Array:
        grid = _Grid(v.dtype)
        v = grid.clip(v)
        fixed = lax.stop_gradient(v)
        # Cells in a unit of v: 32 over the power of two below v, read off the exponent's bits.
        octave = fixed.view(grid.integer) >> grid.digits
        bias = np.finfo(v.dtype).maxexp - 1
        density = ((2 * bias + _CELL_BITS - octave) << grid.digits).view(v.dtype)
        return self._at(grid.locate(upper, fixed), (v - fixed) * density)

    def _at(self, position: Numbers, further: Numbers = 0) -> Numbers:
        """The polynomial at a position, and `further` cells on: a 0 that carries the slope."""
        xp, grid = namespace(position), _Grid(self._support.dtype)
        read = take if xp is jnp else np.take
        index = position >> grid.shift
        start = index << grid.shift
        if self._depth:
            index = read(self._cells, index)
            for step in 1 << np.arange(self._depth)[::-1]:
                index = xp.where(
                    read(self._knots, index + int(step)) <= position, index + int(step), index
                )
            start = read(self._knots, index)
        s = (position - start).astype(grid.dtype) * 2.0**-grid.shift + further
        x = read(self._terms[-1], index)
        for term in self._terms[-2::-1]:
            x = x * s + read(term, index)
        return x


def _draw(stream: Stream, table: QuantileTable) -> Array:
    def position(stream: Stream) -> Array:
        grid, (upper, v) = _Grid(stream.dtype), variate.tail(stream)
        return grid.locate(upper, grid.clip(v))

    return table._at(address(stream, position))


_direct = law("invert_pdf", Trait.PAIRED | Trait.LOOKUP)(_draw)
_searching = law("invert_pdf", Trait.LOOPS)(_draw)


@jax.jit(static_argnums=2)
def _quantile(table: QuantileTable, u: Array, survival: bool) -> Array:
    far = u > 0.5
    upper = far != survival
    x = table._evaluate(upper, jnp.where(far, 1 - u, u))
    end = jnp.where(upper, table._support[1], table._support[0])
    return spoil(PROBABILITY.holds(u), jnp.where((u == 0) | (u == 1), end, x))


def _beyond_rounding(cdf: Cdf, x: Floats, u: Floats, dtype: DType) -> Floats:
    """How far u is from the CDF anywhere within one unit in the last place of x."""
    ulp = np.maximum(np.spacing(abs(x).astype(dtype)), np.finfo(dtype).tiny)
    return np.maximum(np.maximum(cdf(x - ulp) - u, u - cdf(x + ulp)), 0)


def _fit(cdf: Cdf, grid: _Grid, bounds: Floats) -> tuple[Floats, Floats, Floats]:
    """For intervals of positions: the quantile at their starts, its shape in them, its error.

    A shape is a polynomial that rises from 0 to 1 on [0, 1], steeply enough that rounding
    cannot make it fall. It is a straight line if the interpolant is not such a polynomial.
    """
    degree = by_precision(grid.dtype, 3, 5)
    nodes = (chebyshev.chebpts2(degree + 1) + 1) / 2
    first, last = grid.level(bounds).astype(float).T[:, :, None]
    x = cdf.quantile(first + (last - first) * nodes)
    rise = x[:, -1:] - x[:, :1]
    shape = np.linalg.solve(polynomial.polyvander(nodes, degree), ((x - x[:, :1]) / rise).T)
    gentlest = polynomial.polyval(np.linspace(0, 1, 33), polynomial.polyder(shape)).min(axis=1)
    shape = np.where(gentlest > 0.25, shape, np.eye(degree + 1)[:, 1:2])
    between = (nodes[1:] + nodes[:-1]) / 2
    guess = x[:, :1] + rise * polynomial.polyval(between, shape)
    error = _beyond_rounding(cdf, guess, first + (last - first) * between, np.float64)
    return x[:, 0], shape.T, error.max(axis=1)


def _fit_half(cdf: Cdf, grid: _Grid, tolerance: float) -> tuple[Floats, Floats, Floats]:
    """Knots, quantiles and shapes for the lower half of `cdf`, halving intervals until they fit."""
    # A jump gets intervals of one position, so that no polynomial has to cross the gap.
    jumps = grid.position(cdf.gaps.astype(grid.dtype))[:, None] + np.arange(-2, 3)
    cells = np.arange((grid.span >> grid.shift) + 1) << grid.shift
    knots = np.unique(np.concatenate([cells, np.clip(jumps.ravel(), 0, grid.span)]))
    bounds, done = np.stack([knots[:-1], knots[1:]], axis=1), []
    while bounds.size:
        if len(bounds) > _MOST_INTERVALS:
            raise ValueError(
                "invert_pdf needs too many intervals for this pdf. Pass a larger u_error."
            )
        x, shape, error = _fit(cdf, grid, bounds)
        good = (error <= tolerance) | (bounds[:, 1] - bounds[:, 0] == 1)
        done.append((bounds[good, 0], x[good], shape[good]))
        first, last = bounds[~good].T
        middle = first + (last - first) // 2
        bounds = np.concatenate(
            [np.stack(pair, axis=1) for pair in ((first, middle), (middle, last))]
        )
    knots, x, shape = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(knots)
    return knots[order], x[order], shape[order]


def _tabulate(
    halves: tuple[Cdf, Cdf], grid: _Grid, tolerance: float, support: Floats
) -> QuantileTable:
    info, all_knots, all_terms = np.finfo(grid.dtype), [], []
    median = halves[0].quantile(np.array([0.5]))
    for side, (sign, cdf) in enumerate(zip((1, -1), halves, strict=True)):
        knots, x, shape = _fit_half(cdf, grid, tolerance)
        # Each interval runs between rounded ends and stops short, so that it meets the next.
        x = np.minimum(np.maximum.accumulate(np.append(x, np.inf)), sign * median)
        x = np.clip(x, info.min / 2, info.max / 2).astype(grid.dtype).astype(float)
        x[abs(x) < info.tiny] = 0
        lengths = np.diff(knots, append=grid.span)[:, None]
        terms = shape * np.diff(x)[:, None] * (1 - 16 * float(info.eps)) * (lengths > 1)
        terms *= (2.0**grid.shift / lengths) ** np.arange(shape.shape[1])
        terms[(abs(terms[:, 1]) < info.tiny / info.eps), 1:] = 0
        terms[:, 0] = x[:-1]
        all_knots.append(knots + side * grid.span)
        all_terms.append(sign * terms)
    knots = np.concatenate(all_knots)
    cells = np.searchsorted(knots, np.arange((2 * grid.span >> grid.shift) + 1) << grid.shift)
    depth = int(np.diff(cells).max() - 1).bit_length()
    knots = np.append(knots, np.full(1 << depth, 2 * grid.span)).astype(grid.integer)
    terms = tuple(np.ascontiguousarray(np.concatenate(all_terms).T, grid.dtype))
    return QuantileTable(
        0.0, terms, knots, cells.astype(np.int32), support.astype(grid.dtype), depth
    )


def _measure(table: QuantileTable, halves: tuple[Cdf, Cdf], grid: _Grid) -> float:
    """The u-error of the table as stored and evaluated, at six points of every interval."""
    knots = np.unique(table._knots)
    inside = (np.diff(knots)[:, None] * np.linspace(0, 0.95, 6)).astype(np.int64)
    positions = (knots[:-1, None] + inside).ravel()
    errors = [_LEAST]
    for upper, cdf in enumerate(halves):
        here = positions[positions // grid.span == upper]
        x, v = table._at(here).astype(float) * (1 - 2 * upper), grid.level(here % grid.span)
        errors.append(_beyond_rounding(cdf, x, v.astype(float), grid.dtype).max())
    return float(np.max(errors)) + halves[0].error + float(np.finfo(grid.dtype).epsneg)


def _scalar(name: str, value: Numbers) -> float:
    if is_traced(value) or np.ndim(value):
        raise TypeError(
            f"invert_pdf: {name} must be a concrete scalar, got {value}. Pass a number."
        )
    return float(
        as_float(name, value if not isinstance(value, jax.Array) else float(value), np.float64)
    )


def invert_pdf(
    pdf: Any,
    low: float = -np.inf,
    high: float = np.inf,
    *,
    center: float | None = None,
    u_error: float | None = None,
    dtype: DType = None,
) -> QuantileTable:
    """Tabulate the quantile function of a density, once, on the host and in float64.

    Infinite ends, heavy tails, several modes, gaps and poles at the ends all work. The mass is
    looked for at distances from `center` that grow by 0.4% or less, from 1e-3 to 1e7, and more
    coarsely beyond; a peak narrower than that spacing needs `center` on it.

    Args:
        pdf: a density, not necessarily normalised, written with NumPy or JAX; or a continuous
            SciPy distribution.
        low, high: concrete scalars with low < high.
        center: a point where the density has mass.
        u_error: the most that |F(quantile(u)) - u| may be, beyond the rounding of x. By default
            1e-6 in float32 and 1e-10 in float64. If it cannot be met, the call raises.
        dtype: the float type of the table.

    >>> table = methods.invert_pdf(lambda x: np.exp(-(x**4)))
    >>> round(float(table.sample(key, (100_000,)).var()), 2)
    0.34
    """
    low, high = _scalar("low", low), _scalar("high", high)
    if hasattr(pdf, "pdf") and hasattr(pdf, "support"):
        low, high = (float(x) for x in np.clip([low, high], *pdf.support()))
        center, pdf = pdf.median() if center is None else center, pdf.pdf
        center = float(np.clip(center, low, high))
    as_function("pdf", pdf)
    require_ordered("invert_pdf", low, high)
    center = min(max(0.0, low), high) if center is None else _scalar("center", center)
    if not (low <= center <= high and math.isfinite(center)):
        raise ValueError(f"center must lie in [{low}, {high}], got {center}. Pass a point there.")
    grid = _Grid(working_dtype(as_dtype(dtype)))
    default, least = by_precision(grid.dtype, (1e-6, 2e-7), (1e-10, 1e-14))
    u_error = default if u_error is None else _scalar("u_error", u_error)
    if not least <= u_error < 1:
        raise ValueError(
            f"u_error must be from {least} to below 1 in {grid.dtype}, got {u_error}. Pass a "
            "larger one, or use float64 with jax_enable_x64."
        )
    with np.errstate(all="ignore"):
        cdf = integrate_density(pdf, low, high, center, u_error / 20)
        halves = cdf, cdf.mirrored()
        table = _tabulate(halves, grid, u_error / 4, np.array([low, high]))
        measured = _measure(table, halves, grid)
    if not measured <= u_error:
        raise ValueError(
            f"invert_pdf reached a u-error of {measured:.2g}, not {u_error}: the density is too "
            f"rough, or its tails leave the range of {grid.dtype}. Pass a larger u_error, or "
            "finite low and high."
        )
    return on_device(dataclasses.replace(table, u_error=measured))
