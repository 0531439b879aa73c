"""Measure the suites that the docs quote, and write their tables between the marks there."""

import argparse
import json
import re
import statistics
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from matplotlib.figure import Figure

from . import coverage, gradients
from .report import figure, speedup, table

ROOT = Path(__file__).parents[1]
LOOPS = ["--suite", "loops", "--peers", "jax.random", "--jobs"]
RUNS = {
    "programs": ["--suite", "programs"],
    "models": ["--suite", "models"],
    "large": ["--suite", "headline"],
    "float64": [
        *("--suite", "catalogue", "--dtype", "float64", "--peers", "numpy", "--jobs"),
        *("uniform", "normal", "exponential", "gamma", "beta", "poisson", "binomial", "randint"),
    ],
    "extras": ["--suite", "extras"],
    "setup": ["--suite", "setup"],
    "heads": ["--suite", "heads"],
    # The stride shares no factor with the grid's sides, so every sampler, loop and size comes up.
    "loops": [*LOOPS, "*fixed*", "*changing*", "--every", "17"],
    "tails": [*LOOPS, "truncated_tail*"],
    "matrices": [*LOOPS, "* x *", "--every", "5"],
    "estimates": ["--suite", "estimates"],
    "errors": ["--suite", "errors"],
}
#: The README quotes these, so each is measured in three processes. A process may get one core, or
#: fresh pages for each output, for the whole of a job.
REPEATED = ("programs", "large")
#: The jobs of the README, each under the name of its function.
HEADLINES = {
    "normal": "`random.normal`",
    "gamma": "`random.gamma`",
    "poisson": "`random.poisson`",
    "dropout, 128 x 4,096": "`random.bernoulli`, 128 x 4,096",
    "tokens, 32 x 50,257": "`random.categorical`, 32 x 50,257 logits",
    "alias table of 1,000": "`methods.alias_table(p).sample`, against `choice`",
}
PEERS_IN_ERROR = ("plain runs", "SciPy")
#: A peer counts as faster if jaxsim's ratio rounds to less than 1.
LOSS = 0.95


def duration(row):
    ns = row["results"]["jaxsim"]["ns_per_draw"]
    unit, size = next((pair for pair in [("ms", 1e6), ("us", 1e3)] if ns >= pair[1]), ("ns", 1))
    return f"{figure(ns / size)} {unit}" + " a value" * (row["size"] > 1)


def peers(row):
    return [name for name in row["results"] if not name.startswith("jaxsim") and speedup(row, name)]


def times(ratio):
    return f"{figure(ratio)}x" if ratio else ""


def by_peer(rows, columns=()):
    """A column for each of these peers, and one for all the others."""

    def cells(row):
        others = (f"{times(speedup(row, x))} {x}" for x in peers(row) if x not in columns)
        own = (times(speedup(row, peer)) for peer in columns)
        return [row["job"], duration(row), *own, "; ".join(others)]

    head = ["job", "jaxsim", *columns, "others" if columns else "against"]
    return table(head, map(cells, filter(peers, rows)))


def over_jax(row, name, measure="ns_per_draw"):
    """How many times as fast as jax.random a contender is, or None if it did not run."""
    own = row["results"].get(name, {}).get(measure)
    return own and row["results"]["jax.random"][measure] / own


def is_library(row):
    return "jaxsim, patched" not in row["results"]


def program(row):
    ratios = [
        None if is_library(row) else over_jax(row, "jaxsim"),
        over_jax(row, "jaxsim" if is_library(row) else "jaxsim, patched"),
        *(over_jax(row, name) for name in ("jaxsim, same values", "jax Philox", "Numba")),
        over_jax(row, "jaxsim", "compile_seconds"),
    ]
    return [row["job"], *map(times, ratios)]


