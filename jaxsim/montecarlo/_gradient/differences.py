"""Checking a gradient against central differences with common random numbers.

The check knows nothing of the program, so it guards against whatever the survey has missed. It
takes one direction of the parameters, and steps of 10% and 5%. The gradient is suspect if it is
further from the second difference than five standard errors, plus the gap between the two, plus 1%.

Such steps may leave the domain, or pass over a feature of the mean. So a suspect gradient gets
another round with shorter steps, and is doubted only if the difference stays what it was.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from ..._arguments.checks import check_p
from ..._arguments.failures import fail_unless
from ..._backend import primitives
from ..._backend.modes import size_bound, varying_like
from ..._backend.primitives import Form
from ..._engine.devices import in_present_mesh
from ..._engine.interpret import Interpreter, Plain, Step, holds_any, steps
from ..._engine.loops import select
from ..._engine.tracking import tracked
from ..._types import Array, Numbers, PyTree
from .._diagnosis import Doubt, Peaks
from .._estimate import Estimate, with_doubt
from .._moments import of_terms
from .._runs import Blocks, Runs
from .pilots import direction_at, filled
from .surrogate import Surrogate

#: The two steps, as shares of the parameters. Each round divides them by the second number.
_STEPS, _SHRINKING, _ROUNDS = np.array([0.1, 0.05], np.float32), 8, 4
_SIGMAS, _SHARE = 5, 0.01
#: It takes four values for each of its runs. So it makes one for this many of the gradient's,
#: within these limits.
_ONE_IN, _LEAST_RUNS, _MOST_RUNS = 12, 32, 1 << 17
#: A score is checked only if the shorter step is expected to change the draws of so many runs.
_LEAST_CHANGED = 10
#: Other parameters may keep a while loop from ending. It gets so many times the turns that it takes
#: at most with the given ones, and then fails.
_PATIENCE = 4


class _Bounded(Interpreter):
    """Runs a simulation whose parameters may be bad. Its state counts the turns of its loops."""

    def __init__(self, most_turns: Array) -> None:
        super().__init__()
        self.most_turns, self.state = most_turns, jnp.zeros((), np.float32)

    def constant(self, x: Any) -> Plain:
        return Plain(x)

    def is_involved(self, step: Step, operands: list[Plain]) -> bool:
        if not step.bodies:
            return step.equation.primitive is check_p
        return holds_any(step.equation, lambda x: _is_while(x) or x.primitive is check_p)

    def equation(self, step: Step, operands: list[Plain]) -> Sequence[Plain]:
        """A bad parameter is no error here, even under `checkify`."""
        return self.run(step.bodies[0], operands, step.place) if step.bodies else operands[:1]

    def may_go_on(self, state: Array) -> Numbers:
        return state < in_present_mesh(self.most_turns)

    def _body(self, step: Step, number: int, state: PyTree, operands: list[Any]) -> tuple[Any, Any]:
        return super()._body(step, number, state + (step.form is Form.WHILE and number), operands)


def _is_while(equation: Any) -> bool:
    return primitives.form_of(equation) is Form.WHILE


class _Differences(NamedTuple):
    """What one round has found, for each result."""

    value: Array
    stderr: Array
    #: How far it may be from the derivative for other reasons than chance.
    slack: Array


class _Verdict(NamedTuple):
    round: Array
    most_turns: Array
    last: _Differences
    is_suspect: Array
    is_doubted: Array


def can_be_checked(surrogate: Surrogate) -> bool:
    """Whether the gradient is meant to be the derivative, and other parameters can do no harm."""
    survey, own = surrogate.survey, steps(surrogate.simulation.closed)
    may_raise = any(holds_any(x.equation, primitives.may_raise) for x in own)
    return survey.request.method.estimator.is_unbiased and not (survey.jumps or may_raise)


class _Line(NamedTuple):
    """A simulation along one direction of its parameters, and the runs that the check makes."""

    surrogate: Surrogate
    arrays: Sequence[Array]
    place: int
    direction: Array
    runs: Runs
    n: int
    mesh: Mesh | None

    def run(self, key: Array, most_turns: Array, step: Array) -> tuple[Array, Array]:
        """Return the results after a step, and the turns that their loops have taken."""
        point = self.arrays[self.place] + step.astype(self.direction.dtype) * self.direction
        arguments = [*map(Plain, (*filled(self.arrays, [self.place], [point]), key))]

        def run() -> tuple[Array, Array]:
            bounded = _Bounded(most_turns)
            (f,) = bounded.run(self.surrogate.simulation.closed, arguments)
            return f.value, bounded.state

        (f, turns), (failed, _) = tracked(run)
        return fail_unless(~failed & (turns < most_turns), f), turns

    def differences(self, scale: Array, most_turns: Array) -> tuple[_Differences, Array]:
        """Take the two steps times a scale. Also return the most turns that a run has taken."""
        simulation, steps = self.surrogate.simulation, scale * _STEPS

        def term(i: Array) -> list[Array]:
            run = functools.partial(self.run, self.runs.key_of(i), most_turns)
            f, turns = jax.vmap(run)(jnp.concatenate([steps, -steps]))
            return [f[0] - f[2], f[1] - f[3], jnp.maximum(f[1], f[3]), -f[3], turns[0]]

        def summarise(terms: list[Array], used: Array, _: Array) -> list[Any]:
            lowest = [jnp.full_like(x, -np.inf) for x in terms[2:]]
            extremes = [Peaks(x.max(0)) for x in select(used, terms[2:], lowest)]
            return [*(of_terms(x, None, used) for x in terms[:2]), *extremes]

        length, results = max(simulation.block_length() // 4, 1), simulation.like.size
        blocks = Blocks.of(self.n, length, 4 * results)
        far, near, *extremes = self.runs.pooled(term, summarise, self.n, blocks, self.mesh)
        (high, minus_low, turns), (long, short) = (x.logs for x in extremes), 2 * steps
        value = near.value / short
        rounding = 8 * jnp.finfo(simulation.like.dtype).eps * jnp.maximum(high, minus_low) / short
        # One more run that changed, by as much as any can, would add this.
        unseen = (high + minus_low) / (self.n * short) * self.surrogate.survey.has_scores
        slack = abs(far.value / long - value) + _SHARE * abs(value) + rounding
        return _Differences(value, jnp.hypot(near.stderr / short, unseen), slack), turns


def _disagrees(line: _Line, slope: Array, error: Array, is_open: Array, has_loops: bool) -> Array:
    """Return which of the open results have a slope that the differences contradict."""
    sigmas = math.sqrt(_SIGMAS**2 + 2 * math.log(size_bound(slope.size)))

    def is_far(x: _Differences) -> Array:
        return abs(slope - x.value) > sigmas * jnp.hypot(error, x.stderr) + x.slack

    def next_round(before: _Verdict) -> _Verdict:
        """Round -1 takes no step, and only counts the turns of the loops."""
        is_first, last = before.round < 0, before.last
        scale = jnp.where(is_first, 0, float(_SHRINKING) ** -before.round.astype(np.float32))
        now, turns = line.differences(scale, before.most_turns)
        shift = abs(now.value - last.value)
        has_stayed = shift <= 3 * jnp.hypot(now.stderr, last.stderr) + last.slack
        is_doubted = is_open & is_far(last) & has_stayed & (shift < abs(now.value - slope))
        is_suspect = is_open & (is_far(now) | ~jnp.isfinite(now.value))
        most_turns = jnp.where(is_first, _PATIENCE * turns + 16, before.most_turns)
        after = _Verdict(before.round + 1, most_turns, now, is_suspect, is_doubted)
        return jax.tree.map(lambda x, y: x.astype(y.dtype), after, before)

    def goes_on(now: _Verdict) -> Array:
        return (now.round < _ROUNDS) & now.is_suspect.any() & ~now.is_doubted.any()

    unknown = _Differences(*[jnp.full_like(slope, np.nan)] * 3)
    first = _Verdict(jnp.int32(-has_loops), jnp.float32(np.inf), unknown, is_open, is_open & False)
    return lax.while_loop(goes_on, next_round, varying_like(first, slope, line.runs)).is_doubted


def checked(
    found: Estimate, surrogate: Surrogate, runs: Runs, arrays: Any, place: int, mesh: Mesh | None
) -> Estimate:
    """Return the gradient in the vector at this place, with any doubt that the check has of it."""
    simulation, tuning, point = surrogate.simulation, surrogate.tuning, arrays[place]
    has_loops = any(holds_any(x.equation, _is_while) for x in steps(simulation.closed))
    count = min(found.n // (_ONE_IN * (1 + has_loops)), _MOST_RUNS)
    if count < _LEAST_RUNS or not size_bound(found.value.size):
        return found
    (direction,) = direction_at([point])
    unit = abs(direction / jnp.where(point == 0, 1, point)).max()
    line = _Line(surrogate, arrays, place, direction / unit, runs, count, mesh)
    slope, errors = (found.value * line.direction).sum(-1), abs(found.stderr * line.direction)
    # The errors of the parameters may be correlated, but the signs of the direction are random.
    error = jnp.minimum(errors.sum(-1), 3 * jnp.sqrt((errors**2).sum(-1)))
    is_open = jnp.isfinite(slope) & found.is_reliable.all(-1)
    if tuning and surrogate.survey.has_scores:
        is_open &= tuning.activity / unit * _STEPS[1] * count >= _LEAST_CHANGED
    is_doubted = _disagrees(line, slope, error, is_open, has_loops)
    return with_doubt(found, is_doubted[:, None], Doubt.DISAGREES)
