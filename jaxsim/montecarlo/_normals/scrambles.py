"""The runs of an estimate at Sobol points, in independent scrambles that give its error bar.

Of r scrambles, run i is point i // r of scramble i % r. So the first r 2^m runs hold a whole net of
each, and a longer estimate begins with a shorter one.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from ... import qmc, random
from ..._arguments.dtypes import as_dtype
from ..._backend.modes import size_bound
from ..._backend.primitives import Form
from ..._backend.workarounds import materialize
from ..._bits.transforms import normal_quantile
from ..._engine.interpret import nests
from ..._engine.keys import fold_in
from ..._types import Array, Numbers
from .._blocks import in_slots, power_of_two
from .._diagnosis import Doubt, Peaks
from .._gradient.simulation import NUMBERS_KEPT, Simulation
from .._mesh import share_out
from .._moments import pooled, with_peaks
from .._runs import MOST_RUNS, Options, Runs
from .._totals import Totals
from .coordinates import Coordinates, Point
from .rotation import Rotation, rotation_for
from .runs import at_each, shares_keys

#: Sobol's sequence has so many coordinates.
MOST_NORMALS = 21_201
#: The points that are computed together have about so many normals, but are at least so many.
_NORMALS_IN_CHUNK, _LEAST_CHUNK = 1 << 17, 16
#: One chunk from each scramble has at most about so many results.
_MOST_RESULTS = 1 << 21
#: The pilot of the rotation has a sixteenth of the runs, within these limits, or else is left out.
_LEAST_PILOT, _MOST_PILOT = 32, 256
#: The rotation is tried against none in so many scrambles, of at most so many points.
_TRIALS, _LONGEST_TRIAL = 8, 128
#: So many terms show the largest step of a result.
_TERMS_FOR_GAP = 256
_STATIC = {"static": True}


def normals_of(u: Array) -> Array:
    """Return the normal quantiles of points that were rounded down, and so start their cells."""
    half_cell = float(np.finfo(u.dtype).epsneg) / 2
    return normal_quantile(u >= 0.5, jnp.where(u >= 0.5, 1 - u - half_cell, u))


def _largest_gap(terms: Array, is_wanted: Array) -> Peaks:
    """Return the largest step between the sorted values of the first terms, as one lane."""
    terms = lax.stop_gradient(terms[:_TERMS_FOR_GAP])

    def largest() -> Array:
        return jnp.diff(jnp.sort(terms, axis=0), axis=0).max(axis=0, initial=0)

    return Peaks(jnp.log(lax.cond(is_wanted, largest, lambda: jnp.zeros_like(terms[0])))[None])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Scrambles:
    """The points of one estimate. A *chunk* is a run of consecutive points of one scramble."""

    runs: Runs
    rotation: Rotation | None
    #: Whether a pilot has found that draws share a key, so that these points would be wrong.
    is_spoilt: Array
    #: The normals of a run, the scrambles, the points in a chunk, and the chunks computed at once.
    size: int = dataclasses.field(metadata=_STATIC)
    count: int = dataclasses.field(metadata=_STATIC)
    length: int = dataclasses.field(metadata=_STATIC)
    together: int = dataclasses.field(metadata=_STATIC)

    @staticmethod
    def of(
        simulation: Simulation,
        arrays: Sequence[Array],
        runs: Runs,
        options: Options,
        longest: int | None = None,
        is_rewritten: bool = False,
        is_for_mean: bool = True,
    ) -> "Scrambles":
        """Run the pilots.

        Args:
            longest: the most runs to compute at once, if that is not the simulation's own number.
            is_rewritten: whether the points are for the program that scores its draws.
            is_for_mean: whether it is their mean that counts, by which the rotation is then judged.
        """
        coordinates, count = Coordinates(simulation.closed, MOST_NORMALS), options.scrambles
        size, arrays = coordinates.size, lax.stop_gradient(list(arrays))
        has_while = any(x[-1].form is Form.WHILE for x in nests(simulation.closed))
        if is_rewritten and has_while and coordinates.reused:
            size = 0  # That program tests its loops in another place, which may hide a shared key.
        longest = min(longest or simulation.block_length(), _NORMALS_IN_CHUNK // max(size, 1))
        room = _MOST_RESULTS // count // max(size_bound(simulation.like.size), 1)
        length = power_of_two(min(max(longest, _LEAST_CHUNK), room, options.in_call // count))
        key = fold_in(fold_in(runs.key, np.uint32(MOST_RUNS)), 3)
        is_spoilt = shares_keys(simulation, coordinates, arrays, fold_in(key, 0))
        found = Scrambles(runs, None, is_spoilt, size, count, length, max(longest // length, 1))
        pilot = min(options.n // 16, _MOST_PILOT, NUMBERS_KEPT // simulation.sizes.total)
        if size < 2 or pilot < _LEAST_PILOT or not size_bound(simulation.like.size):
            return found
        normals = random.normal(fold_in(key, 1), (pilot, size))
        rotation = rotation_for(simulation, arrays, fold_in(key, 2), normals)
        trial = min(options.n // (32 * _TRIALS), _LONGEST_TRIAL, max(longest, _LEAST_CHUNK))
        if is_for_mean and trial >= _LEAST_CHUNK:
            sizes = size, _TRIALS, power_of_two(trial), 1
            trials = Scrambles(Runs(fold_in(key, 3)), rotation, is_spoilt, *sizes)
            helps = trials._helps(functools.partial(simulation.run, arrays))
            rotation = rotation._replace(left=helps * rotation.left)
        return dataclasses.replace(found, rotation=rotation)

    def _helps(self, run: Callable[[Point], Array]) -> Array:
        """Whether the rotation does no harm. It does to a sum of functions of single draws."""

        def mean(number: Array) -> Array:
            assert self.rotation
            rotation = self.rotation._replace(left=(number < self.count) * self.rotation.left)
            points = dataclasses.replace(self, rotation=rotation).points(number % self.count)
            return at_each(run, points).mean(axis=0)

        means = self.runs.each(mean, lax.iota(np.uint32, 2 * self.count), 1)
        rotated, plain = means[: self.count].std(axis=0), means[self.count :].std(axis=0)
        logs = jnp.log(rotated / plain)
        return jnp.where(jnp.isnan(logs), 0, jnp.clip(logs, -9, 9)).mean() < np.log(1.2)

    def points(self, chunk: Numbers) -> Point:
        """Return the points of a chunk. The chunks take their turns as the runs do."""
        scramble, first = chunk % self.count, chunk // self.count * self.length
        numbers = (first + lax.iota(np.uint32, self.length)) * self.count + scramble
        key = fold_in(self.runs.key_of(scramble), np.uint32(MOST_RUNS))
        u = qmc.sobol(key, self.length, self.size, start=first, dtype=as_dtype(None))
        z = materialize(lambda: normals_of(u))
        return Point(
            self.rotation.of(z) if self.rotation else z, jax.vmap(self.runs.key_of)(numbers)
        )

    def stacked(self, run: Callable[[Point], Array], n: int, mesh: Mesh | None) -> Array:
        """Return run(point) for the first n runs, with an axis for the scrambles before theirs."""

        def work(chunks: Array) -> Array:
            return self.runs.each(lambda x: at_each(run, self.points(x)), chunks, self.together)

        x = share_out(work, n // self.length, mesh, gather=True)
        x = jnp.moveaxis(x.reshape(-1, self.count, *x.shape[1:]), 1, 0)
        return x.reshape(self.count, n // self.count, *x.shape[3:])

    def totals(
        self, terms: Callable[[Point], Array], first: Numbers, n: Numbers, mesh: Mesh | None
    ) -> Totals:
        """Pool terms(points) over n runs from the first, apart for each scramble.

        It gives a term for each point of a chunk, or one for all of them.
        """
        stride, like = self.count * self.length, jax.eval_shape(terms, self.points(np.uint32(0)))

        def block(number: Array) -> list[Any]:
            chunks = (first // stride + number) * self.count + lax.iota(np.uint32, self.count)
            x = self.runs.each(lambda x: terms(self.points(x)), chunks, self.together)
            used = jnp.broadcast_to(number < n // stride, len(like))
            each = jax.vmap(lambda x, chunk: with_peaks(x, None, used, chunk))(x, chunks)
            return [each[0], Peaks.pooled(each[1]), _largest_gap(x[0], number == 0)]

        doubt = jnp.where(self.is_spoilt, Doubt.SHARED_NORMAL, 0).astype(np.int8)
        moments, peaks, gaps = map(pooled, in_slots(block, n // stride, mesh))
        sizes = {"group": self.length // len(like), "scrambles": self.count}
        return Totals(moments, peaks, doubt, gaps=gaps, **sizes)  # type: ignore[arg-type]

    def means(
        self, run: Callable[[Point], Array], first: Numbers, n: Numbers, mesh: Mesh | None
    ) -> Totals:
        """Do likewise for a function of one point."""
        return self.totals(functools.partial(at_each, run), first, n, mesh)
