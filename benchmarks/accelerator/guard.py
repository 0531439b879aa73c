"""Compile a grid of functions and sizes for an H100, and fail on a loss that is not listed.

Needs jax[cuda13] and JAX_PLATFORMS=cpu: see `make gpu-compile`. A job loses if its kernels and
waits cost more than those of plain JAX. The guard also fails if a job outgrows its ceiling in
`losses.py` or the bound on memory, if a small draw waits at all, if a table draw stores anything,
or if a large rejection draw, run here under an accelerator's plans, waits too often.
"""

import argparse
import functools
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax
import numpy as np
from jax import lax

from jaxsim import random
from jaxsim._engine.plan import ACCELERATOR_BYTES
from tests.gpu_model import as_accelerator

from .. import catalogue, headline, programs
from ..__main__ import matches
from ..peers import in_jax
from ..report import table
from ..timing import Job, Program
from . import h100, jobs
from .losses import CEILINGS, LOSSES, USUAL_CEILING

COMPARED = ("jaxsim", "jax.random")
#: The compiler needs some temporaries of its own, beyond those that the plans can see.
MOST_MEGABYTES = 2 * ACCELERATOR_BYTES / 1e6
MOST_TESTS = 6
#: These must store nothing.
ONE_PASS = ["alias table*", "poisson table*", "density by table*"]
#: Plain JAX needs large temporaries for these, and jaxsim must need no more.
HEAVY_IN_JAX = [f"{x}*, 2^2[0-9]" for x in ("gamma", "beta", "poisson", "binomial", "guide table")]
HEAVY_IN_JAX += ["gradient of gamma*", "chain, one path*"]
#: The jobs that the manual shows.
SHOWN = ["normal, 2^22", "gamma, own*", "gamma, 2*", "poisson, 2*", "alias table of 1,000, *"]
SHOWN += ["tokens, 2^21", "tokens, top_k and top_p, 2^21", "actions, 2^16", "mean of *"]
SHOWN += ["gradient of paths*", "integrate, 2*", "brownian*", "replicate*", "systematic*"]
#: The parameters of the rejection samplers. The last ones are those at which they retry the most.
RETRIED = {
    "gamma": ([2.5], [1.0]),
    "beta": ([2.5, 3.5], [1.0, 1.0]),
    "t": ([5.0], [2.0]),
    "poisson": ([30.0], [10.0]),
    "binomial": ([100, 0.3], [20, 0.5]),
    "truncated_normal": ([1.0, 3.0], [-0.45, 9.0]),
}


def for_both(label, build):
    return Job(label, dict(zip(COMPARED, map(build, (random, jax.random)), strict=True)))


def own_parameters(name):
    arrays = [lambda _, size, x=x: np.full(size, x) for x in RETRIED[name][0]]
    return for_both(f"{name}, own parameters", lambda module: in_jax(module, name, arrays))


def own_weights(module):
    def build(size, _dtype):
        return Program(module.multinomial, jax.random.key(0), 30.0, np.full((size, 3), 1 / 3, "f"))

    return build


def deriving(label, derive):
    def build(module, size, _dtype):
        return Program(functools.partial(derive, module), jax.random.split(jax.random.key(0), size))

    return for_both(label, lambda module: functools.partial(build, module))


def patched(job):
    pair = job.contenders["jaxsim, patched"], job.contenders["jax.random"]
    return Job(f"patched: {job.name}", dict(zip(COMPARED, pair, strict=True)))


def grid(share=None):
    """Return every job with each of its sizes, by a label.

    With share = (i, n), all but the i-th of n shares of the less common jobs are left out.
    """
    keys = [
        deriving("split, one key", lambda r, keys: r.split(keys[0])),
        deriving("split, many keys", lambda r, keys: jax.vmap(r.split)(keys)),
        deriving("fold_in, many keys", lambda r, keys: jax.vmap(r.fold_in, (0, None))(keys, 3)),
    ]
    named = {job.name for job in headline.JOBS}
    common = [
        (keys, [12]),
        ([patched(job) for job in programs.JOBS if "jaxsim, patched" in job.contenders], [0]),
        ([*map(own_parameters, RETRIED)], [0, 12]),
        ([for_both("multinomial, own weights", own_weights)], [3]),
        *(([job], [job.log_size]) for job in headline.JOBS),
        (jobs.TOKENS, [21]),
        ([job for job in jobs.ESTIMATES if not job.name.startswith("jax.grad")], [26]),
    ]
    others = [
        ([*map(own_parameters, RETRIED)], [18]),
        ([job for job in jobs.SAMPLERS if job.name in ("gamma", "poisson")], [26]),
        ([job for job in catalogue.JOBS if job.name not in named], [20]),
        (jobs.TOKENS, [16, 26]),
        ([job for job in jobs.ESTIMATES if job.name.startswith("jax.grad")], [26]),
        (jobs.OTHERS, [24]),
    ]
    first, rest = (
        [(job, size) for group, sizes in groups for job in group for size in sizes]
        for groups in (common, others)
    )
    rest = rest[share[0] % share[1] :: share[1]] if share else rest
    return {f"{job.name}, 2^{size}": (job, size) for job, size in first + rest}


