"""The CDF of the user's density, on the host in float64, as a piecewise polynomial.

SciPy's quadrature gives one integral a call. Inversion needs the CDF at tens of thousands of
points, so the density is interpolated on adaptive Chebyshev panels, all evaluated at once.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.polynomial import chebyshev

from .._types import Floats

_DEGREE = 16
_BATCH = 1 << 13
_MOST_PANELS = 200_000
#: An infinite side is followed to 2^_FARTHEST, short of where a square overflows.
_FARTHEST = 440
#: A share of the mass that is dropped at either end.
_NEGLIGIBLE = 1e-22
#: A removable 0/0 may spoil a formula this close to where it is.
_CANCELS_WITHIN = 2.0**-24


def _nodes() -> Floats:
    return chebyshev.chebpts2(_DEGREE + 1)


@functools.cache
def _series() -> Floats:
    """The matrix from values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(_nodes(), _DEGREE))


@functools.cache
def _antiderivative() -> Floats:
    """The matrix from those coefficients to the ones of the integral from -1."""
    return chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=-1)


def _masses(edges: Floats, values: Floats) -> Floats:
    return values @ (_antiderivative().sum(axis=0) @ _series()) * (edges[:, 1] - edges[:, 0]) / 2


def _summed(series: Floats, panel: Floats, t: Floats) -> Floats:
    """Each panel's Chebyshev series at its own t, by Clenshaw's recurrence."""
    twice, near, far = 2 * t, series[-1].take(panel), 0
    for terms in series[-2:0:-1]:
        term = terms.take(panel)
        term -= far
        term += twice * near
        near, far = term, near
    return series[0].take(panel) - far + t * near


