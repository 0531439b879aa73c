"""The estimator of gradients: independent runs of a simulation, each with its surrogate.

Notation is that of docs/gradients.md. A run gives f, and has the log probability L and the linear
term C. With box = exp(L - stop_gradient(L)), every derivative of box (f - b - C) + b is an unbiased
estimate of that derivative of E f, for any baseline b. Both b and the coefficients of C come from
*pilot* runs, which are independent of the others.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.failures import fail_unless
from .._backend import internals
from .._backend.modes import varying_like
from .._engine.devices import as_type
from .._engine.interpret import Place, Plain
from .._engine.keys import fold_in
from .._engine.marks import Purpose, traced_with_marks
from .._engine.tracking import tracked
from .._types import Array
from ._blocks import in_slots
from ._relaxation import Relaxed, Relaxer, nudges_for
from ._runs import MOST_RUNS, Runs
from ._scores import Scorer, Totals
from ._survey import Jump, Survey, survey
from ._warnings import GradientWarning

Estimator: TypeAlias = Literal["auto", "pathwise", "score", "straight_through"]
_UNBIASED = ("auto", "score")
#: Each of the two pilots has an eighth as many runs as the estimate, within these limits.
_LEAST_PILOT, _MOST_PILOT = 32, 256
#: The linear term costs a pass for each result, so more results than this go without.
_MOST_LINEAR_RESULTS = 16
#: The runs in one block hold about this many numbers at a time, and keep this many for a gradient.
#: That suits a CPU's cache. An accelerator computes many blocks at once.
_NUMBERS_IN_BLOCK, _NUMBERS_KEPT, _LONGEST_BLOCK = 1 << 16, 1 << 24, 1 << 13
#: An edge that moves more slowly than this, for a change of the parameters by their own size, is
#: taken for a probability that has rounded to 0 or 1.
_LEAST_EDGE_SPEED = 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """A traced function of some arrays and a key, which gives a vector of floats."""

    closed: Any

    @staticmethod
    def of(
        purpose: Purpose, function: Callable[[Array], Array], key: Array
    ) -> tuple["Simulation", list[Array]]:
        """Trace function(key), and return it with the tracers that it closes over."""
        closed, _ = traced_with_marks(purpose, function, key)
        opened, tracers = internals.with_tracers_as_arguments(closed)
        return Simulation(opened), tracers

    @property
    def like(self) -> Any:
        """The shape and the type of its result."""
        return self.closed.out_avals[0]

    def run(self, arrays: Sequence[Array], key: Array) -> Array:
        return _failing(
            lambda: jax.core.eval_jaxpr(self.closed.jaxpr, self.closed.consts, *arrays, key)[0]
        )

    def surveyed(self, moving: Sequence[bool], estimator: Estimator) -> Survey:
        """Return the survey, or raise if it shows that the estimator would be wrong."""
        found = survey(self.closed, moving, scores_all=estimator == "score")
        if estimator in _UNBIASED and (site := found.reused_key()):
            raise ValueError(
                f"{_at(site.step)}two draws take their bits from one key, or one key serves every "
                "turn of a loop or a vmap. They are then dependent, and the gradient would be "
                "wrong. Give each draw a key of its own, by random.split or random.fold_in."
            )
        return found

    def warn_of_jumps(self, moving: Sequence[bool], estimator: Estimator) -> None:
        """Warn of each jump that the estimator leaves out, unless it is known to be biased."""
        for jump in self.surveyed(moving, estimator).jumps if estimator in _UNBIASED else ():
            _warn(jump)

    def block_length(self, is_reverse: bool = False) -> int:
        """Return how many runs to compute at a time."""
        sizes = survey(self.closed, [False] * (len(self.closed.in_avals) - 1), False).sizes.values()
        length = _NUMBERS_IN_BLOCK // max([1, *(size for size, _ in sizes)])
        kept = _NUMBERS_KEPT // max(sum(size * turns for size, turns in sizes), 1)
        return max(min(length, _LONGEST_BLOCK, kept if is_reverse else length), 1)


def _failing(function: Callable[[], Array]) -> Array:
    """Return function(), which is NaN wherever it depends on a failed draw."""
    values, failed = tracked(function)
    return fail_unless(~failed, values)


def _at(step: Any) -> str:
    lines = [x for x in internals.frames_of(step.equation) if not (x.is_jax or x.is_ours)]
    return f"At {lines[0].file}, line {lines[0].line}: " if lines else "In this simulation, "


def _warn(jump: Jump) -> None:
    if jump.is_draw:
        what = "This draw of jax.random has a parameter that moves, but jaxsim cannot see it"
        remedy = "Draw with jaxsim.random, or call jaxsim.patch()"
    else:
        what = "This comparison or rounding of a random value jumps as the parameters move"
        remedy = (
            "Draw the value from a distribution of jaxsim.stats that holds the parameters, draw "
            "the event with random.bernoulli, or smooth the jump"
        )
    where = jump.line or internals.Source("", "<simulation>", 0)
    message = (
        f"{what}, so the gradient leaves its effect out ({where.file}, line {where.line}). "
        f"{remedy}. If that is meant, pass the value through jax.lax.stop_gradient."
    )
    warnings.warn_explicit(message, GradientWarning, where.file, where.line)


class Tuning(NamedTuple):
    """What the pilot runs have found. All of it is constant."""

    coefficients: dict[Place, Array]
    baseline: Array
    #: The largest distance of a pilot's result from the baseline.
    unit: Array
    #: False if an edge moves, so that no ratio of probabilities gives the derivative.
    is_sound: Array
    #: Whether all runs gave one result, as they do if what moves is too rare to be seen.
    is_flat: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Surrogate:
    """A simulation, with what it takes to differentiate its mean."""

    simulation: Simulation
    survey: Survey
    estimator: Estimator
    moving: tuple[bool, ...]

    @staticmethod
    def of(simulation: Simulation, moving: Sequence[bool], estimator: Estimator) -> "Surrogate":
        return Surrogate(
            simulation, simulation.surveyed(moving, estimator), estimator, tuple(moving)
        )

    @property
    def _sites(self) -> list[Any]:
        found = self.survey
        return (
            [] if self.estimator == "pathwise" else [*filter(found.is_scored, found.sites.values())]
        )

    @property
    def has_scores(self) -> bool:
        """Whether the derivative differs from that along the paths."""
        return any(site.moves for site in self._sites)

    def _scored(
        self, arrays: Any, key: Array, coefficients: Any, is_pilot: bool
    ) -> tuple[Array, Totals]:
        def run() -> tuple[Array, Totals]:
            scorer = Scorer(self.survey, coefficients, self.simulation.like, is_pilot)
            (result,) = scorer.run(self.simulation.closed, [*map(Plain, (*arrays, key))])
            return result.value, scorer.state

        (values, totals), (failed, _) = tracked(run)
        return fail_unless(~failed, values), totals

    def _relaxed(self, arrays: Any, key: Array, nudges: Any = None) -> Array:
        arguments = [*map(Relaxed, (*arrays, key))]
        return Relaxer(self.survey, nudges).run(self.simulation.closed, arguments)[0].value

    def _coefficients(self, arrays: Any, key: Array, count: int) -> dict[Place, Array]:
        """Return the mean derivative of f in each draw, if each is differentiated as its mean."""
        nudges, like = nudges_for(self.survey), self.simulation.like
        if not (nudges and self.has_scores and 0 < like.size <= _MOST_LINEAR_RESULTS):
            return {}
        length = min(max(self.simulation.block_length(is_reverse=True) // like.size, 1), count)

        nudges, places, blocks = varying_like(nudges, arrays, key), [*nudges], count // length

        def block(number: Array) -> list[Array]:
            def mean(nudges: Any) -> Array:
                run = functools.partial(self._relaxed, arrays, nudges=nudges)
                return Runs(key, number * length).stacked(run, length, length).mean(0)

            return [*map(jax.jacrev(mean)(nudges).get, places)]

        try:
            totals = in_slots(block, blocks, None, slots=1)
        except (TypeError, ValueError, NotImplementedError):  # A callback, say, has no derivative.
            return {}
        means = (jnp.moveaxis(x[0], 0, -1) / blocks for x in totals)
        return {
            place: jnp.where(jnp.isfinite(x), x, 0) for place, x in zip(places, means, strict=True)
        }

    def tuned(self, arrays: Sequence[Array], key: Array, n: int) -> Tuning | None:
        """Run the pilots: one for the coefficients of C, and one to shrink them and to find b.

        The second differentiates along one direction of the parameters. C is scaled by the factor
        that makes that derivative least noisy, which is near 0 if C does not help.
        """
        if self.estimator == "straight_through" or not any(
            x.moves or x.has_edges for x in self._sites
        ):
            return None
        arrays, key = lax.stop_gradient(arrays), fold_in(key, np.uint32(MOST_RUNS))
        count = min(max(n // 8, _LEAST_PILOT), _MOST_PILOT) if self.has_scores else 1
        coefficients = self._coefficients(arrays, fold_in(key, 0), count)
        moved = [x for x, moves in zip(arrays, self.moving, strict=True) if moves]
        rng = np.random.default_rng(0)
        directions = [
            (
                jnp.where(x == 0, 1, x)
                * (rng.choice([-1, 1], x.shape) * rng.uniform(0.5, 1.5, x.shape))
            ).astype(x.dtype)
            for x in map(jnp.asarray, moved)
        ]

        def probe(key: Array) -> Any:
            def run(*moved: Array) -> tuple[Array, Totals]:
                return self._scored(self.filled(arrays, moved), key, coefficients, is_pilot=True)

            return jax.jvp(run, moved, [*map(as_type, directions, map(jax.typeof, moved))])

        pilot, length = Runs(fold_in(key, 1)), self.simulation.block_length()
        (f, totals), (slope, slopes) = pilot.stacked(probe, count, length)
        is_finite = jnp.isfinite(f + totals.linear)

        def mean(x: Array) -> Array:
            return jnp.where(is_finite, x, 0).sum(axis=0) / jnp.maximum(is_finite.sum(axis=0), 1)

        score, gaps = slopes.log_mass[:, None], f - mean(f)
        plain = slope + score * gaps
        saved = score * (totals.linear - mean(totals.linear)) + slopes.linear
        centred = saved - mean(saved)
        factor = mean((plain - mean(plain)) * centred) / mean(centred**2)
        factor = jnp.clip(jnp.nan_to_num(factor, posinf=0), 0, 1)
        # If no draw ever differed, C adds no noise, and it alone shows what a rare event would do.
        factor = jnp.where((saved == saved[0]).all(axis=0), 1, factor)
        unit = jnp.where(is_finite, abs(gaps), 0).max(axis=0)
        return Tuning(
            jax.tree.map(lambda x: (x * factor).astype(x.dtype), coefficients),
            mean(f - factor * totals.linear),
            jnp.where(unit > 0, unit, 1),
            ~(slopes.edges > _LEAST_EDGE_SPEED).any(),
            (f == f[0]).all(),
        )

    def filled(self, arrays: Sequence[Array], moved: Sequence[Array]) -> list[Array]:
        """Return the arrays, with these in place of those that move."""
        new = iter(moved)
        return [next(new) if moves else x for x, moves in zip(arrays, self.moving, strict=True)]

    def terms(
        self, arrays: Sequence[Array], tuning: Tuning | None, key: Array
    ) -> tuple[Array, ...]:
        """Return f for one run with the derivatives of its surrogate, f as it is, and its box."""
        one = jnp.ones((), self.simulation.like.dtype)
        if not (tuning and self.has_scores):
            is_relaxed = self.estimator == "straight_through"
            f = (
                _failing(lambda: self._relaxed(arrays, key))
                if is_relaxed
                else self.simulation.run(arrays, key)
            )
            return f, f, one
        f, totals = self._scored(arrays, key, tuning.coefficients, is_pilot=False)
        rise, linear = jnp.expm1(totals.log_mass), totals.linear
        rest = jnp.where(jnp.isinf(f), 0, f - tuning.baseline - linear)
        return f + rise * rest - (linear - lax.stop_gradient(linear)), f, 1 + rise
