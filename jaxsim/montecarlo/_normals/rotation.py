"""Turning the normals of a run, so that the first few decide most of its results.

The first coordinates of Sobol points are by far the most even. A rotation leaves independent
normals as they are, so it may put there the leading singular vectors of a pilot's gradients in the
normals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ... import random
from ..._backend import primitives
from ..._backend.modes import varying_axes, varying_like
from ..._engine.devices import in_present_mesh
from ..._engine.interpret import Step
from ..._engine.keys import fold_in
from ..._types import Array
from .._gradient.push_out import change_of
from .._gradient.relaxation import Relaxed, Relaxer
from .._gradient.simulation import Simulation
from .._runs import Runs
from .coordinates import Point, run_at
from .runs import at_each

#: So many directions are put first. They are picked from the second number of candidates.
_DIRECTIONS, _CANDIDATES = 8, 12
#: Rounding would decide a direction whose singular value is under this share of the largest.
_WEAKEST = 1e-3
#: A comparison gets this share of the slope of its gap, so that it ranks behind a true slope.
#: Operands that are larger than the second number count as that size, whatever their unit.
_FAINT, _LARGEST_OPERANDS = 1e-2, 100


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


class Rotation(NamedTuple):
    """The orthogonal matrix I - left right, which is a product of Householder reflections."""

    left: Array
    right: Array

    @staticmethod
    def onto(directions: Array, is_wanted: Array) -> "Rotation":
        """Return the one that takes the first axes to the wanted rows, up to sign.

        The rows are orthonormal, and the wanted ones come first. A QR factorisation would choose
        each reflection by the sign of one entry. That entry is often 0 up to rounding, so the
        choice is made here by a fixed vector that leans a little off the axis.
        """
        count, dim = directions.shape
        noise = np.random.default_rng(1).normal(size=dim)
        lean = jnp.asarray(0.1 * noise / np.linalg.norm(noise), directions.dtype)

        def reflect(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
            axis = jax.nn.one_hot(j, dim, dtype=rest.dtype)
            vector = axis + jnp.where(_product(rest[j], axis + lean) < 0, -rest[j], rest[j])
            size = jnp.where(is_wanted[j], 2 / _product(vector, vector), 0)
            return rest - size * jnp.outer(_product(rest, vector), vector), (vector, size)

        vectors, sizes = lax.scan(reflect, directions, jnp.arange(count))[1]
        inner = sizes[:, None] * jnp.triu(_product(vectors, vectors.T), 1)
        inner += jnp.eye(count, dtype=sizes.dtype)
        rows = jax.scipy.linalg.solve_triangular(inner, sizes[:, None] * vectors)
        return Rotation(rows.T, vectors)

    def of(self, rows: Array) -> Array:
        return rows - _product(_product(rows, self.left), self.right)


class _Softener(Relaxer):
    """A result that only jumps, such as an indicator, still shows its directions to this.

    The faint slopes are negated in half of the runs. Otherwise their direction and that of a true
    slope would add up to one direction, which is neither.
    """

    def __init__(self, is_negated: Array) -> None:
        super().__init__({})
        self.is_negated = is_negated

    def equation(self, step: Step, operands: list[Relaxed]) -> Sequence[Relaxed]:
        is_less = primitives.is_less(step.equation)
        if is_less is None or not primitives.is_float(step.equation.invars[0]):
            return super().equation(step, operands)
        first, second = (x.value for x in operands)
        (x,), gap = step.apply([first, second]), second - first if is_less else first - second
        if varying_axes(gap) != varying_axes(self.is_negated):
            return [Relaxed(x)]  # Under shard_map its type shows that no normal moves this gap.
        gap /= lax.stop_gradient(jnp.maximum((abs(first) + abs(second)) / _LARGEST_OPERANDS, 1))
        gap, plain = jnp.where(in_present_mesh(self.is_negated), -gap, gap), Relaxed(x).smooth
        slope = _FAINT * change_of(jnp.where(jnp.isfinite(gap), gap, 0).astype(plain.dtype))
        return [Relaxed(x, plain + slope)]


def _gradients(
    simulation: Simulation, arrays: Sequence[Array], key: Array, normals: Array
) -> Array:
    """Return a gradient for each row of normals. Its results count alike, with random signs."""

    def run(point: Point) -> Array:
        def relaxed(*point: Array) -> Array:
            return run_at(Point(*point), lambda key: simulation.unchecked(arrays, key), True)

        closed = jax.make_jaxpr(relaxed)(*point)
        return _Softener(point.normals[0] < 0).run(closed, [*map(Relaxed, point)])[0].value

    keys = Runs(key).first_keys(len(normals))
    f, back = jax.vjp(lambda z: at_each(run, Point(z, keys)), varying_like(normals, arrays, key))
    spread = jnp.where(jnp.isfinite(f), f, 0).std(axis=0)
    signs = random.rademacher(fold_in(key, np.uint32(len(normals))), f.shape, f.dtype)
    (rows,) = back(varying_like(signs / jnp.where(spread > 0, spread, 1), f))
    return jnp.where(jnp.isfinite(rows), rows, 0)


def rotation_for(
    simulation: Simulation, arrays: Sequence[Array], key: Array, normals: Array
) -> Rotation:
    """Run a pilot at these normals, and find its leading directions by subspace iteration."""
    rows = _gradients(simulation, arrays, key, normals)
    largest = abs(rows).max()
    rows /= jnp.where(largest > 0, largest, 1)
    start = np.random.default_rng(0).normal(size=(len(rows), min(_CANDIDATES, *rows.shape)))
    basis = jnp.linalg.qr(_product(rows.T, jnp.asarray(start, rows.dtype)))[0]
    basis = jnp.linalg.qr(_product(rows.T, _product(rows, basis)))[0]
    _, values, vectors = jnp.linalg.svd(_product(rows, basis), full_matrices=False)
    is_clear = values[:_DIRECTIONS] > _WEAKEST * values[0]
    return Rotation.onto(_product(vectors[:_DIRECTIONS], basis.T), is_clear)
