"""A long run in stages, between which the host shows its progress and decides whether to go on.

The size of each stage follows from the stages before it, as in Stein's (1945) rule of two stages.
The tolerance is tested only at their ends, and so a few times in all. A test after every run would
stop at the luckiest error bar, and the interval would hold less often than it says.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.arrays import as_array, on_host
from .._backend.modes import standard_promotion
from .._types import Array, ArrayLike, PyTree
from ._blocks import power_of_two
from ._diagnosis import ENOUGH_TERMS, Doubt
from ._estimate import Estimate
from ._runs import Options
from ._totals import Totals
from ._warnings import ErrorBarWarning

#: A progress bar moves about this many times.
UPDATES = 100
#: The runs before the first test of the tolerance, or the points of each scramble.
_FIRST_STAGE, _FIRST_POINTS = 1 << 11, 1 << 8
#: The pilots of Sobol points are the same for this n as for any larger one.
_MOST_PLANNED = 1 << 15
#: The runs in one call of the device, between which the bar moves and Ctrl-C is heard.
_SHORTEST_CALL, _LONGEST_CALL = 1 << 5, 1 << 22
#: A stage aims at this multiple of the runs that seem needed. It multiplies the runs made so far by
#: a factor within these limits.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.125, 8
#: An error bar can end a run only once about so many terms, such as hits, have made it.
_LEAST_WITNESSES = 32
#: If n runs all agree, the chance of another result is below 3 / n, with a confidence of 95%.
_RULE_OF_THREE = 3


class Tolerance(NamedTuple):
    rtol: float
    atol: float

    @staticmethod
    def of(rtol: ArrayLike | None, atol: ArrayLike | None) -> "Tolerance | None":
        """Read the user's arguments."""
        if rtol is None and atol is None:
            return None
        found = Tolerance(_as_tolerance("rtol", rtol), _as_tolerance("atol", atol))
        if not any(found):
            raise ValueError("No error bar reaches a tolerance of 0. Pass an rtol or atol above 0.")
        return found


def _as_tolerance(name: str, value: ArrayLike | None) -> float:
    x = finished(as_array(name, 0 if value is None else value), name)
    if x.ndim or not 0 <= float(x) < math.inf:
        raise ValueError(f"{name} must be one finite number, at least 0, got {value!r}. Try 1e-3.")
    return float(x)


def finished(tree: PyTree, option: str) -> PyTree:
    """Wait for these arrays, or raise if they are traced, which the option cannot serve."""
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree)):
        raise TypeError(
            f"{option} needs concrete values, and cannot be used inside jit, vmap or grad. Leave "
            "it out there, or call the function from Python. montecarlo.gradient takes it too."
        )
    return jax.block_until_ready(tree)


@contextlib.contextmanager
def progress_bar(total: int, unit: str, is_shown: bool) -> Iterator[Callable[[int, int], None]]:
    """Yield show(done, expected total)."""
    if not is_shown:
        yield lambda done, total: None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm. Install jaxsim-sampling[progress].") from error
    with tqdm(total=total, unit=unit) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


class _Verdict(NamedTuple):
    #: How many times its tolerance the worst error is.
    excess: float
    #: Whether enough runs have differed for the error bars to be believed.
    is_settled: bool


_plus = jax.jit(standard_promotion()(Totals.plus))


@jax.jit(static_argnums=1)
@standard_promotion()
def _summary(totals: Totals, n: int) -> tuple[Estimate, Array]:
    """Return the estimate, and about how many terms have made the error bar of each result."""
    terms = totals.of_terms
    return totals.estimate(n), totals.peaks.count_above(terms.stderr * jnp.sqrt(terms.size) / 2)


