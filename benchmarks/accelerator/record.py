"""The results so far, as JSON, a Markdown table and a picture."""

import collections
import json

from ..report import figure, table

PEERS = ("jax.random", "jax Philox", "PyTorch", "CuPy")


def speedup(row, peer):
    """Return how many times as fast jaxsim is, if both times are the device's."""
    pair = [row["results"].get(name, {}) for name in (peer, "jaxsim")]
    if all("seconds" in x and not x["is_dispatch"] for x in pair):
        return pair[0]["seconds"] / pair[1]["seconds"]


def label(row):
    return f"{row['job']}, {row['size']:,}"


def _cell(row, name):
    result = row["results"].get(name, {})
    if "seconds" not in result:
        return "failed" if "failed" in result else ""
    if result["is_dispatch"]:
        return "dispatch"
    ratio = name != "jaxsim" and speedup(row, name)
    return figure(result["seconds"] * 1e6) + (f" ({figure(ratio)}x)" if ratio else "")


def problems(record):
    """Return what should fail the run: a golden value that differs, or a job of ours that broke."""
    wrong = [f"{name}: {x}" for name, x in record["golden"].items() if x.startswith("DIFFERS")]
    ours = {label(row): row["results"]["jaxsim"].get("failed") for row in record["rows"]}
    return wrong + [f"{name}: {error}" for name, error in ours.items() if error]


def markdown(record):
    rows, names = record["rows"], ("jaxsim", *PEERS)
    tally = collections.Counter(x.partition(":")[0] for x in record["golden"].values())
    notes = [f"Golden values: {', '.join(f'{n} {x}' for x, n in tally.items()) or 'none'}."]
    notes += problems(record)
    notes += sorted({x for x in record["golden"].values() if x.startswith("skipped")})
    for peer in PEERS:
        found = [row["results"][peer] for row in rows if peer in row["results"]]
        if found and not any("seconds" in x for x in found):
            notes.append(f"{peer}: {found[0].get('skipped') or found[0]['failed']}.")
    if record["not_reached"]:
        notes.append(f"Not reached in the time: {'; '.join(record['not_reached'])}.")
    head = (
        f"Median microseconds a call on {record['device']}, with JAX {record['versions']['jax']}, "
        'and how many times as fast jaxsim is. "dispatch" stands for a call too short to time.'
    )
    cells = ([label(row), *(_cell(row, name) for name in names)] for row in rows)
    return (
        "\n\n".join([head, table(["job, size", *names], cells), "- " + "\n- ".join(notes)]) + "\n"
    )


def picture(record, path):
    from matplotlib.figure import Figure

    rows = record["rows"]
    page = Figure((9, 1.6 + 0.24 * len(rows)), layout="constrained")
    ax = page.add_subplot(xscale="log", title=record["device"])
    for peer, marker in zip(PEERS, "os^D", strict=True):
        if points := [(x, y) for y, row in enumerate(rows) if (x := speedup(row, peer))]:
            ax.plot(*zip(*points, strict=True), marker, label=peer, alpha=0.8)
    ax.axvline(1, color="black", linewidth=1)
    ax.set_yticks(range(len(rows)), map(label, rows))
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="how many times as fast jaxsim is")
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        page.legend(loc="outside upper right", ncols=len(PEERS))
    page.savefig(path, dpi=90)


def save(record, folder, with_picture=False):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "accelerator.json").write_text(json.dumps(record, indent=1) + "\n")
    text = markdown(record)
    if with_picture and record["rows"]:
        try:
            picture(record, folder / "accelerator.png")
        except ImportError:
            text += "- No picture: matplotlib is not installed.\n"
    (folder / "accelerator.md").write_text(text)
    return text