def conclusion(rows):
    def mean(name, rows):
        ratios = [over_jax(row, name) for row in rows]
        return f"{times(statistics.geometric_mean(ratios))}, and at worst {times(min(ratios))}"

    own, libraries = ([row for row in rows if is_library(row) == kind] for kind in (False, True))
    worst = min(own, key=lambda row: over_jax(row, "jaxsim"))
    return (
        f"Over {len(own)} whole programs, the geometric mean of the speed over `jax.random` is "
        f"""{mean("jaxsim", own)}, for "{worst["job"]}". For {len(libraries)} programs inside """
        f"other libraries, with `jaxsim.patch()`, it is {mean('jaxsim', libraries)}. For all "
        f"{len(rows)} with JAX's values kept, it is {mean('jaxsim, same values', rows)}."
    )


def chart(rows, path):
    rows = sorted(rows, key=lambda row: (not is_library(row), over_jax(row, "jaxsim")))
    page = Figure((7.5, 6.5), layout="constrained")
    ax = page.add_subplot(xscale="log", xlabel="speed over jax.random with its default keys")
    for name, label, shift, colour in [
        ("jaxsim", "jaxsim: the import, or patch() for a library", 0.2, "#2a6fbb"),
        ("jax Philox", "jax.random with Philox keys", -0.2, "#b8b8b8"),
    ]:
        shown = [(i + shift, x) for i, row in enumerate(rows) if (x := over_jax(row, name))]
        places, ratios = zip(*shown, strict=True)
        bars = ax.barh(places, [x - 1 for x in ratios], 0.4, left=1, color=colour, label=label)
        ax.bar_label(bars, map(figure, ratios), padding=2, fontsize=7)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(range(len(rows)), [row["job"] for row in rows])
    ax.xaxis.set_major_formatter("{x:g}x")
    ax.use_sticky_edges = False
    ax.margins(0.08, 0.01)
    ax.spines[["top", "right"]].set_visible(False)
    page.legend(loc="outside upper right", frameon=False, ncols=2, fontsize=9)
    page.savefig(path, dpi=100)


def sweep_chart(rows, path):
    """A row for each sampler, and a dot for each of its cases, coloured by its size."""
    speeds = defaultdict(list)
    for row in rows:
        speeds[row["job"].split()[0]].append((over_jax(row, "jaxsim"), row["size"]))
    names = sorted(speeds, key=lambda name: min(speeds[name]))
    ratios, places, sizes = zip(
        *((x, i, size) for i, name in enumerate(names) for x, size in speeds[name]), strict=True
    )
    page = Figure((7.5, 7.5), layout="constrained")
    ax = page.add_subplot(xscale="log", xlabel="speed over jax.random, in a loop")
    dots = ax.scatter(ratios, places, 24, sizes, norm="log")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(range(len(names)), names, fontsize=8)
    ax.xaxis.set_major_formatter("{x:g}x")
    ax.grid(axis="y", linewidth=0.3)
    page.colorbar(dots, label="draws in a step", shrink=0.5)
    page.savefig(path, dpi=100)


def heads(rows):
    def cells(row):
        seconds = [row["results"][name]["compile_seconds"] for name in ("Distrax", "jaxsim")]
        ratios = speedup(row, "Distrax"), seconds[0] / seconds[1]
        return [row["job"], duration(row), *map(times, ratios)]

    return table(["head", "jaxsim", "running", "compiling"], map(cells, rows))


def errors(rows):
    cells = ([x["job"], duration(x), *(times(speedup(x, y)) for y in PEERS_IN_ERROR)] for x in rows)
    return table(["model", "jaxsim", *PEERS_IN_ERROR], cells)


def loops(rows):
    ratios = [over_jax(row, "jaxsim") for row in rows]
    return (
        f"Over {len(rows)} cases, the geometric mean is {times(statistics.geometric_mean(ratios))}"
        f". {sum(x < LOSS for x in ratios)} of them lose, and the worst is {times(min(ratios))}."
    )


PAGES = ("benchmarks", "estimates", "gpu")