def _judged(found: Estimate, counts: Array, n: int, tolerance: Tolerance) -> _Verdict:
    """A result that never varied may hide a rare event, of its own size, or of 1 if it is 0."""
    arrays = found.value, found.stderr, found._doubt, counts
    value, stderr, doubt, witnesses = jax.tree.map(on_host, arrays)
    size, is_flat = abs(value.astype(float)), (stderr == 0) | (doubt == Doubt.UNSEEN)
    is_open = np.isfinite(value) & np.isfinite(stderr)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.where(is_flat, _RULE_OF_THREE / n * np.where(size > 0, size, 1), stderr)
        excess = error / (tolerance.atol + tolerance.rtol * size)
    varies = is_open & ~is_flat
    has_varied = varies.any() or not is_open.any()
    is_settled = has_varied and (witnesses[varies] >= _LEAST_WITNESSES).all()
    return _Verdict(excess[is_open].max(initial=0), bool(is_settled))


def _next_goal(done: int, verdict: _Verdict) -> int:
    """Goals have four significant bits, so that the rounding of a sum seldom changes one."""
    least = _LEAST_GROWTH if verdict.is_settled else _MOST_GROWTH / 2
    goal = math.ceil(done * np.clip(_MARGIN * verdict.excess**2, least, _MOST_GROWTH))
    return goal + -goal % (1 << goal.bit_length() - 4)


def _next_power(done: int, verdict: _Verdict) -> int:
    """Sobol points must double. Their error is taken to fall as 1 / n, so as not to overshoot."""
    least = 2 if verdict.is_settled else _MOST_GROWTH / 2
    return done << int(np.log2(np.clip(verdict.excess, least, _MOST_GROWTH)))


def _stride(options: Options, progress: bool) -> int:
    """Return the most runs in one call. They fill a group, and a chunk of each scramble."""
    count = options.scrambles or 1
    share = power_of_two(options.n // count // UPDATES)
    longest = _LONGEST_CALL >> (count - 1).bit_length()
    return count * (min(max(share, _SHORTEST_CALL), longest) if progress else longest)


def _first_goal(options: Options) -> int:
    return min(options.n, _FIRST_POINTS * options.scrambles or _FIRST_STAGE)


def options_of_stages(options: Options, progress: bool) -> Options:
    """Return the options of a call, with the sizes that the program of a stage is compiled for."""
    first = _first_goal(options)
    planned = min(options.n, _MOST_PLANNED) if options.scrambles else first
    return options._replace(n=planned, in_call=min(first, _stride(options, progress)))


def in_stages(
    stage: Callable[[int, int], Totals],
    options: Options,
    tolerance: Tolerance | None,
    progress: bool,
) -> Estimate:
    """Estimate from n runs, or from as many as the tolerance needs.

    stage(first, count) gives the totals of so many runs, less any that do not fill a group.
    """
    n, scrambles = options.n, options.scrambles
    option = "progress=True" if tolerance is None else "A tolerance"
    goal = _first_goal(options) if tolerance else n
    totals, done, group, expected = None, 0, 1, n
    stride = _stride(options, progress)
    with progress_bar(n, "run", progress) as show:
        while True:
            while done + group <= goal:
                part = finished(stage(done, count := min(stride, goal - done)), option)
                totals, group = _plus(totals, part) if totals else part, part.group
                done += count - count % group
                show(done, max(expected, done))
            assert totals
            found, witnesses = _summary(totals, min(done, ENOUGH_TERMS * group))
            verdict = _judged(found, witnesses, done, tolerance) if tolerance else _Verdict(0, True)
            if goal == n or (verdict.is_settled and verdict.excess <= 1):
                break
            goal = min((_next_power if scrambles else _next_goal)(done, verdict), n)
            expected = int(min(max(goal, done * _MARGIN * verdict.excess**2), n))
        show(done, done)
    if verdict.excess > 1:
        _warn_of_shortage(done, verdict.excess)
    return totals.counted(found, done)


def _warn_of_shortage(n: int, excess: float) -> None:
    remedy = (
        f"It needs about {n * excess**2:.1e}. Raise n, or go on with start= and montecarlo.pool"
    )
    if math.isinf(excess):
        remedy = "A result was 0, of which no rtol can be reached. Pass an atol, or raise n"
    message = f"The estimate did not reach its tolerance in n = {n:,} runs. {remedy}."
    warnings.warn(message, ErrorBarWarning, stacklevel=5)
