"""Timing contenders in turn, so that a noisy machine slows them all alike."""

import contextlib
import dataclasses
import statistics
import sys
import time
from collections.abc import Callable

import jax

try:
    import resource
except ImportError:  # On Windows.
    resource = None

#: A call that takes fewer seconds than this is repeated in each turn.
SHORTEST_TURN = 0.005
#: A queue of calls is longer, since it pays once for starting and once for waiting.
SHORTEST_QUEUE = 0.02


@dataclasses.dataclass(frozen=True)
class Job:
    name: str
    #: For each contender, build(size, dtype): a `Program` or a function of no arguments.
    contenders: dict[str, Callable]
    #: For each peer, how many times faster jaxsim aims to be in float32, at the default size.
    targets: dict[str, float] = dataclasses.field(default_factory=dict)
    log_size: int = 22
    #: Whether the aims hold at every size and in every type.
    always_aimed: bool = False
    #: The sizes to run by default, if they are several.
    sizes: tuple[int, ...] = ()


class Program:
    """A JAX function and its run-time arguments, so that no parameter is folded in."""

    def __init__(self, function, *arguments, context=contextlib.nullcontext):
        self.function, self.arguments = function, jax.device_put(arguments)
        #: What must be in force while it is compiled, such as `jaxsim.patch`.
        self.context = context

    def compile(self, repeats=0):
        """Time so many compilations from empty caches; with 0, one from the caches as they are."""
        seconds = []
        for _ in range(max(repeats, 1)):
            if repeats:
                jax.clear_caches()
            start = time.perf_counter()
            with self.context():
                compiled = jax.jit(self.function).lower(*self.arguments).compile()
            seconds.append(time.perf_counter() - start)
        facts = {
            "compile_seconds": min(seconds),
            "temporary_bytes": compiled.memory_analysis().temp_size_in_bytes,
        }
        return lambda: compiled(*self.arguments), facts


@dataclasses.dataclass(frozen=True)
class Queued:
    """A call that returns before its device has finished, and wait(result), which does not."""

    call: Callable
    wait: Callable = jax.block_until_ready


def page_faults():
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt if resource else 0


def measurements(call, wait=None):
    """Seconds, cores in use, and page faults. On a shared machine the last two explain outliers.

    A result lives until the next one arrives, as in `x = draw()` in a loop. Dropped at once, its
    memory may go back to the system, and each call then pays to map it again.

    Each call is awaited, unless wait(result) is given. The calls of a turn are then queued, so that
    the host dispatches one while the device runs another, and only the last is awaited.
    """
    calls = 1
    while True:
        faults, busy, start = page_faults(), time.process_time(), time.perf_counter()
        for _ in range(calls):
            result = call() if wait else jax.block_until_ready(call())
        if wait:
            wait(result)
        seconds = time.perf_counter() - start
        cores = (time.process_time() - busy) / seconds
        yield seconds / calls, cores, (page_faults() - faults) // calls
        calls = int((SHORTEST_QUEUE if wait else SHORTEST_TURN) * calls / seconds) + 1


def race(job, contenders, size, options):
    results, calls, runs = {}, {}, {}
    for name, build in contenders.items():
        try:
            case = build(size, options.dtype)
            is_program = isinstance(case, Program)
            call, results[name] = case.compile(options.compiles) if is_program else (case, {})
        except (ImportError, NotImplementedError) as error:
            if name == "jaxsim":
                print(f"Skipped {job.name}: it cannot run here.", file=sys.stderr)
                return None
            missing = isinstance(error, ImportError)
            results[name] = {"skipped": "not installed" if missing else "not offered"}
            continue
        # The first call warms up. If it is slow, and nothing compiles in it, it also counts.
        calls[name] = measurements(call)
        first = next(calls[name])
        runs[name] = [first] if first[0] > options.budget and is_program else []
    for _ in range(options.rounds):
        for name, call in calls.items():
            if sum(seconds for seconds, *_ in runs[name]) < options.budget or not runs[name]:
                runs[name].append(next(call))
    for name, measured in runs.items():
        seconds, cores, faults = zip(*measured, strict=True)
        results[name] |= {
            "ns_per_draw": statistics.median(seconds) / size * 1e9,
            "best_ns_per_draw": min(seconds) / size * 1e9,
            "cores": statistics.median(cores),
            "page_faults": statistics.median_low(faults),
            "runs": len(seconds),
        }
    aimed = options.dtype == "float32" and size == 1 << job.log_size and not options.cores
    return {
        "job": job.name,
        "size": size,
        "targets": job.targets if aimed or job.always_aimed else {},
        "results": results,
    }


def with_progress(cases):
    for done, (job, size) in enumerate(cases):
        print(f"[{done + 1}/{len(cases)}] {job.name}, {size:,} draws", file=sys.stderr, flush=True)
        yield job, size
