"""What a release pickled opens in every later one, and draws the same values."""

import pickle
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
