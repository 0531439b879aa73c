"""Measure where jax.random is wrong in float32, and write the figure and table of docs/exact.md."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from jaxsim import random

DOCS = Path(__file__).parents[1] / "docs"
MODULES = {"jax.random": jax.random, "jaxsim": random}
COLOURS = {"jax.random": "#d9822b", "jaxsim": "#2a6fbb"}
BLOCK = (1 << 22,)
#: A title, the draws, their distribution, and the edges of the bins.
HISTOGRAMS = [
    (
        "poisson(1e8)",
        lambda r, key: r.poisson(key, 1e8, BLOCK),
        stats.poisson(1e8),
        1e8 + 2048 * np.arange(-24, 25) - 0.5,
    ),
    (
        "truncated_normal(5, inf)",
        lambda r, key: r.truncated_normal(key, 5.0, np.inf, BLOCK),
        stats.truncnorm(5, np.inf),
        np.linspace(5, 6, 41),
    ),
    (
        "randint(0, 3 * 2**29)",
        lambda r, key: r.randint(key, BLOCK, 0, 3 * 2**29),
        stats.randint(0, 3 * 2**29),
        np.linspace(0, 3 * 2**29, 37) - 0.5,
    ),
]
#: What is counted, its draws, and its probability.
RARE_EVENTS = [
    ("`bernoulli(1e-9)` is true", lambda r, key: r.bernoulli(key, 1e-9, BLOCK), 1e-9),
    (
        "`normal` is beyond 5.5",
        lambda r, key: abs(r.normal(key, BLOCK)) > 5.5,
        2 * stats.norm.sf(5.5),
    ),
    ("`exponential` is above 16", lambda r, key: r.exponential(key, BLOCK) > 16, np.exp(-16)),
    ("`gumbel` is above 16", lambda r, key: r.gumbel(key, BLOCK) > 16, stats.gumbel_r.sf(16)),
    ("`uniform` is exactly 0", lambda r, key: r.uniform(key, BLOCK) == 0, 0),
]
BLOCKS = 256


def count(event, module):
    keys = jax.random.split(jax.random.key(0), BLOCKS)
    return int(jnp.sum(jax.lax.map(lambda key: event(module, key).sum(), keys)))


def draw_histograms(path):
    page = Figure((10, 3.1), layout="constrained")
    for ax, (title, draw, law, edges) in zip(page.subplots(1, 3), HISTOGRAMS, strict=True):
        middles = (edges[1:] + edges[:-1]) / 2
        for name, module in MODULES.items():
            draws = np.asarray(draw(module, jax.random.key(0)), float)
            shares = np.histogram(draws, edges)[0] / draws.size
            ax.stairs(shares, edges, color=COLOURS[name], linewidth=1.8, label=name)
        ax.plot(middles, np.diff(law.cdf(edges)), "k.", markersize=3, label="exact")
        ax.set(title=title, ylim=(0, None))
        ax.locator_params(nbins=4)
    page.supylabel("share of the draws", fontsize=10)
    page.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    page.savefig(path, dpi=90)


def main():
    draw_histograms(DOCS / "figures/exact.png")
    total = BLOCKS * BLOCK[0]
    lines = [
        f"With JAX {jax.__version__}, in {total:,} draws:\n",
        "| event | expected | `jax.random` | jaxsim |\n| --- | --: | --: | --: |",
    ]
    for name, event, probability in RARE_EVENTS:
        counts = " | ".join(str(count(event, module)) for module in MODULES.values())
        lines.append(f"| {name} | {total * probability:.0f} | {counts} |")
    page, text = DOCS / "exact.md", "\n".join(["", *lines, "", ""])
    page.write_text(re.sub(r"(?s)(?<=: rare -->\n).*?(?=<!-- end)", text, page.read_text()))
    print(text)


if __name__ == "__main__":
    main()
