"""What a release pickled opens in every later one, and draws the same values."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from jax import random

from tests.project.stored.objects import answers
from tests.support import assert_same

RELEASED = {
    (name, path.stem): entry
    for path in sorted((Path(__file__).parent / "stored").glob("*.pickle"))
    for name, entry in pickle.loads(path.read_bytes()).items()
}


@pytest.mark.parametrize(("name", "release"), RELEASED)
def test_a_released_pickle_gives_the_same_answers(name, release):
    stored, expected = RELEASED[name, release]
    assert_same(answers(name, pickle.loads(stored), random.key(7)), expected)


@pytest.mark.parametrize(
    ("name", "release"), [x for x in RELEASED if x[0].split()[0] not in ("numpyro", "quantile")]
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


def test_a_released_frozen_family_can_draw():
    law = pickle.loads(RELEASED["frozen gamma", "format2"][0])
    assert np.allclose(law.sample(random.key(7), (4000, 2)).mean(0), law.mean(), rtol=0.05)
