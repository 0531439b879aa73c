"""What a release pickled opens in every later one, and draws the same values."""

import pickle
import re
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import random

import jaxsim
from jaxsim import montecarlo, stats
from tests.project.stored.objects import answers
from tests.stats.catalogue import FAMILIES
from tests.stats.laws import COMBINED, HEADS
from tests.support import assert_same

RELEASED = {
    (name, path.stem): entry
    for path in sorted((Path(__file__).parent / "stored").glob("*.pickle"))
    for name, entry in pickle.loads(path.read_bytes()).items()
}


LAWS = {f"law {x}": partial(getattr(stats, x), *sets[0], loc=3) for x, sets in FAMILIES.items()}
LAWS |= {f"law {name}": make for name, make in COMBINED.items()}
LAWS |= {f"head {name}": make for name, make in HEADS.items()}


def described(x, numbers=np.ndarray.tolist):
    """A law as its family or class and its parameters, down to plain numbers."""
    if isinstance(x, stats.Distribution):
        inner = partial(described, numbers=numbers)
        parts = jax.tree.map(inner, x.parameters, is_leaf=lambda y: hasattr(y, "parameters"))
        return type(x), repr(x).partition("(")[0] if "(" in repr(x) else None, parts
    return x if isinstance(x, str) else numbers(np.asarray(x, "f"))


def cases(entries):
    """A law opens as one whose draws are pinned, so drawing from it is a repeat."""
    return [pytest.param(*x, marks=[pytest.mark.slow] * (x[0] in LAWS)) for x in entries]


@pytest.mark.parametrize(("name", "release"), [x for x in RELEASED if x[0] in LAWS])
def test_a_released_law_opens_as_it_would_be_built(name, release):
    opened = pickle.loads(RELEASED[name, release][0])
    again = pickle.dumps(opened)
    assert not re.search(rb"jaxsim[a-z.]*\._", again)
    assert described(opened) == described(pickle.loads(again))
    # A law may compute what it stores, and another compiler then gives it other last digits.
    is_exact = jax.default_backend() == "cpu" and name != "law truncated mixture"
    near = np.ndarray.tolist if is_exact else partial(pytest.approx, rel=1e-6)
    assert described(opened) == described(LAWS[name](), near)


@pytest.mark.parametrize(("name", "release"), cases(RELEASED))
def test_a_released_pickle_gives_the_same_answers(name, release):
    stored, expected = RELEASED[name, release]
    assert_same(answers(name, pickle.loads(stored), random.key(7)), expected)


@pytest.mark.parametrize(
    ("name", "release"),
    cases(x for x in RELEASED if x[0].split()[0] not in ("numpyro", "quantile")),
)
def test_a_new_pickle_names_public_paths_alone(name, release):
    stored, expected = RELEASED[name, release]
    again = pickle.dumps(pickle.loads(stored))
    assert not re.search(rb"jaxsim[a-z.]*\._", again)
    assert_same(answers(name, pickle.loads(again), random.key(7)), expected)


@pytest.mark.parametrize("release", ["format1", "format2"])
def test_a_released_table_is_a_distribution(release):
    weights, normal = (pickle.loads(RELEASED[name, release][0]) for name in ("alias", "density"))
    assert weights.cdf(2) == pytest.approx(5 / 6.5)
    assert normal.cdf(1.0) == pytest.approx(0.841345, abs=1e-5)


def test_a_released_estimate_still_knows_its_runs():
    part = pickle.loads(RELEASED["part of a mean", "format5"][0])
    with pytest.raises(ValueError, match="runs"):
        montecarlo.pool([part, montecarlo.mean(random.key(7), jaxsim.random.normal, 501)])
    whole = montecarlo.pool([part, montecarlo.mean(random.key(7), jaxsim.random.normal, 500)])
    right = montecarlo.mean(random.key(7), jaxsim.random.normal, 1500)
    assert np.allclose([whole.value, whole.stderr], [right.value, right.stderr], atol=1e-6)


def test_a_released_frozen_family_can_draw():
    law = pickle.loads(RELEASED["frozen gamma", "format2"][0])
    assert np.allclose(law.sample(random.key(7), (4000, 2)).mean(0), law.mean(), rtol=0.05)
