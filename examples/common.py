"""What the examples share: their options, a stopwatch, and saving a figure."""

import argparse
import statistics
import time
from pathlib import Path

import jax


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run at a small size")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for figures")
    return parser.parse_args()


def timed(function, *arguments):
    """The result of a function under jit, and the median seconds of a call once it is compiled."""
    compiled, times = jax.jit(function).lower(*arguments).compile(), []
    while len(times) < 7 and sum(times) < 2:
        start = time.perf_counter()
        result = jax.block_until_ready(compiled(*arguments))
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=110)
    print(f"Saved {folder / name}")
