"""What a release pickled opens in every later one, and draws the same values."""

import pickle
import re
from pathlib import Path

import pytest
from jax import random

from tests.project.stored.objects import answers
from tests.support import assert_same

RELEASED = pickle.loads((Path(__file__).parent / "stored/format1.pickle").read_bytes())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_pickle_gives_the_same_answers(name):
    stored, expected = RELEASED[name]
    assert_same(answers(name, pickle.loads(stored), random.key(7)), expected)


@pytest.mark.parametrize(
    "name", [name for name in RELEASED if name.split()[0] not in ("numpyro", "quantile")]
)
def test_a_new_pickle_names_public_paths_alone(name):
    stored, expected = RELEASED[name]
    again = pickle.dumps(pickle.loads(stored))
    assert not re.search(rb"jaxsim[a-z.]*\._", again)
    assert_same(answers(name, pickle.loads(again), random.key(7)), expected)
