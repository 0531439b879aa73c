"""The examples in docstrings, in the docs and in examples/ all run."""

import doctest
import inspect
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsim
from benchmarks.__main__ import main as benchmark
from benchmarks.suites import SUITES
from tests.catalogue import MAIN
from tests.optional import optional
from tests.project.test_surface import NAMESPACES, public_objects
from tests.support import slow_after

plt = optional("matplotlib.pyplot")

ROOT = Path(__file__).parents[2]
OBJECTS = dict(public_objects())
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
FIGURES = sorted({p.stem for p in ROOT.glob("examples/*.py")} - {"common", "cluster"})
#: Other quick tests compile these already, so their examples run in the slow suite.
RARER = [
    name
    for name in OBJECTS
    if name.startswith(("random.", "stats.", "compose.", "markov.", "montecarlo."))
    and name not in MAIN
]
QUICK = [name for name in OBJECTS if name not in RARER]


@pytest.mark.parametrize("name", slow_after(len(QUICK), QUICK + RARER))
def test_docstring(name, key):
    names = {"jax": jax, "jnp": jax.numpy, "np": np, "jaxsim": jaxsim, "key": key}
    names |= {space: getattr(jaxsim, space) for space in NAMESPACES}
    test = doctest.DocTestParser().get_doctest(OBJECTS[name].__doc__, names, name, None, 0)
    with np.printoptions(precision=2, suppress=True):
        result = doctest.DocTestRunner().run(test)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys, request):
    """Every snippet runs, and prints what the block of text after it shows."""
    request.addfinalizer(jaxsim.unpatch)
    names, snippet = {}, r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    for code, shown in re.findall(snippet, page.read_text(), re.S):
        with np.printoptions(precision=2, suppress=True):
            exec(code, names)
        assert capsys.readouterr().out == shown
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())
    assert all((page.parent / link).exists() for link in links)


def test_every_public_function_documents_its_arguments_and_its_result():
    for name, value in OBJECTS.items():
        if inspect.isfunction(value) and (parameters := inspect.signature(value).parameters):
            described = re.findall(r"^    ([\w, ]+): ", inspect.getdoc(value), re.M)
            assert set(parameters) <= set(", ".join(described).split(", ")), name
            assert "Returns:" in value.__doc__, name


@pytest.mark.slow  # CI runs them all the same, as it builds the gallery.
@pytest.mark.parametrize("name", FIGURES)
def test_example_saves_its_figure(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    plt.close("all")
    assert plt.imread(tmp_path / f"{name}.png").std() > 0.05


@pytest.mark.slow
def test_two_processes_give_the_result_of_one():
    run = subprocess.run(
        [sys.executable, ROOT / "examples/cluster.py"], capture_output=True, text=True
    )
    assert "Two processes agree with one" in run.stdout, run.stderr


def test_the_benchmark_writes_its_reports_and_names_a_missing_peer(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    benchmark(
        [
            "--jobs",
            "normal",
            "--peers",
            "numpy",
            "mkl",
            "--sizes",
            "8",
            "10",
            "--out",
            str(tmp_path),
        ]
    )
    record = json.loads((tmp_path / "headline.json").read_text())
    assert [row["size"] for row in record["rows"]] == [256, 1024]
    assert record["versions"]["jax"] == jax.__version__
    assert "MKL: skipped, not installed" in capsys.readouterr().out
    assert {path.suffix for path in tmp_path.iterdir()} == {".json", ".md", ".png"}


def test_the_short_form_of_the_accelerators_benchmark(tmp_path):
    command = [sys.executable, "-m", "benchmarks.accelerator", "--short", "--out", tmp_path]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    record = json.loads((tmp_path / "accelerator.json").read_text())
    assert [*record["golden"].values()] == ["same"] * 5 and not record["not_reached"]
    assert all(row["results"]["jax.random"]["seconds"] > 0 for row in record["rows"])
    assert "5/5 bootstrap" in run.stderr and "CuPy" in run.stdout
    assert plt.imread(tmp_path / "accelerator.png").std() > 0.05


def test_the_accelerators_benchmark_ends_in_its_time_and_names_what_it_left(tmp_path):
    command = [sys.executable, "-m", "benchmarks.accelerator", "--minutes", "0.05", "--out"]
    run = subprocess.run([*command, tmp_path], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0 and "Not reached in the time: " in run.stdout, run.stderr
    assert json.loads((tmp_path / "accelerator.json").read_text())["not_reached"]


def test_every_sampler_has_a_benchmark_and_a_range():
    samplers = {name.removeprefix("random.") for name in OBJECTS if name.startswith("random.")}
    samplers -= {"split", "fold_in"}
    assert samplers <= {job.name for job in SUITES["catalogue"]}
    assert samplers <= set(re.findall(r"`(\w+)`", (ROOT / "docs/random.md").read_text()))


def test_the_docs_name_every_algorithm_and_every_numpyro_class():
    def named(page):
        return set(re.findall(r"`(\w+)`", (ROOT / "docs" / page).read_text()))

    spaces = ("random", "methods", "stats", "qmc", "compose")
    names = {name.split(".")[-1] for name in OBJECTS if name.startswith(spaces)}
    assert {name for name in names if name.islower()} <= named("algorithms.md")
    assert set(optional("jaxsim.numpyro._adopt").SAMPLERS) <= named("switching.md")
