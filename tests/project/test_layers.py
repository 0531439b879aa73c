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
    ["_special"],
    ["methods", "qmc"],
    ["random"],
    ["stats"],
    ["compose"],
    ["markov", "walks"],
    ["montecarlo"],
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


def private_names(node):
    """The private names that a class defines in its own body."""
    targets = (
        x for item in node.body for x in ast.walk(item) if not isinstance(item, ast.FunctionDef)
    )
    names = {x.id for x in targets if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
    return names | {item.name for item in node.body if isinstance(item, ast.FunctionDef)}


def declared_in(*paths):
    trees = (ast.parse(path.read_text()) for path in paths)
    classes = (x for tree in trees for x in ast.walk(tree) if isinstance(x, ast.ClassDef))
    return set().union(*map(private_names, classes))


#: The private members that any file may read of a law. Admit one only in exchange for another.
PROTOCOL = {
    *("_batch_shape", "_event_shape", "_dtype", "_draw", "_log_density", "_bounds", "_moments"),
    *("_tails", "_log_tails", "_quantile", "_density", "_log_mass", "_covariance", "_entropy"),
    *("_divergence", "_draw_and_log_density", "_draws_at", "_log_density_at_level", "_curve"),
    *("_edges", "_fills_space", "_has_pole", "_landmarks", "_hard_quantile", "_restricted"),
    *("_origins", "_shifted", "_prepared", "_compiles_itself", "_has_closures", "_is_opaque"),
    *("_own_axes", "_labels", "_name", "_named", "_public"),
}


def test_the_protocol_of_laws_has_not_grown():
    declared = declared_in(ROOT / "_distribution/law.py", ROOT / "_distribution/parts.py")
    assert {name for name in declared if name[0] == "_" and name[1] != "_"} == PROTOCOL


def test_a_law_is_used_by_its_protocol_alone():
    """A file may read the private members of its own classes, and those of the protocol."""
    for place in ("_distribution", "stats", "compose", "montecarlo", "walks"):
        for path in (ROOT / place).rglob("*.py"):
            allowed = PROTOCOL | declared_in(path) | {"_replace", "_doubt", "_is_proportion"}
            reads = (
                x for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.Attribute)
            )
            used = {x.attr for x in reads if getattr(x.value, "id", None) != "self"}
            assert not {x for x in used if x[0] == "_" and x[1] != "_"} - allowed, path
