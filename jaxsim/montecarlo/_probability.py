"""The probability of a rare event."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.arrays import as_float
from .._arguments.checks import require
from .._arguments.failures import fail_unless
from .._arguments.keys import as_key
from .._arguments.shapes import as_size
from .._backend.modes import standard_promotion
from .._engine.closures import call_compiled, with_varying_key
from .._engine.devices import replicated
from .._engine.keys import fold_in
from .._math.gradients import no_gradient
from .._types import Array, ArrayLike
from ._diagnosis import Doubt, with_warning
from ._estimate import Estimate, with_doubt
from ._gradient.estimators import Method
from ._losses import one_number
from ._mean import opened_simulation, traced
from ._moments import of_terms
from ._normals.coordinates import Coordinates
from ._normals.runs import shares_keys
from ._normals.subsets import MOST_STAGES, PILOT_MOVES, Climber, Ladder
from ._pool import Kind, with_origin
from ._runs import MOST_RUNS, Runs
from ._stages import finished, progress_bar

#: The independent populations behind the error bar.
_POPULATIONS = 16
#: A population has one point for so many of its runs, and at most so many points. More runs then
#: make longer chains.
_RUNS_A_POINT, _MOST_POINTS = 400, 1 << 13
#: The pilot has at most so many points, and takes at most this share of the runs.
_MOST_IN_PILOT, _SHARE_OF_PILOT = 1 << 10, 0.25
_LEAST_RUNS = 1 << 10
#: The most normals in a run, and in a population.
_MOST_NORMALS, _MOST_HELD = 1 << 16, 1 << 23
#: With a larger relative error, the populations are too skewed for Student's interval.
_MOST_SCATTER = 0.25
#: Their scatter is small when their mean is. So it is widened by this times the relative error.
_WIDENING = 1.5


class _Problem(NamedTuple):
    """A simulation of one number, and the sizes that n runs give it."""

    coordinates: Coordinates
    pilot: Climber
    population: Climber

    @staticmethod
    def of(key: Array, simulate: Any, n: int) -> "_Problem":
        simulation, arrays = traced(lambda key: one_number(simulate(key)), key)
        arrays = _constant(arrays)
        coordinates = Coordinates(simulation.closed, _MOST_NORMALS)
        if coordinates.needed > _MOST_NORMALS:
            raise ValueError(
                f"probability can move at most {_MOST_NORMALS:,} draws of a run, and this one has "
                f"{coordinates.needed:,}. Draw a sum as one number, or use montecarlo.expectation "
                "with a proposal."
            )
        most = _MOST_HELD // max(coordinates.size, 1)
        pilot = min(int(n * _SHARE_OF_PILOT) // (MOST_STAGES * PILOT_MOVES), _MOST_IN_PILOT, most)
        count = min(max(n // (_POPULATIONS * _RUNS_A_POINT), 1), _MOST_POINTS, most)
        climber = functools.partial(Climber, simulation, arrays, coordinates.size)
        return _Problem(coordinates, climber(pilot), climber(count))


def _constant(tree: Any) -> Any:
    return no_gradient("Probabilities that are estimated by subset simulation", tree)


@standard_promotion()
def _pilot(key: Array, simulate: Any, level: Array, *, n: int) -> tuple[Ladder, Array]:
    """Return the ladder, and whether draws share a key."""
    (coordinates, climber, _), key = (
        _Problem.of(key, simulate, n),
        fold_in(key, np.uint32(MOST_RUNS)),
    )
    level = _constant(replicated(level)).astype(climber.simulation.like.dtype)
    ladder = climber.ladder(fold_in(key, 0), level)
    ladder = ladder._replace(has_failed=ladder.has_failed | jnp.isnan(level))
    return ladder, shares_keys(climber.simulation, coordinates, climber.arrays, fold_in(key, 1))


@standard_promotion()
def _populations(key: Array, simulate: Any, ladder: Ladder, numbers: Array, *, n: int) -> Array:
    """Return the estimates of these populations, which share the runs that the pilot has left."""
    _, pilot, climber = _Problem.of(key, simulate, n)
    at_a_stage = np.uint32(n) // ladder.stages.astype(np.uint32) - pilot.count * PILOT_MOVES
    moves, runs = (at_a_stage // (_POPULATIONS * climber.count)).astype(np.int32), Runs(key)
    return runs.each(lambda i: climber.probability(runs.key_of(i), ladder, moves), numbers, 1)


@standard_promotion()
def _estimate(key: Array, ladder: Ladder, is_spoilt: Array, each: Array, *, n: int) -> Estimate:
    moments = of_terms(each, None, jnp.ones(_POPULATIONS, bool))
    value, stderr = fail_unless(~ladder.has_failed & ~is_spoilt, moments.value), moments.stderr
    is_unsound = (value == 0) | (stderr > _MOST_SCATTER * value)
    stderr *= 1 + _WIDENING * jnp.where(stderr > 0, stderr / moments.value, 0)
    # So many plain runs would have given this error.
    ess = jnp.where(stderr > 0, value / stderr * (1 - value) / stderr, float(n))
    found = Estimate(value, stderr, ess, n, _POPULATIONS - 1, jnp.int8(0), jnp.zeros((), bool))
    found = with_doubt(found, is_unsound, jnp.where(ladder.is_stuck, Doubt.STUCK, Doubt.SCATTERED))
    return with_origin(with_doubt(found, is_spoilt, Doubt.SHARED_NORMAL), Kind.MEAN, Runs(key))


def _at_once(key: Array, simulate: Any, level: Array, *, n: int) -> Estimate:
    ladder, is_spoilt = _pilot(key, simulate, level, n=n)
    each = _populations(key, simulate, ladder, lax.iota(np.uint32, _POPULATIONS), n=n)
    return _estimate(key, ladder, is_spoilt, each, n=n)


def _one_by_one(key: Array, simulate: Any, level: Array, n: int) -> Estimate:
    with progress_bar(_POPULATIONS, "population", True) as show, jax.transfer_guard("allow"):
        pilot = finished(call_compiled(_pilot, key, simulate, level, n=n), "progress=True")
        each = []
        for number in np.arange(_POPULATIONS, dtype=np.uint32)[:, None]:
            found = call_compiled(_populations, key, simulate, pilot[0], number, n=n)
            each.append(jax.block_until_ready(found))
            show(len(each), _POPULATIONS)
        return call_compiled(_estimate, key, *pilot, jnp.concatenate(each), n=n)


def probability(
    key: Array,
    simulate: Callable[[Array], ArrayLike],
    level: ArrayLike,
    n: int,
    *,
    progress: bool = False,
) -> Estimate:
    """Estimate P(simulate(key) > level) by subset simulation, down to 1e-12 and beyond.

    The runs climb towards the level, so the result must rise as the event comes nearer. Return the
    longest wait, say, and not whether it was too long. If they cannot climb, or if the error is
    more than a quarter of the value, it warns with an `ErrorBarWarning`. The estimate is unbiased.
    It has no gradient, and asking for one raises.

    A run may make up to 65,536 draws that have a quantile. A CPU then takes under 300 MB besides
    what the simulation needs, whatever n is.

    Args:
        key: a PRNG key.
        simulate: takes a key, and returns one number.
        level: one number. Use `jax.vmap` for several.
        n: the most runs to make, from 1,024 to 2^31. A million typically give 1e-9 to a tenth.
        progress: show a bar, which needs tqdm and cannot be used inside `jit` or `vmap`.

    Returns:
        An `Estimate`. Its `ess` is the number of plain runs that would have had its error.

    >>> total = lambda key: random.exponential(key, 20).sum()
    >>> low, high = montecarlo.probability(key, total, 60.0, 1 << 20).interval(0.999)
    >>> print(low < 6.35e-10 < high)
    True
    """
    n, level = as_size("n", n, _LEAST_RUNS, 1 << 31), as_float("level", level)
    if np.ndim(level):
        raise ValueError(f"level must be one number, got shape {level.shape}. Use jax.vmap.")
    require(lambda x: x == x, "level must be a number, got {}. Pass one.", level)
    opening = functools.partial(opened_simulation, "simulate", simulate, Method())
    key, function = with_varying_key(as_key(key), opening)
    if progress:
        return with_warning(_one_by_one(key, function, level, n))
    return with_warning(call_compiled(_at_once, key, function, level, n=n))
