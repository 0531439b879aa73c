"""Tables of weights that Hypothesis chooses."""

import jax
import numpy as np
import pytest

from tests.methods.test_tables import BUILDERS
from tests.support import assert_same, slow_after

hypothesis, st = map(pytest.importorskip, ("hypothesis", "hypothesis.strategies"))
WEIGHT = st.one_of(
    st.sampled_from([0.0, 1.0, 2.0]),
    st.floats(2.0**-100, 2.0**100, width=32),
    st.floats(0.5, 2, width=32),
)
VECTORS = (
    st.sampled_from([1, 2, 5, 16])
    .flatmap(lambda n: st.lists(WEIGHT, min_size=n, max_size=n))
    .filter(any)
)


@pytest.mark.parametrize("build", slow_after(1, BUILDERS))
@hypothesis.settings(max_examples=150, deadline=None, derandomize=True, database=None)
@hypothesis.given(VECTORS)
def test_the_stored_table_holds_the_weights_whether_traced_or_not(build, weights):
    weights = np.array(weights, np.float32)
    table = build(weights)
    assert_same(jax.jit(build)(weights), table)
    with jax.enable_x64():
        stored = np.asarray(table.probabilities)
    np.testing.assert_allclose(
        stored, weights / weights.sum(dtype=float), rtol=1e-15, atol=2.0**-59
    )
    assert not stored[weights == 0].any()
