"""Building a quantile table from a density, on the host, and measuring its error."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.polynomial import chebyshev, polynomial

from .._arguments.arrays import as_float, is_traced, on_device
from .._arguments.domains import require_ordered
from .._arguments.dtypes import as_dtype, working_dtype
from .._arguments.options import as_function
from .._distribution.base import Distribution
from .._distribution.convert import like_scipy
from .._math.elementary import by_precision
from .._types import DType, Elementwise, Floats, HasPdf, Numbers
from ._density import Cdf, integrate_density
from ._known_cdf import KnownCdf, has_own_cdf
from ._quantile_table import LEAST, Grid, QuantileTable

_MOST_INTERVALS = 100_000
_AnyCdf: TypeAlias = Cdf | KnownCdf


def _beyond_rounding(cdf: _AnyCdf, x: Floats, u: Floats, dtype: DType, slight: float) -> Floats:
    """How far u is from the CDF anywhere within one unit in the last place of x.

    Where the distance at x itself is `slight`, that stands for it.
    """
    error = abs(cdf(x) - u)
    if not (matters := error > slight).any():
        return error
    x, u = x[matters], u[matters]
    ulp = np.maximum(np.spacing(abs(x).astype(dtype)), np.finfo(dtype).tiny)
    before, after = cdf(np.stack([x - ulp, x + ulp]))
    error[matters] = np.maximum(np.maximum(before - u, u - after), 0)
    return error


def _fit(
    cdf: _AnyCdf, grid: Grid, bounds: Floats, tolerance: float
) -> tuple[Floats, Floats, Numbers]:
    """For intervals of positions: the quantile at their starts, its shape in them, and if it fits.

    A shape is a polynomial that rises from 0 to 1 on [0, 1], steeply enough that rounding
    cannot make it fall. It is a straight line if the interpolant is not such a polynomial.
    """
    degree = by_precision(grid.dtype, 3, 5)
    nodes = (chebyshev.chebpts2(degree + 1) + 1) / 2
    first, last = grid.level(bounds).astype(float).T[:, :, None]
    levels, places = np.unique(first + (last - first) * nodes, return_inverse=True)
    x = cdf.quantile(levels)[places]  # Neighbours share an end.
    rise = x[:, -1:] - x[:, :1]
    shape = np.linalg.solve(polynomial.polyvander(nodes, degree), ((x - x[:, :1]) / rise).T)
    gentlest = (
        polynomial.polyvander(np.linspace(0, 1, 33), degree - 1) @ polynomial.polyder(shape)
    ).min(axis=0)
    shape = np.where(gentlest > 0.25, shape, np.eye(degree + 1)[:, 1:2])
    between = (nodes[1:] + nodes[:-1]) / 2
    guess = x[:, :1] + rise * polynomial.polyval(between, shape)
    error = _beyond_rounding(cdf, guess, first + (last - first) * between, np.float64, tolerance)
    return x[:, 0], shape.T, (error <= tolerance).all(axis=1)


def _fit_half(cdf: _AnyCdf, grid: Grid, tolerance: float) -> tuple[Floats, Floats, Floats]:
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
        x, shape, fits = _fit(cdf, grid, bounds, tolerance)
        good = fits | (bounds[:, 1] - bounds[:, 0] == 1)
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
    halves: Sequence[_AnyCdf], grid: Grid, tolerance: float, support: Floats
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


def _measure(table: QuantileTable, halves: Sequence[_AnyCdf], grid: Grid, points: int = 6) -> float:
    """The u-error of the table as stored and evaluated, at some points of every interval."""
    knots = np.unique(table._knots)
    inside = (np.diff(knots)[:, None] * np.linspace(0, 0.95, points)).astype(np.int64)
    positions = (knots[:-1, None] + inside).ravel()
    errors, rounding = [LEAST], float(np.finfo(grid.dtype).epsneg)
    for upper, cdf in enumerate(halves):
        here = positions[positions // grid.span == upper]
        x = table._at(here).astype(float) * (1 - 2 * upper)
        v = grid.level(here % grid.span)
        errors.append(_beyond_rounding(cdf, x, v.astype(float), grid.dtype, rounding / 64).max())
    return float(np.max(errors)) + halves[0].error + rounding


def _scalar(name: str, value: Numbers) -> float:
    if is_traced(value) or np.ndim(value):
        raise TypeError(
            f"invert_pdf: {name} must be a concrete scalar, got {value}. Pass a number."
        )
    return float(
        as_float(name, value if not isinstance(value, jax.Array) else float(value), np.float64)
    )


def _median(law: Any) -> float:
    """SciPy finds none for a density that is not normalised."""
    try:
        with warnings.catch_warnings(action="ignore"):
            median = float(law.median())
    except (ValueError, RuntimeError, ArithmeticError):
        return 0
    return median if abs(median) < 1e100 else 0


def invert_pdf(
    pdf: Elementwise | HasPdf,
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
        pdf: a density, not necessarily normalised, written with NumPy or JAX; or a continuous SciPy
            distribution. If that has a CDF, the table is checked against it, and built from it if
            need be.
        low, high: concrete scalars with low < high.
        center: a point where the density has mass.
        u_error: the most that |F(quantile(u)) - u| may be, beyond the rounding of x. By default
            1e-6 in float32 and 1e-10 in float64. If it cannot be met, the call raises.
        dtype: the float type of the table.

    Returns:
        A table, which is a `stats.Distribution` and a pytree. Its `sample(key, shape)` draws from
        it.

    Raises:
        ValueError: if the density is negative, has no finite mass, or cannot be tabulated to
            `u_error`.

    >>> table = methods.invert_pdf(lambda x: np.exp(-(x**4)))
    >>> print(table.sample(key, (4,)))
    [-0.15  0.18 -0.52  0.56]
    """
    low, high = _scalar("low", low), _scalar("high", high)
    if isinstance(pdf, Distribution) and pdf.is_discrete:
        raise TypeError("invert_pdf needs a continuous distribution. For counts, use search_pmf.")
    known, pdf = None, like_scipy(pdf)
    if hasattr(pdf, "pdf") and hasattr(pdf, "support"):
        low, high = (float(x) for x in np.clip([low, high], *pdf.support()))
        known = KnownCdf.of(pdf, low, high) if has_own_cdf(pdf) else None
        center, pdf = _median(pdf) if center is None else center, pdf.pdf
        center = float(np.clip(center, low, high))
    density = as_function("pdf", pdf)
    require_ordered("invert_pdf", low, high)
    center = min(max(0.0, low), high) if center is None else _scalar("center", center)
    if not (low <= center <= high and math.isfinite(center)):
        raise ValueError(f"center must lie in [{low}, {high}], got {center}. Pass a point there.")
    grid = Grid(working_dtype(as_dtype(dtype)))
    default, least = by_precision(grid.dtype, (1e-6, 2e-7), (1e-10, 1e-14))
    u_error = default if u_error is None else _scalar("u_error", u_error)
    if not least <= u_error < 1:
        raise ValueError(
            f"u_error must be from {least} to below 1 in {grid.dtype}, got {u_error}. Pass a "
            "larger one, or use float64 with jax_enable_x64."
        )

    def tabulated(cdf: _AnyCdf) -> tuple[QuantileTable, float]:
        halves = cdf, cdf.mirrored()
        table = _tabulate(halves, grid, u_error / 4, np.array([low, high]))
        return table, _measure(table, halves, grid)

    with np.errstate(all="ignore"):
        known = known if known and known.error < u_error / 4 else None
        try:
            table, measured = tabulated(integrate_density(density, low, high, center, u_error / 20))
        except ValueError:
            if not known:
                raise
            measured = np.inf
        if known and measured <= u_error:
            measured = max(measured, _measure(table, (known, known.mirrored()), grid, points=1))
        if known and not measured <= u_error:  # The density hid some mass, as a histogram can.
            table, measured = tabulated(known)
    if not measured <= u_error:
        raise ValueError(
            f"invert_pdf reached a u-error of {measured:.2g}, not {u_error}: the density is too "
            f"rough, or its tails leave the range of {grid.dtype}. Pass a larger u_error, or "
            "finite low and high."
        )
    return on_device(dataclasses.replace(table, u_error=measured))