def sections(records, gpu):
    rows, about = {name: record["rows"] for name, record in records.items()}, records["large"]
    for row in rows["float64"]:
        row["job"] += ", float64"
    for row in rows["loops"] + rows["matrices"] + rows["estimates"]:
        row["job"] += f", {row['size']:,}"
    everything = {row["job"]: row for run in rows.values() for row in run}
    machine = f"{about['threads']} cores ({about['processor']})"
    versions = ", ".join(f"{name} {version}" for name, version in about["versions"].items())
    headlines = (
        [name, *(times(speedup(everything[job], peer)) for peer in ("jax.random", "NumPy", "MKL"))]
        for job, name in HEADLINES.items()
    )
    losses = sorted(
        (speedup(row, peer), job, peer)
        for job, row in everything.items()
        for peer in peers(row)
        if speedup(row, peer) < LOSS
    )
    ways = ["import", "`patch()`", "same values", "Philox keys", "Numba", "compiling"]
    return {
        "machine": f"The machine has {machine}, and runs {versions}, with no XLA flags.",
        "conclusion": conclusion(rows["programs"])
        + f" That is in float32, on {machine}, with JAX {about['versions']['jax']}.",
        "headline": table(["function", "`jax.random`", "NumPy", "MKL"], headlines),
        "programs": table(["program", *ways], map(program, rows["programs"])),
        "models": by_peer(rows["models"]),
        "large": by_peer(rows["large"], ["jax.random", "jax Philox", "NumPy", "MKL"]),
        "float64": by_peer(rows["float64"]),
        "extras": by_peer(rows["extras"] + rows["setup"]),
        "heads": heads(rows["heads"]),
        "loops": loops(rows["loops"]),
        "matrices": loops(rows["matrices"]),
        "estimates": by_peer(rows["estimates"], ["jaxsim, by vmap", "jax.random"]),
        "errors": errors(rows["errors"]),
        "losses": table(
            ["job", "the faster peer", "jaxsim's speed"],
            ([job, peer, times(ratio)] for ratio, job, peer in losses),
        ),
        "gpu": gpu[gpu.index("jaxsim /") : gpu.index("## The other jobs")].strip(),
    }


def measured(folder, arguments, reuse):
    if not (reuse and any(folder.glob("*.json"))):
        command = [sys.executable, "-m", "benchmarks", "--budget", "0.5", "--out", folder]
        subprocess.run([*command, *arguments], check=True)
    return json.loads(next(folder.glob("*.json")).read_text())


def median_record(records):
    """Keep for each contender in each job the measurement with the median time."""
    for rows in zip(*(record["rows"] for record in records), strict=True):
        for name in rows[0]["results"]:
            results = [row["results"][name] for row in rows]
            results.sort(key=lambda result: result.get("ns_per_draw", 0))
            rows[0]["results"][name] = results[len(results) // 2]
    return records[0]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.page", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="holds gpu.md, and the runs")
    parser.add_argument("--reuse", action="store_true", help="keep the runs that are there")
    options, records = parser.parse_args(), {}
    for name, arguments in RUNS.items():
        folders = [name, f"{name}-2", f"{name}-3"] if name in REPEATED else [name]
        each = [measured(options.out / folder, arguments, options.reuse) for folder in folders]
        records[name] = median_record(each)
    records["loops"]["rows"] += records.pop("tails")["rows"]
    chart(records["programs"]["rows"], ROOT / "docs/figures/programs.png")
    sweep_chart(records["loops"]["rows"], ROOT / "docs/figures/loops.png")
    texts = sections(records, (options.out / "gpu.md").read_text())
    for name, report in {"gradients": gradients.report, "coverage": coverage.report}.items():
        kept = options.out / f"{name}.md"
        if not (options.reuse and kept.exists()):
            kept.write_text(report())
        texts[name] = kept.read_text().strip()
    for page in (ROOT / "README.md", *(ROOT / f"docs/{name}.md" for name in PAGES)):
        mark = re.compile(r"(<!-- figures: (\w+) -->\n).*?(<!-- end -->)", re.S)
        page.write_text(mark.sub(lambda m: f"{m[1]}\n{texts[m[2]]}\n\n{m[3]}", page.read_text()))


if __name__ == "__main__":
    main()
