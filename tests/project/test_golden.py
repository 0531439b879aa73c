"""Golden values for every code path."""

import pytest

from tests.golden import CASES, assert_golden


@pytest.mark.parametrize("name", CASES)
def test_golden_values(name):
    assert_golden(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_golden_values_with_x64(name, x64):
    assert_golden(name)
