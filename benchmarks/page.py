"""Measure the suites that the docs quote, and write their tables between the marks there."""

import argparse
import json
import re
import subprocess
import sys
from pathlib import Path

from .report import figure, speedup

ROOT = Path(__file__).parents[1]
RUNS = {
    "models": ["--suite", "models"],
    "large": ["--peers", "jax.random", "numpy", "mkl", "scipy", "quantecon"],
    "float64": [
        *("--suite", "catalogue", "--dtype", "float64", "--peers", "numpy", "--jobs"),
        *("uniform", "normal", "exponential", "gamma", "beta", "poisson", "binomial", "randint"),
    ],
    "extras": ["--suite", "extras"],
    "setup": ["--suite", "setup"],
}
HEADLINES = [
    *("policy, 4,096 x 18", "tokens, 32 x 50,257", "dropout, 128 x 4,096"),
    *("normal", "gamma", "poisson", "alias table of 1,000", "chain, 4,096 paths"),
]


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(cells) + " |" for cells in lines)


def duration(row):
    ns = row["results"]["jaxsim"]["ns_per_draw"]
    unit, size = next((pair for pair in [("ms", 1e6), ("us", 1e3)] if ns >= pair[1]), ("ns", 1))
    return f"{figure(ns / size)} {unit}" + " a value" * (row["size"] > 1)


def peers(row):
    return [name for name in row["results"] if not name.startswith("jaxsim") and speedup(row, name)]


def ratio(row, peer):
    times, aim = speedup(row, peer), row["targets"].get(peer, 0)
    return f"**{times:.2f}x, aim {aim}x**" if times < aim else f"{figure(times)}x"


def named(row, names):
    return "; ".join(f"{ratio(row, peer)} {peer}" for peer in names)


def listing(rows):
    cells = ([row["job"], duration(row), named(row, peers(row))] for row in rows if peers(row))
    return table(["job", "jaxsim", "against"], cells)


def by_peer(rows):
    def cells(row):
        own = [ratio(row, peer) if peer in peers(row) else "" for peer in ("jax.random", "MKL")]
        return [
            row["job"],
            duration(row),
            *own,
            named(row, sorted({*peers(row)} - {"jax.random", "MKL"})),
        ]

    return table(["job", "jaxsim", "`jax.random`", "MKL", "other"], map(cells, filter(peers, rows)))


def headline(row):
    others = (
        f"{figure(speedup(row, peer))}, {peer}" for peer in peers(row) if peer != "jax.random"
    )
    return [row["job"], figure(speedup(row, "jax.random")), "; ".join(others)]


def sections(records, gpu):
    rows, about = {name: record["rows"] for name, record in records.items()}, records["large"]
    for row in rows["float64"]:
        row["job"] += ", float64"
    everything = [row for run in rows.values() for row in run]
    machine = f"{about['threads']} cores ({about['processor']})"
    versions = ", ".join(f"{name} {version}" for name, version in about["versions"].items())
    headlines = (headline(row) for row in everything if row["job"] in HEADLINES)
    losses = (
        f"{row['job']} ({speedup(row, peer):.2f}x {peer})"
        for row in everything
        for peer in peers(row)
        if speedup(row, peer) < 1
    )
    return {
        "machine": f"The machine has {machine}, and runs {versions}, with no XLA flags.",
        "headline": f"In float32 on {machine}, jaxsim is this many times as fast:\n\n"
        + table(["job", "as `jax.random`", "as a host library"], headlines),
        "models": listing(rows["models"]),
        "large": by_peer(rows["large"]),
        "float64": listing(rows["float64"]),
        "extras": listing(rows["extras"] + rows["setup"]),
        "losses": "; ".join(losses) + ".",
        "gpu": re.search(r"^jaxsim /.*\n\n(\|.*\n)+", gpu, re.M)[0].strip(),
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.page", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="holds gpu.md, and the runs")
    parser.add_argument("--reuse", action="store_true", help="keep the runs that are there")
    options, records = parser.parse_args(), {}
    for name, arguments in RUNS.items():
        folder = options.out / name
        if not (options.reuse and any(folder.glob("*.json"))):
            command = [sys.executable, "-m", "benchmarks", "--budget", "1", "--out", folder]
            subprocess.run([*command, *arguments], check=True)
        records[name] = json.loads(next(folder.glob("*.json")).read_text())
    texts = sections(records, (options.out / "gpu.md").read_text())
    for page in (ROOT / "README.md", ROOT / "docs/benchmarks.md"):
        mark = re.compile(r"(<!-- figures: (\w+) -->\n).*?(<!-- end -->)", re.S)
        page.write_text(mark.sub(lambda m: f"{m[1]}\n{texts[m[2]]}\n\n{m[3]}", page.read_text()))


if __name__ == "__main__":
    main()
