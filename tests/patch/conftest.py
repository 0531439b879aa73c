import pytest

import jaxsim


@pytest.fixture(autouse=True)
def _leave_jax_as_it_was():
    yield
    jaxsim.unpatch()
