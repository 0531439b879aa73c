"""Results as JSON, a Markdown table and a plot."""

import functools
import importlib.metadata
import json
import math
import os
import platform
import re
import statistics
import sys
from pathlib import Path

import jax

import jaxsim

PACKAGES = [
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "quantecon",
    "mkl",
    "numba",
    "blackjax",
    "distrax",
    "tfp-nightly",
    "torch",
    "cupy-cuda12x",
    "cupy-cuda13x",
]
SETTINGS = ["XLA_FLAGS", "GLIBC_TUNABLES"]


def processor():
    info = Path("/proc/cpuinfo")
    name = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return name[1] if name else platform.processor() or platform.machine()


@functools.cache
def machine():
    versions = {"python": platform.python_version(), "jaxsim": jaxsim.__version__}
    installed = {
        d.name.lower().replace("-", "_"): d.version for d in importlib.metadata.distributions()
    }
    versions |= {
        name: installed[key] for name in PACKAGES if (key := name.replace("-", "_")) in installed
    }
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "device": jax.devices()[0].device_kind,
        "processor": processor(),
        "settings": {name: os.environ[name] for name in SETTINGS if name in os.environ},
        "threads": threads,
        "versions": versions,
    }


def figure(x):
    return f"{x:,.0f}" if x >= 100 else f"{x:.3g}" if x >= 10 else f"{x:.2g}"


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(cells) + " |" for cells in lines)


def speedup(row, peer):
    theirs = row["results"].get(peer, {}).get("ns_per_draw")
    return theirs and theirs / row["results"]["jaxsim"]["ns_per_draw"]


def cell(row, peer):
    if not (ratio := speedup(row, peer)):
        return ""
    target, theirs = row["targets"].get(peer, 0), figure(row["results"][peer]["ns_per_draw"])
    if ratio < target:
        return f"{theirs} ({ratio:.3g}x, below the target of {target}x)"
    return f"{theirs} ({figure(ratio)}x)"


def markdown(rows):
    names = dict.fromkeys(name for row in rows for name in row["results"] if name != "jaxsim")
    peers = [name for name in names if any(speedup(row, name) for row in rows)]
    table = [["job", "draws", "jaxsim", *peers, "cores", "faults", "bytes", "compile s"]]
    table.append(["---"] + ["--:"] * (len(table[0]) - 1))
    for row in rows:
        ours = row["results"]["jaxsim"]
        compiled = (
            row["results"].get(name, {}).get("compile_seconds") for name in ("jaxsim", "jax.random")
        )
        table.append(
            [
                row["job"],
                f"{row['size']:,}",
                figure(ours["ns_per_draw"]),
                *(cell(row, peer) for peer in peers),
                f"{ours['cores']:.1f}",
                f"{ours['page_faults']:,}",
                f"{ours['temporary_bytes'] / row['size']:.1f}" if "temporary_bytes" in ours else "",
                " / ".join(f"{seconds:.2f}" for seconds in compiled if seconds),
            ]
        )
    lines = ["| " + " | ".join(cells) + " |" for cells in table] + [""]
    for peer in names:
        if ratios := [ratio for row in rows if (ratio := speedup(row, peer))]:
            lines.append(
                f"- {peer}: {figure(statistics.geometric_mean(ratios))}x in the geometric mean."
            )
        else:
            reason = next(row["results"][peer]["skipped"] for row in rows if peer in row["results"])
            lines.append(f"- {peer}: skipped, {reason}.")
    return "\n".join(lines) + "\n"


def plot(rows, path):
    from matplotlib.figure import Figure

    jobs = list(dict.fromkeys(row["job"] for row in rows))
    names = list(dict.fromkeys(name for row in rows for name in row["results"]))
    across = min(len(jobs), 4)
    down = math.ceil(len(jobs) / across)
    page = Figure((3.2 * across + 1.4, 2.9 * down), layout="constrained")
    lines = {}
    for place, job in enumerate(jobs, 1):
        ax = page.add_subplot(down, across, place)
        for colour, name in enumerate(names):
            points = [
                (row["size"], 1e3 / ns)
                for row in rows
                if row["job"] == job and (ns := row["results"].get(name, {}).get("ns_per_draw"))
            ]
            if points:
                style = {
                    "color": f"C{colour}",
                    "linewidth": 2.5 if name == "jaxsim" else 1.2,
                    "ms": 4,
                }
                (lines[name],) = ax.loglog(*zip(*points, strict=True), "o-", **style)
        ax.set(title=job, xlabel="draws in a call")
    page.supylabel("million draws a second")
    page.legend(lines.values(), lines, loc="outside right center")
    page.savefig(path, dpi=90)


def save(rows, options):
    """Write the JSON and the table, and return their path without its suffix."""
    options.out.mkdir(parents=True, exist_ok=True)
    stem, record = options.out / options.suite, {**machine(), "dtype": options.dtype, "rows": rows}
    stem.with_suffix(".json").write_text(json.dumps(record, indent=1) + "\n")
    stem.with_suffix(".md").write_text(markdown(rows))
    return stem


def write(rows, options):
    stem, about = save(rows, options), machine()
    print(
        f"Median ns a {options.dtype} draw on {about['device']} ({about['threads']} threads), "
        "and how many times faster jaxsim is, with any target that it misses.\n"
        "Then jaxsim's cores in use, page faults a call and temporary bytes a draw; compile "
        "seconds are jaxsim's / jax.random's.\n"
    )
    print(markdown(rows))
    try:
        plot(rows, stem.with_suffix(".png"))
    except ImportError:
        print("No plot: matplotlib is not installed.", file=sys.stderr)
    print(f"Wrote {stem}.*")
