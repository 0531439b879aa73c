"""Golden values. In float32, those of the catalogue are checked by the contract suite."""

import pytest

from tests.golden import CASES, OTHERS, assert_golden


@pytest.mark.parametrize("name", OTHERS)
def test_golden_values(name):
    assert_golden(name)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_golden_values_with_x64(name, x64):
    assert_golden(name)
