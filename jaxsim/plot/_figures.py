"""The three figures."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._arguments.arrays import as_array
from .._arguments.shapes import as_size
from .._distribution.convert import like_scipy
from .._types import ArrayLike, Elementwise, HasPdf, HasPmf
from ..montecarlo import Estimate


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def histogram(
    samples: ArrayLike,
    density: HasPdf | HasPmf | Elementwise | ArrayLike | None = None,
    *,
    bins: int = 80,
    ax: Axes | None = None,
) -> Axes:
    """Plot a histogram of draws, under the density that they should have.

    The view leaves out far outliers, but they count in the scale, so the heights stay true.

    Args:
        samples: the draws.
        density: a distribution of jaxsim's or SciPy's, a normalised density or mass function, or a
            vector of masses on 0, 1, 2, ...
        bins: the number of bins.
        ax: Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes that were drawn on.

    >>> ax = plot.histogram(random.normal(key, (10_000,)), stats.norm())
    """
    draws = np.asarray(as_array("samples", samples), float).ravel()
    finite, bins = draws[np.isfinite(draws)], as_size("bins", bins, 1)
    if not finite.size:
        raise ValueError("samples hold no finite number. Check the sampler's parameters.")
    low, first, third, high = np.quantile(finite, [0.0005, 0.25, 0.75, 0.9995])
    if third > first:
        low = max(low, first - 6 * (third - first))
        high = min(high, third + 6 * (third - first))
    discrete = not (finite % 1).any()
    if discrete:
        width = max(np.ceil((high - low) / bins), 1)
        edges = np.arange(np.floor(low), high + width + 1, width) - 0.5
        x = np.unique(np.linspace(edges[0] + 0.5, edges[-1] - 0.5, 400).round())
    else:
        edges = np.histogram_bin_edges(finite, bins, (low, high))
        x = np.linspace(edges[0], edges[-1], 400)
    ax = _axes(ax)
    heights = np.histogram(finite, edges)[0] / (draws.size * np.diff(edges))
    ax.stairs(heights, edges, fill=True, alpha=0.55, label="draws")
    if density is not None:
        density = like_scipy(density)
        function: Any = getattr(density, "pdf", getattr(density, "pmf", density))
        if not callable(function):
            x = np.arange(len(function))
        y = np.asarray(function(x) if callable(function) else density, float)
        ax.plot(
            x,
            y,
            "o" if discrete and x.size <= bins + 2 else "-",
            color="black",
            ms=3,
            label="theory",
        )
        ax.set_ylim(0, 1.15 * max(heights.max(), min(np.nanmax(y), 2 * heights.max())))
        ax.legend()
    ax.set_ylabel("probability" if discrete else "density")
    return ax


def paths(
    paths: ArrayLike,
    times: ArrayLike | None = None,
    *,
    plane: bool | None = None,
    most: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """Plot time-first paths against time, or in the plane with their ends marked.

    Args:
        paths: positions, with time along the first axis.
        times: the time of each point; by default, its index.
        plane: whether the last axis holds two coordinates. By default it does if the paths have
            three axes and that one has length 2.
        most: draw no more than this many paths.
        ax: Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes that were drawn on.

    >>> ax = plot.paths(walks.simple(key, 100, (3,)))
    """
    points = np.asarray(as_array("paths", paths), float)
    plane = points.ndim == 3 and points.shape[-1] == 2 if plane is None else plane
    if not points.ndim or not points.size or (plane and (points.ndim < 2 or points.shape[-1] != 2)):
        raise ValueError(
            f"paths must be time-first, and end in an axis of 2 in the plane, got shape "
            f"{points.shape}. Pass the output of a walk or a chain."
        )
    ax = _axes(ax)
    if not plane:
        times = np.arange(len(points)) if times is None else np.asarray(times)
        ax.plot(times, points.reshape(len(points), -1)[:, :most], linewidth=0.9)
        ax.set(xlabel="time", ylabel="position")
        return ax
    for x, y in points.reshape(len(points), -1, 2).transpose(1, 2, 0)[:most]:
        ax.plot(x, y, linewidth=0.9, marker="o", markevery=[-1])
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="x", ylabel="y")
    return ax


def convergence(
    estimates: Sequence[Estimate],
    truth: float | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Plot scalar estimates against their number of points, in their confidence band.

    Args:
        estimates: a sequence of `Estimate`.
        truth: the true value, which is drawn as a line.
        level: the confidence level, between 0 and 1.
        ax: Matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes that were drawn on.

    >>> runs = [montecarlo.integrate(key, jnp.sin, 0.0, jnp.pi, n) for n in (100, 1000)]
    >>> ax = plot.convergence(runs, truth=2.0)
    """
    if isinstance(estimates, Estimate) or not estimates or any(e.value.ndim for e in estimates):
        raise ValueError("estimates must be a list of scalar estimates. Pass one for each n.")
    rows = sorted((e.n, float(e.value), *map(float, e.interval(level))) for e in estimates)
    n, value, low, high = np.array(rows).T
    ax = _axes(ax)
    ax.fill_between(n, low, high, alpha=0.3, label=f"{100 * level:g}% interval")
    ax.plot(n, value, "o-", ms=3, label="estimate")
    if truth is not None:
        ax.axhline(truth, color="black", linestyle="--", linewidth=1, label="exact")
    ax.set(xscale="log", xlabel="points", ylabel="estimate")
    ax.legend()
    return ax
