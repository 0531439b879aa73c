import jax.numpy as jnp
import numpy as np

from jaxsim._engine.count import ExactCount


def test_counts_are_exact_up_to_the_edge_of_their_dtype():
    n = jnp.array([0, 1, 2**24 + 1, 2**31 - 1], np.int32)
    assert ExactCount.of(n, np.float32).astype(np.int32).tolist() == n.tolist()
    assert ExactCount.of(n, np.float32).astype(np.int8).tolist() == [0, 1, -1, -1]
    edge = ExactCount(
        jnp.array([2.0**31, 2.0**31, 2.0**32, np.nan]), jnp.array([-1.0, 0.0, 5.0, 0.0])
    )
    assert edge.astype(np.int32).tolist() == [2**31 - 1, -1, -1, -1]
