"""Check the golden values on JAX's device, and time jaxsim there beside its peers.

It needs no network. The most telling jobs come first, the results are written as they arrive, and
whatever does not fit in the time is named. It exits with 1 if a golden value differs or a job of
jaxsim's fails.
"""

import argparse
import itertools
import os
import sys
import threading
import time
from pathlib import Path

from ..__main__ import matches

#: The share of the time after which no golden case starts, after which no job does, and at which
#: the run is ended whatever it is doing.
GOLDEN, JOBS, END = 0.35, 0.9, 0.98
#: These programs fill a device once they are mapped over many keys.
PROGRAMS = ["binomial epidemic", "particle filter", "policy rollouts", "Gillespie's algorithm"]
PROGRAMS += ["stochastic volatility", "Metropolis, 1,024 chains", "Asian option", "bootstrap"]
SHORT = ["normal", "poisson", "actions", "expectation", "bootstrap"]


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    add = parser.add_argument
    add("--minutes", type=float, default=8, help="the most that it may take")
    add("--short", action="store_true", help="a few golden values, and a small job of each kind")
    add("--no-golden", action="store_true", help="only time the jobs")
    add("--jobs", nargs="+", help="names or patterns, such as 'tokens*'")
    add("--sizes", nargs="+", type=int, metavar="LOG2", help="values in a call, as powers of two")
    add("--out", type=Path, default=Path("out"), help="the folder for JSON, Markdown and picture")
    return parser, parser.parse_args(arguments)


def mapped(job):
    """Return a whole program as a job whose size is the number of copies that run at once."""
    import jax

    from ..timing import Job, Program

    def copies(build):
        def mapped_build(size, dtype):
            program = build(size, dtype)
            return Program(jax.vmap(program.function), jax.random.split(*program.arguments, size))

        return mapped_build

    names = ("jaxsim", "jax.random", "jax Philox")
    return Job(job.name, {name: copies(job.contenders[name]) for name in names})


def cases(options):
    """Return each job with its size. The kinds take turns, so that a short run has some of each."""
    import jax

    from .. import programs
    from . import jobs

    is_cpu = jax.default_backend() == "cpu"
    memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    sizes = [20] if is_cpu else [26 if memory > 24 << 30 else 24, 21]
    first, *others = (1 << x for x in options.sizes or ([16] if options.short else sizes))
    whole = [mapped(job) for name in PROGRAMS for job in programs.JOBS if job.name == name]
    kinds = [[(job, first) for job in x] for x in (jobs.SAMPLERS, jobs.TOKENS, jobs.ESTIMATES)]
    kinds.append([(job, max(first >> 20, 1)) for job in whole])
    found = [case for turn in itertools.zip_longest(*kinds) for case in turn if case]
    found += [(job, n) for n in others for job in (*jobs.SAMPLERS, *jobs.TOKENS, *jobs.ESTIMATES)]
    patterns = options.jobs or (SHORT if options.short else ["*"])
    return [(job, size) for job, size in found if matches(job.name, patterns)]


def main(arguments=None):
    start, (parser, options) = time.monotonic(), parse(arguments)
    # PyTorch and CuPy share the device, so JAX may not claim most of its memory at the start.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    from ..report import machine
    from . import golden, race, record

    def at(share):
        return start + share * 60 * options.minutes

    def say(text):
        print(f"[{time.monotonic() - start:3.0f} s] {text}", file=sys.stderr, flush=True)

    if not (work := cases(options)):
        parser.error(f"no job matches {options.jobs}")
    waiting = [f"{job.name}, {size:,}" for job, size in work]
    found, writing = (
        {**machine(), "golden": {}, "rows": [], "not_reached": waiting},
        threading.Lock(),
    )

    def cut_off():
        """A compilation or a kernel cannot be interrupted, so end the process around it."""
        with writing:
            print(record.save(found, options.out), flush=True)
            say(f"Out of time. Wrote {options.out / 'accelerator'}.*")
            os._exit(bool(record.problems(found)))

    watchdog = threading.Timer(at(END) - time.monotonic(), cut_off)
    watchdog.daemon = True
    watchdog.start()
    try:
        say(f"Running on {found['device']}")
        checks = () if options.no_golden else golden.check(at(GOLDEN), 5 if options.short else None)
        for name, count, outcome in checks:
            with writing:
                found["golden"][name] = outcome
                record.save(found, options.out)
            if outcome != "not reached":
                say(f"{len(found['golden'])}/{count} {name}: {outcome}")
        found["dispatch_seconds"] = race.dispatch_seconds()
        for done, (job, size) in enumerate(work, 1):
            if time.monotonic() > at(JOBS):
                break
            say(f"{done}/{len(work)} {waiting[0]}")
            results = race.race(job, size, found["dispatch_seconds"])
            with writing:
                found["rows"].append({"job": job.name, "size": size, "results": results})
                del waiting[0]
                text = record.save(found, options.out, with_picture=True)
    finally:
        watchdog.cancel()
    print(text if found["rows"] else record.markdown(found))
    say(f"Wrote {options.out / 'accelerator'}.*")
    return int(bool(record.problems(found)))


if __name__ == "__main__":
    sys.exit(main())
