"""Running a simulation at many points, once its keys have been checked."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax

from ..._engine.pieces import can_be_mapped
from ..._types import Array, PyTree
from .._gradient.keys import doubt_of_uses
from .._gradient.simulation import Simulation
from .coordinates import Coordinates, Point


def at_each(run: Callable[[Point], PyTree], points: Point) -> PyTree:
    """Stack run(point) for points that lie along a first axis."""
    return jax.vmap(run)(points) if can_be_mapped(points.key) else lax.map(run, points)


def shares_keys(
    simulation: Simulation, coordinates: Coordinates, arrays: Sequence[Array], key: Array
) -> Array:
    """Whether a few runs show that a draw which gets its own normals has no key of its own."""
    numbers = {draw.use: 0 for draw in coordinates.draws.values()}
    found = doubt_of_uses(simulation, coordinates, numbers, arrays, key)
    return found[0] > 0 if found else jnp.zeros((), bool)
