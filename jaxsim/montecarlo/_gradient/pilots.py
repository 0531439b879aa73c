"""The runs that tune a gradient, and that look for what would make it wrong.

They are independent of the runs that they serve, so that what they find adds no bias.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._backend.modes import varying_like
from ..._engine.devices import as_type
from ..._engine.interpret import Place
from ..._engine.keys import fold_in
from ..._engine.loops import select
from ..._types import Array
from .._blocks import in_slots
from .._diagnosis import Doubt
from .._runs import MOST_RUNS, Runs
from .keys import doubt_of_keys
from .relaxation import nudges_for
from .scores import Sums
from .simulation import NUMBERS_KEPT

if TYPE_CHECKING:
    from .surrogate import Surrogate

#: Each of the two pilots has an eighth as many runs as the estimate, within these limits.
_LEAST_PILOT, _MOST_PILOT = 32, 256
#: The linear term costs a pass for each result, so more results than this go without.
_MOST_LINEAR_RESULTS = 16
#: An edge that moves more slowly than this, for a change of the parameters by their own size, is
#: taken for a probability that has rounded to 0 or 1.
_LEAST_EDGE_SPEED = 1e-4


class Tuning(NamedTuple):
    """What the pilots have found. All of it is constant."""

    coefficients: dict[Place, Array]
    baseline: Array
    #: The largest distance of a pilot's result from the baseline.
    unit: Array
    #: Why the scores cannot give the derivative, or 0; and the number of the site where they fail.
    doubt: Array
    site: Array
    #: Whether all runs gave one result, as they do if what moves is too rare to be seen.
    is_flat: Array
    #: The mean size of L' along `direction_at`: the rate at which a step changes a run's draws.
    activity: Array


def direction_at(arrays: Sequence[Array]) -> list[Array]:
    """Return one random direction, in which each number changes by about its own size."""
    rng = np.random.default_rng(0)

    def direction(x: Array) -> Array:
        factors = rng.choice([-1, 1], x.shape) * rng.uniform(0.5, 1.5, x.shape)
        return as_type((jnp.where(x == 0, 1, x) * factors).astype(x.dtype), jax.typeof(x))

    return [direction(jnp.asarray(x)) for x in arrays]


def _coefficients(
    surrogate: "Surrogate", arrays: Any, key: Array, count: int
) -> dict[Place, Array]:
    """Return the mean derivative of f in each draw, if each is differentiated as its mean."""
    simulation, (nudges, shares) = surrogate.simulation, nudges_for(surrogate.program)
    results = simulation.like.size
    if not (nudges and surrogate.survey.has_scores and 0 < results <= _MOST_LINEAR_RESULTS):
        return {}
    length = min(max(simulation.block_length(is_reverse=True) // results, 1), count)
    nudges, places, blocks = varying_like(nudges, arrays, key), [*nudges], count // length
    is_long = simulation.sizes.total > NUMBERS_KEPT

    def block(number: Array) -> list[Array]:
        def mean(nudges: Any) -> Array:
            run = functools.partial(surrogate.relaxed, arrays, nudges=nudges, is_long=is_long)
            return Runs(key, number * length).stacked(run, length, length).mean(0)

        return [*map(jax.jacrev(mean)(nudges).get, places)]

    totals = zip(places, in_slots(block, blocks, None, slots=1), strict=True)
    means = {place: jnp.moveaxis(x[0], 0, -1) / (blocks * shares[place]) for place, x in totals}
    return {place: jnp.where(jnp.isfinite(x), x, 0) for place, x in means.items()}


def tuning_of(surrogate: "Surrogate", arrays: Sequence[Array], key: Array, n: int) -> Tuning:
    """Run the pilots: one for the coefficients of C, one to shrink them and find b, one for keys.

    The second differentiates along one direction of the parameters. C is scaled by the factor that
    makes that derivative least noisy, which is near 0 if C does not help.
    """
    arrays, key = lax.stop_gradient(list(arrays)), fold_in(key, np.uint32(MOST_RUNS))
    count, simulation = min(max(n // 8, _LEAST_PILOT), _MOST_PILOT), surrogate.simulation
    coefficients = _coefficients(surrogate, arrays, fold_in(key, 0), count)
    places = sorted(surrogate.survey.request.moving & {*range(len(arrays))})
    moved = [arrays[i] for i in places]

    def probe(key: Array) -> Any:
        def run(*moved: Array) -> tuple[Array, Sums]:
            own = filled(arrays, places, moved)
            return surrogate.scored(own, key, coefficients, is_pilot=True)

        (f, sums), (slope, slopes) = jax.jvp(run, moved, direction_at(moved))
        return f, sums, slope, slopes._replace(is_lost=None)

    f, sums, slope, slopes = Runs(fold_in(key, 1)).stacked(probe, count, simulation.block_length())
    is_finite = jnp.isfinite(f + sums.linear)

    def mean(x: Array) -> Array:
        return jnp.where(is_finite, x, 0).sum(axis=0) / jnp.maximum(is_finite.sum(axis=0), 1)

    score, gaps = slopes.log_mass[:, None], f - mean(f)
    plain = slope + score * gaps
    saved = score * (sums.linear - mean(sums.linear)) + slopes.linear
    centred = saved - mean(saved)
    factor = mean((plain - mean(plain)) * centred) / mean(centred**2)
    factor = jnp.clip(jnp.nan_to_num(factor, posinf=0), 0, 1)
    # If no draw ever differed, C adds no noise, and it alone shows what a rare event would do.
    factor = jnp.where((saved == saved[0]).all(axis=0), 1, factor)
    unit = jnp.where(is_finite, abs(gaps), 0).max(axis=0)
    doubts = jnp.where((slopes.edges > _LEAST_EDGE_SPEED).any(axis=0), Doubt.MOVING_EDGE, 0)
    doubts = jnp.where(sums.is_lost.any(axis=0), Doubt.NO_DENSITY, doubts).astype(np.int8)
    doubt, site = doubts.max(), doubts.argmax().astype(np.int32)
    if of_keys := doubt_of_keys(simulation, surrogate.survey, arrays, fold_in(key, 2)):
        doubt, site = select(of_keys[0] > doubt, of_keys, (doubt, site))
    return Tuning(
        jax.tree.map(lambda x: (x * factor).astype(x.dtype), coefficients),
        mean(f - factor * sums.linear),
        jnp.where(unit > 0, unit, 1),
        doubt,
        site,
        (f == f[0]).all(),
        jnp.nan_to_num(abs(score)).mean(),
    )


def filled(arrays: Sequence[Array], places: Sequence[int], new: Sequence[Array]) -> list[Array]:
    """Return the arrays, with the new ones at these places."""
    changes = dict(zip(places, new, strict=True))
    return [changes.get(i, x) for i, x in enumerate(arrays)]
