"""Timing one job's contenders in turn, with their calls queued."""

import statistics

import jax.numpy as jnp

from ..timing import Program, Queued, measurements

ROUNDS = 5
#: A contender is called no more once it has taken so many seconds.
BUDGET = 0.5
#: A call shows the device's time only if it is this many times as long as dispatching it takes.
_DISPATCHES = 2


def _compiled(program):
    call, facts = program.compile()
    return Queued(call), facts


def dispatch_seconds():
    """Return the time of a queued call that does next to nothing."""
    case, _ = _compiled(Program(jnp.negative, 1.0))
    turns = measurements(case.call, case.wait)
    return min(next(turns)[0] for _ in range(ROUNDS))


def race(job, size, dispatch):
    """Return each contender's median seconds a call, or why it has none."""
    results, turns, seconds = {}, {}, {}
    for name, build in job.contenders.items():
        try:
            case, facts = build(size, "float32"), {}
            if isinstance(case, Program):
                case, facts = _compiled(case)
            calls = measurements(case.call, case.wait)
            next(calls)  # The first call loads the kernels.
            results[name], turns[name], seconds[name] = facts, calls, [next(calls)[0]]
        except ImportError:
            results[name] = {"skipped": "not installed"}
        except NotImplementedError:
            results[name] = {"skipped": "not offered"}
        except Exception as error:  # A peer that runs out of memory must not end the run.
            results[name] = {"failed": f"{type(error).__name__}: {str(error)[:200]}"}
    for _ in range(ROUNDS - 1):
        for name, calls in turns.items():
            if sum(seconds[name]) < BUDGET:
                seconds[name].append(next(calls)[0])
    for name, each in seconds.items():
        median = statistics.median(each)
        results[name] |= {"seconds": median, "is_dispatch": median < _DISPATCHES * dispatch}
    return results
