"""The public surface, pinned: a program written against a release must keep working."""

import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import jax

import jaxsim
from tests.catalogue import SWEPT
from tests.joint import JOINT
from tests.optional import missing_packages

NAMESPACES = [
    "random",
    "methods",
    "stats",
    "qmc",
    "compose",
    "markov",
    "walks",
    "montecarlo",
    "diagnostics",
    "plot",
    "numpyro",
]
#: The namespaces that cannot be imported here, with the packages that they need.
LACKING = {
    space: package
    for space, package in (("plot", "matplotlib"), ("numpyro", "numpyro"))
    if package in missing_packages()
}
NAMESPACES = [space for space in NAMESPACES if space not in LACKING]
PINNED = Path(__file__).with_name("surface.txt")


def public_objects():
    """Everything public that jaxsim defines, by its dotted name."""
    for name in ("patch", "unpatch", "without_checkify"):
        yield name, getattr(jaxsim, name)
    for space in NAMESPACES:
        module = importlib.import_module(f"jaxsim.{space}")
        if space == "numpyro":  # Its names and signatures are NumPyro's, and tested against those.
            yield space, module
            continue
        for name in module.__all__:
            if getattr(value := getattr(module, name), "__module__", "").startswith("jaxsim"):
                yield f"{space}.{name}", value


def describe(name, value):
    if inspect.isclass(value):
        members = dict.fromkeys(inspect.get_annotations(value))
        for base in reversed(value.__mro__):
            members |= vars(base) if base.__module__.startswith("jaxsim") else {}
        lines = (describe(f"{name}.{m}", v) for m, v in sorted(members.items()) if m[0] != "_")
        return "\n".join(lines)
    if isinstance(value, jaxsim.stats.Family):
        return f"{name}{inspect.signature(value)}"
    if not inspect.isfunction(value):
        return name
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()
    ]
    return f"{name}{inspect.Signature(parameters)}"


def surface():
    return "".join(describe(*item) + "\n" for item in public_objects())


def test_the_surface_is_the_pinned_one():
    lines = PINNED.read_text().splitlines(keepends=True)
    assert surface() == "".join(x for x in lines if not x.startswith(tuple(LACKING)))


def test_namespaces_export_only_what_they_list():
    for space in NAMESPACES:
        module = importlib.import_module(f"jaxsim.{space}")
        assert {name for name in vars(module) if name[0] != "_"} == set(module.__all__)
    assert jaxsim.random.key is jax.random.key


def test_every_sampler_is_in_the_catalogue():
    samplers = {
        name
        for name, value in public_objects()
        if "out_sharding" in describe(name, value) and inspect.isfunction(value)
    }
    assert samplers <= {name.split()[0] for name in [*SWEPT, *JOINT]}


def test_importing_starts_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxsim
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "numpyro", "tqdm", "scipy.stats"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # Raises once a backend has started.
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)
