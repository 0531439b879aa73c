"""MkDocs hooks: the pages that are made from the repository, the docstrings and the examples."""

import ast
import importlib
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

from mkdocs.structure.files import File

import jaxsim

ROOT = Path(__file__).parents[1]
#: CI runs the examples at a small size, and keeps those figures apart.
QUICK = ["--quick"] if os.getenv("QUICK_GALLERY") else []
FIGURES = ROOT / "out" / ("quick-gallery" if QUICK else "gallery")
NAMESPACES = [name for name in jaxsim.__all__ if inspect.ismodule(getattr(jaxsim, name))]
EXAMPLES_ASSUME = (
    "The examples assume `import jax, jax.numpy as jnp, numpy as np`, jaxsim's modules under their "
    "own names, and `key = random.key(0)`. They print arrays to two decimals."
)


def algorithms(space):
    """What docs/algorithms.md says of each name."""
    section = re.search(
        rf"## {space}\n(.*?)(\n## |$)", (ROOT / "docs/algorithms.md").read_text(), re.S
    )
    rows = re.findall(r"^\| (`.*?) \| (.*?) \| (.*?) \|$", section[1] if section else "", re.M)
    return {
        name: f"**Method:** {method}. **Source:** {source}.".replace("](", "](../")
        for names, method, source in rows
        for name in re.findall(r"`(\w+)`", names)
    }


def described(thing):
    return re.sub(r"(?ms)^>>>.*", r"```pycon\n\g<0>\n```", inspect.getdoc(thing))


def entry(module, name):
    value = getattr(module, name)
    if isinstance(value, jaxsim.stats.Family):  # An instance, whose docstring no parser sees.
        signature = f"{name}{inspect.signature(value)}"
        return f"## `{name}`\n\n```python\n{signature}\n```\n\n{described(value)}"
    return f"::: {module.__name__}.{name}"


def reference(space):
    module, sources = importlib.import_module(f"jaxsim.{space}"), algorithms(space)
    names = [
        name for name in module.__all__ if getattr(module, name).__module__.startswith("jaxsim")
    ]
    parts = [f"# {space}", described(module), EXAMPLES_ASSUME]
    if borrowed := [f"`{name}`" for name in module.__all__ if name not in names]:
        parts.append(f"These are `jax.random`'s own: {', '.join(borrowed)}.")
    return "\n\n".join(
        [*parts, *(f"{entry(module, name)}\n\n{sources.get(name, '')}" for name in names)]
    )


def numpyro_reference():
    module = importlib.import_module("jaxsim.numpyro")
    ours = [
        name
        for name in module.__all__
        if getattr(getattr(module, name), "__module__", "") == module.__name__
    ]
    groups = {
        "Through jaxsim": ours,
        "NumPyro's own": [name for name in module.__all__ if name not in ours],
    }
    lists = (
        f"## {title}\n\n" + ", ".join(f"`{name}`" for name in names)
        for title, names in groups.items()
    )
    return "\n\n".join(
        ["# numpyro", described(module), "See [Switching](../switching.md#from-numpyro).", *lists]
    )


def gallery():
    """Each example, with its figure. It is run again whenever it is newer than that."""
    parts = ["# Gallery", "Run one as `python examples/tour.py`; they need the `plot` extra."]
    for script in sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples/common.py"}):
        source, figure = script.read_text(), FIGURES / f"{script.stem}.png"
        parts += [f"## {script.stem}", ast.get_docstring(ast.parse(source))]
        if "save(" in source:
            if not figure.exists() or figure.stat().st_mtime < script.stat().st_mtime:
                subprocess.run([sys.executable, script, *QUICK, "--out", FIGURES], check=True)
            parts.append(f"![The figure of {script.name}](gallery/{figure.name})")
        summary = f'<details markdown="1"><summary>{script.name}</summary>'
        parts += [summary, f"```python\n{source}```", "</details>"]
    return "\n\n".join(parts)


def on_files(files, config):
    pages = {f"reference/{space}.md": reference(space) for space in [*NAMESPACES, "plot"]}
    pages["reference/numpyro.md"] = numpyro_reference()
    functions = (entry(jaxsim, name) for name in jaxsim.__all__ if name not in NAMESPACES)
    pages["reference/jaxsim.md"] = "\n\n".join(["# jaxsim", described(jaxsim), *functions])
    pages["gallery.md"] = gallery()
    for name in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md"):
        pages[name.replace("README", "index")] = (ROOT / name).read_text().replace("](docs/", "](")
    pages |= {f"gallery/{figure.name}": figure.read_bytes() for figure in FIGURES.glob("*.png")}
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown, **_):
    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery.md#\1)", markdown)
