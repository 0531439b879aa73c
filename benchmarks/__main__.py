"""Time jaxsim beside its peers, on whichever device JAX has."""

import argparse
import fnmatch
import os
from pathlib import Path


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "--suite",
        default="headline",
        choices=[
            "programs",
            "models",
            "headline",
            "extras",
            "setup",
            "catalogue",
            "small",
            "sweep",
            "loops",
            "heads",
            "estimates",
            "errors",
        ],
    )
    add("--jobs", nargs="+", default=["*"], help="names or patterns, such as 'poisson*'")
    add("--peers", nargs="+", default=["*"], help="names or patterns; jaxsim always runs")
    add("--sizes", nargs="+", type=int, metavar="LOG2", help="draws in a call, as powers of two")
    add("--counts", nargs="+", type=int, default=[], help="draws in a call, as they are")
    add("--dtype", default="float32", choices=["float32", "float64", "bfloat16"])
    add("--every", type=int, default=1, help="run only one in so many of the cases")
    add("--cores", type=int, help="use only this many CPU cores (Linux)")
    add("--rounds", type=int, default=15, help="timed calls of each contender")
    add("--budget", type=float, default=3.0, help="seconds after which one is called no more")
    add("--compiles", type=int, default=1, help="report the fastest of this many compilations")
    add("--out", type=Path, default=Path("out"), help="the folder for JSON, Markdown and plot")
    add("--list", action="store_true", help="list the suite's jobs and stop")
    return parser, parser.parse_args(arguments)


def matches(name, patterns):
    return any(fnmatch.fnmatch(name.lower(), pattern.lower()) for pattern in patterns)


def main(arguments=None):
    parser, options = parse(arguments)
    if options.cores:  # Before JAX starts its threads.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.cores])
    if options.suite == "models":  # As on most hosts with accelerators, there is a second device.
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
    import jax

    from . import report, timing
    from .suites import SUITES

    suite = SUITES[options.suite]
    jobs = [job for job in suite if matches(job.name, options.jobs)]
    if options.list:
        print("\n".join(job.name for job in jobs))
        return
    if not jobs:
        parser.error(f"no job matches {options.jobs}; see --list")
    counts = [1 << size for size in options.sizes or []] + options.counts
    cases = [(job, size) for job in jobs for size in counts or job.sizes or [1 << job.log_size]]
    rows = []
    with jax.enable_x64(options.dtype == "float64"):
        for job, size in timing.with_progress(cases[:: options.every]):
            contenders = {
                name: build
                for name, build in job.contenders.items()
                if name == "jaxsim" or matches(name, options.peers)
            }
            if row := timing.race(job, contenders, size, options):
                rows.append(row)
                report.save(rows, options)  # So that an interrupted run loses nothing.
    report.write(rows, options)


if __name__ == "__main__":
    main()
