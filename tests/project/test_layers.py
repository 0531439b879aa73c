"""Imports point down the layers, and no namespace reaches into another's private modules."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxsim
from tools.mutants import SLIPS, planted

ROOT = Path(jaxsim.__file__).parent
LAYERS = [
    ["_types", "_stored"],
    ["_backend"],
    ["_math"],
    ["_arguments"],
    ["_bits"],
    ["_engine"],
    ["_algorithms"],
    ["_distribution"],
    ["methods", "qmc"],
    ["random"],
    ["stats"],
    ["compose"],
    ["markov", "walks", "montecarlo"],
    ["plot", "numpyro", "diagnostics", "_patch"],
    ["__init__", "__main__"],
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports(path):
    """Every imported name of a file, as its dotted parts."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize(
    "place", sorted({p.stem for p in ROOT.glob("*") if p.stem not in ("__pycache__", "py")})
)
def test_imports_point_down_and_stay_public(place):
    for path in [*ROOT.glob(f"{place}.py"), *ROOT.glob(f"{place}/**/*.py")]:
        for top, other, *rest in (parts for parts in imports(path) if len(parts) > 1):
            if top == "jaxsim" and other != place:
                assert HEIGHT[other] < HEIGHT[place], (path, other)
                assert not any(part.startswith("_") for part in rest), (path, other, rest)


def test_every_listed_slip_can_still_be_planted():
    assert len(SLIPS) >= 30 and all(slip["new"] in planted(slip) for slip in SLIPS)