def _vectorised(pdf: Callable[[Any], Any]) -> Callable[[Floats], Floats]:
    """Call a NumPy, JAX or scalar function in float64, in batches of one size, to compile once."""

    def batch(x: Floats) -> Floats | None:
        """None if the function is written for one point."""
        try:
            values = np.array(pdf(x), float)
        except jax.errors.TracerArrayConversionError:
            raise TypeError(
                "invert_pdf builds its table on the host, so pdf cannot depend on traced values. "
                "Build it outside jit, or use invert_cdf."
            ) from None
        except (TypeError, ValueError):
            return None
        if values.shape != x.shape:
            return None
        # A formula for one point may reduce over its argument, and still return the right shape.
        places = np.array([0, x.size // 3, np.argmax(np.nan_to_num(values, posinf=0))])
        try:
            alone = [one(float(point)) for point in x[places]]
        except (TypeError, ValueError, AttributeError, IndexError):  # It takes arrays only.
            return values
        return None if (abs(alone - values[places]) > 1e-3 * abs(values[places])).any() else values

    def one(x: float) -> float:
        try:
            return float(pdf(x))
        except (OverflowError, ZeroDivisionError):
            return np.nan

    def evaluate(x: Floats) -> Floats:
        padded = np.pad(x.ravel(), (0, -x.size % _BATCH), "edge").reshape(-1, _BATCH)
        with jax.enable_x64(), jax.ensure_compile_time_eval():
            rows: list[Any] = [
                *itertools.takewhile(lambda row: row is not None, map(batch, padded))
            ]
            if len(rows) == len(padded):
                return np.concatenate(rows)[: x.size].reshape(x.shape)
            return np.reshape([one(float(point)) for point in x.flat], x.shape)

    return evaluate


@dataclasses.dataclass(frozen=True)
class _End:
    """A finite end, where the density goes as distance^(power - 1). It is never evaluated."""

    at: float
    inner: float
    power: float
    #: The mass between the end and `inner`.
    mass: float
    #: How coarsely the formula reads x there, if that is not x's own rounding.
    noise: float = 0


def _end(pdf: Callable[[Floats], Floats], at: float, inward: int, width: float) -> _End:
    gap = max(abs(np.nextafter(at, inward * np.inf) - at), 2.0**-900)
    # A formula that cancels is 0/0 or 1/0 over the last digits before the end. Start beyond them.
    gaps = gap * 2.0 ** np.arange(max(int(np.log2(min(1, width) * _CANCELS_WITHIN / gap)), 1))
    undefined = gaps[~np.isfinite(pdf(at + inward * gaps))]
    noise = (
        undefined[-1]
        if undefined.size and undefined[-1] > _CANCELS_WITHIN**3 * min(1, width)
        else 0
    )
    gap, ratio = (8 * noise, 64.0) if noise else (gap, 2.0)
    near, far = pdf(at + inward * gap * np.array([1.0, ratio]))
    if not (0 < near < np.inf and 0 < far < np.inf):
        return _End(at, at + inward * gap, 1, 0)
    power = 1 + np.log2(far / near) / np.log2(ratio)
    if power < 1e-3:
        raise ValueError(f"pdf is not integrable at {at}. Move that end, or weaken the pole.")
    return _End(at, at + inward * gap, power, near * gap / power, 2 * noise)


def _first_edges(low: float, high: float, center: float, ends: list[_End]) -> Floats:
    """Panels that grow geometrically away from the centre and from each finite end."""
    near = 2.0 ** np.concatenate([np.arange(-80, _FARTHEST), np.arange(-10, 24, 1 / 16)])
    edges: list[Any] = [[center], center - near, center + near]
    for end in ends:
        edges += [[end.inner], end.at + (end.inner - end.at) * 2.0 ** np.arange(1000)]
        low, high = (end.inner, high) if end.inner > end.at else (low, end.inner)
    if len(ends) == 2:
        edges.append(np.linspace(low, high, 513))
    points = np.unique(np.concatenate(edges))
    points = points[(low <= points) & (points <= high) & (abs(points - center) < 2.0**_FARTHEST)]
    return np.stack([points[:-1], points[1:]], axis=1)


def _without_holes(
    pdf: Callable[[Floats], Floats], x: Floats, values: Floats, center: float, span: Floats
) -> Floats:
    """The values, with a removable 0/0 replaced by what the density tends to on both sides."""
    holes = ~np.isfinite(values) & (abs(x - center) < 2.0**40)
    if not 0 < holes.sum() < 20_000:
        return values
    step = np.maximum(abs(x[holes]), min(1, np.ptp(span))) * _CANCELS_WITHIN
    around = x[holes] + step * np.array([[-4], [-1], [1], [4]])
    near = pdf(np.clip(around, *span))
    is_limit = (np.ptp(near, axis=0) <= 0.1 * near.max(axis=0)) & np.isfinite(near).all(axis=0)
    values[holes] = np.where(is_limit, near[[0, 3]].mean(axis=0), values[holes])
    return values


def _evaluate(
    pdf: Callable[[Floats], Floats], edges: Floats, ends: list[_End], center: float, span: Floats
) -> Floats:
    left = edges[:, :1]
    offset = (edges[:, 1:] - edges[:, :1]) * (_nodes() + 1) / 2
    x = np.minimum(left + offset, edges[:, 1:])
    values = _without_holes(pdf, x, pdf(x), center, span)
    for end in ends:  # Beside a pole away from 0, the rounding of a node changes its value.
        values = values * (((left - end.at) + offset) / (x - end.at)) ** min(end.power - 1, 0)
    if (negative := values < -1e-14 * np.nanmax(values, initial=0, where=values < np.inf)).any():
        raise ValueError(
            f"pdf is negative: {values[negative][0]} at {x[negative][0]}. Pass a density, not "
            "its logarithm, and restrict low and high to its support."
        )
    return np.maximum(values, 0)


def _refuse_undefined(edges: Floats, values: Floats) -> None:
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise ValueError(
            f"pdf is NaN or infinite near {edges[bad][0, 0]:.6g}, so it is not integrable there. "
            "Restrict low and high to its support; a pole must be at one of them."
        )


def _with_mass(edges: Floats, values: Floats, center: float, tolerance: float) -> slice:
    """The panels that matter. Beyond them a formula may overflow to NaN without harm."""
    mass = np.nan_to_num(_masses(edges, values), nan=0, posinf=0)
    if not mass.any():
        _refuse_undefined(edges, values)
        raise ValueError(
            "pdf is zero at every point tried. If its mass is in a narrow peak, pass center= a "
            "point inside that peak."
        )
    mass /= mass.max()
    if mass[abs(edges[:, 0] - center) > 2.0 ** (_FARTHEST - 40)].sum() > tolerance:
        raise ValueError(
            "pdf is not integrable: its tail does not fall fast enough. Pass finite low and high."
        )
    kept = np.flatnonzero(mass > _NEGLIGIBLE)
    return slice(max(kept[0] - 1, 0), kept[-1] + 2)


class Cdf:
    """A normalised CDF. `mirrored` is that of -X, which resolves the upper tail."""

    def __init__(
        self, edges: Floats, values: Floats, outside: tuple[float, float], error: float
    ) -> None:
        self._parts = edges, values, outside, error
        self.left, self.width = edges[:, 0], edges[:, 1] - edges[:, 0]
        mass = _masses(edges, values)
        total = mass.sum() + sum(outside)
        self.error = error / total
        self.mass = mass / total
        self.levels = np.cumsum(np.append(outside[0] / total, self.mass))
        self.densities = _series() @ (values / total).T * self.width / 2
        self.integrals = _antiderivative() @ self.densities

    def mirrored(self) -> "Cdf":
        edges, values, outside, error = self._parts
        return Cdf(-edges[::-1, ::-1], values[::-1, ::-1], outside[::-1], error)

    @property
    def gaps(self) -> Floats:
        """The levels at which the quantile function jumps."""
        return np.unique(self.levels[1:][self.mass == 0])

    def __call__(self, x: Floats) -> Floats:
        panel = np.clip(np.searchsorted(self.left, x, "right") - 1, 0, None)
        t = np.clip(2 * ((x - self.left[panel]) / self.width[panel]) - 1, -1, 1)
        inside = self.levels[panel] + _summed(self.integrals, panel, t)
        return np.where(x < self.left[0], 0, inside)

    def _first_guess(self, panel: Floats, share: Floats) -> Floats:
        """Where a density that is exponential between a panel's ends has this share of its mass."""
        values = self._parts[1]
        rate = np.log(values[:, -1] / values[:, 0])[panel]
        place = np.log1p(share * np.expm1(rate)) / rate
        return 2 * np.where((place >= 0) & (place <= 1), place, share) - 1

    def quantile(self, u: Floats) -> Floats:
        """Newton's method inside a shrinking bracket, on the points that have not converged."""
        flat = u.ravel()
        panel = np.clip(np.searchsorted(self.levels, flat) - 1, 0, self.mass.size - 1)
        mass = self.mass[panel]
        target = np.clip(flat - self.levels[panel], 0, mass)
        t = self._first_guess(panel, np.nan_to_num(target / mass))
        low, high, todo = -np.ones_like(t), np.ones_like(t), np.arange(t.size)
        for _ in range(60):
            miss = _summed(self.integrals, panel[todo], t[todo]) - target[todo]
            unsettled = abs(miss) > 2e-15 * mass[todo]
            todo, miss = todo[unsettled], miss[unsettled]
            if not todo.size:
                break
            now, is_low = t[todo], miss < 0
            low[todo] = left = np.where(is_low, now, low[todo])
            high[todo] = right = np.where(is_low, high[todo], now)
            step = now - miss / _summed(self.densities, panel[todo], now)
            t[todo] = np.where((left < step) & (step < right), step, (left + right) / 2)
        return (self.left[panel] + self.width[panel] * (t + 1) / 2).reshape(u.shape)


def integrate_density(
    pdf: Callable[[Any], Any], low: float, high: float, center: float, tolerance: float
) -> Cdf:
    """The CDF of `pdf` on (low, high), to about `tolerance`."""
    pdf = _vectorised(pdf)
    lower, upper = (
        _end(pdf, *end, high - low) if np.isfinite(end[0]) else None
        for end in ((low, 1), (high, -1))
    )
    ends = [end for end in (lower, upper) if end]
    edges = _first_edges(low, high, center, ends)
    if not edges.size:
        raise ValueError(f"({low}, {high}) holds too few floats to integrate over. Shift it to 0.")
    evaluate = functools.partial(
        _evaluate, pdf, ends=ends, center=center, span=edges[[0, -1], [0, 1]]
    )
    values = evaluate(edges)
    kept = _with_mass(edges, values, center, tolerance)
    edges, values = edges[kept], values[kept]
    while True:
        _refuse_undefined(edges, values)
        mass, width = _masses(edges, values), edges[:, 1] - edges[:, 0]
        spacing = np.spacing(abs(edges).max(axis=1))
        for end in ends:
            spacing = np.maximum(
                spacing, end.noise * (abs(edges[:, 0] - end.at) < 1e12 * end.noise)
            )
        misfit = abs(_series()[-3:] @ values.T).sum(axis=0) * width
        # What the rounding of x alone explains is not an error that splitting could mend.
        error = misfit - 4 * np.ptp(values, axis=1) * spacing
        rough = (error > tolerance * (mass + 1e-4 * mass.sum())) & (width > 4 * spacing)
        if not rough.any():
            break
        if len(edges) > _MOST_PANELS:
            raise ValueError(
                f"pdf is too rough or noisy near {edges[rough][0, 0]:.6g} to integrate. Compute "
                "it in float64, or pass a larger u_error."
            )
        cuts = np.linspace(edges[rough, 0], edges[rough, 1], 5, axis=1)
        parts = np.stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()], axis=1)
        edges = np.concatenate([edges[~rough], parts])
        values = np.concatenate([values[~rough], evaluate(parts)])
    if (unresolved := misfit > 1e-4 * mass.sum()).any():
        raise ValueError(
            f"pdf changes faster near {edges[unresolved][0, 0]:.6g} than floats resolve, and may "
            "not be integrable. A pole must be at low or high; shift a narrow peak towards 0."
        )
    order = np.argsort(edges[:, 0])
    outside = (lower.mass if lower else 0, upper.mass if upper else 0)
    return Cdf(edges[order], values[order], outside, np.maximum(error, 0).sum())
