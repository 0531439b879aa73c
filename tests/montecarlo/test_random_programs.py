"""The gradient of a program that nobody chose is right or loud."""

import pytest

from tests.montecarlo.random_programs import verdict

HANDFUL, ALL = 6, 2000


def test_most_of_a_handful_are_right_and_none_is_wrong_in_silence():
    verdicts = [*map(verdict, range(HANDFUL))]
    names = [name for name, _ in verdicts]
    assert "silently wrong" not in names and "right" in names, verdicts
    assert names.count("loud") < HANDFUL / 2, verdicts


@pytest.mark.slow
@pytest.mark.unshared
@pytest.mark.parametrize("seed", range(HANDFUL, ALL))
def test_it_is_right_or_loud(seed):
    name, figures = verdict(seed)
    assert name != "silently wrong", figures