def compare(label):
    """Return the counts of jaxsim, and those of plain JAX if it has the job."""
    (job, size), found = grid()[label], []
    for name in filter(job.contenders.__contains__, COMPARED):
        try:
            found.append(h100.counts(job.contenders[name](1 << size, "float32")))
        except NotImplementedError:
            if name == "jaxsim":
                raise
    return found


def loop_tests(name):
    """Run a large draw here, and count how often it tests the condition of a loop."""
    tests, loop = [], lax.while_loop

    def counting(condition, body, start):
        def test(state):
            jax.debug.callback(lambda: tests.append(True))
            return condition(state)

        return loop(test, body, start)

    draw = functools.partial(getattr(random, name), shape=(1 << 22,))
    with as_accelerator(), mock.patch.object(lax, "while_loop", counting):
        jax.block_until_ready(jax.jit(draw)(jax.random.key(0), *RETRIED[name][1]))
    jax.effects_barrier()
    return len(tests)


def faults(label, ours, theirs=None):
    """Yield what is wrong with a job's counts."""
    listed = [loss for loss in LOSSES if matches(label, loss.jobs)]
    if theirs and ours.cost > theirs.cost:
        if not listed:
            yield f"it costs {ours.cost} where plain JAX costs {theirs.cost}, which is not listed"
        elif ours.cost > (most := listed[0].ratio * theirs.cost + listed[0].extra):
            yield f"it costs {ours.cost}, and its listed loss allows {most:.0f}"
    ceiling = next((n for name, n in CEILINGS.items() if matches(label, [name])), USUAL_CEILING)
    if not theirs and ours.cost > ceiling:
        yield f"it costs {ours.cost}, and its ceiling is {ceiling}"
    if ours.megabytes > MOST_MEGABYTES:
        yield f"it takes {ours.megabytes} MB"
    if ours.waits and matches(label, ["*, own parameters, 2^0", "*, own parameters, 2^12"]):
        yield "a small draw waits for the host"
    if ours.megabytes and matches(label, ONE_PASS):
        yield "a table draw stores something"
    if theirs and matches(label, HEAVY_IN_JAX) and ours.megabytes > theirs.megabytes:
        yield "it takes more memory than plain JAX"


def report(found, tests):
    """Return the table of counts and that of losses, in Markdown."""

    def counted(labels):
        columns = (
            [" / ".join(map("{:,}".format, x)) for x in zip(*found[y], strict=True)] for y in labels
        )
        rows = ([label, *row] for label, row in zip(labels, columns, strict=True))
        return table(["job, values", "launches", "waits", "temporary MB"], rows)

    losses = ([loss.what, loss.why, loss.instead] for loss in LOSSES)
    most = ", ".join(f"{name} {count}" for name, count in tests.items())
    return "\n\n".join(
        [
            f"jaxsim / plain JAX, compiled by JAX {jax.__version__} for an H100, and not run:",
            counted([label for label in found if matches(label, SHOWN)]),
            f"At their worst parameters, 2^22 draws test the condition of a loop so often: {most}.",
            table(["what takes more kernels or waits", "why", "the call that avoids it"], losses),
            "## The other jobs",
            counted([label for label in found if not matches(label, SHOWN)]),
        ]
    )


def main():
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=["*"], help="names or patterns")
    parser.add_argument("--share", metavar="I/N", help="only so much of the less common jobs")
    options, found = parser.parse_args(), {}
    patterns, share = options.jobs, options.share and [*map(int, options.share.split("/"))]
    labels = [label for label in grid(share) if matches(label, patterns)]
    retried = [name for name in RETRIED if matches(name, patterns)]
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "2"  # Without a device, XLA warns of each large sort.
    workers = min(os.cpu_count() or 1, 4)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for label, counts in zip(labels, pool.map(compare, labels), strict=True):
            found[label] = counts
            print(f"[{len(found)}/{len(labels)}] {label}", *map(tuple, counts), file=sys.stderr)
        tests = dict(zip(retried, pool.map(loop_tests, retried), strict=True))
    print(report(found, tests))
    wrong = [f"{label}: {x}" for label, counts in found.items() for x in faults(label, *counts)]
    wrong += [f"{name}: {n} tests of a loop" for name, n in tests.items() if n > MOST_TESTS]
    sys.exit("\n".join(wrong) or None)


if __name__ == "__main__":
    main()
