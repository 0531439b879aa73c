"""An eager call checks a large parameter where it is, and fetches only a flag."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import compose, methods, random, stats
from jaxsim._arguments import arrays
from tests.support import assert_same

SIZE = 600
CALLS = {
    "bernoulli": random.bernoulli,
    "poisson": random.poisson,
    "uniform": lambda key, x: random.uniform(key, x.shape, minval=0.0, maxval=x),
    "randint": lambda key, x: random.randint(key, x.shape, 0, jnp.floor(9 * x) + 1),
    "categorical": lambda key, x: random.categorical(key, jnp.sqrt(x).reshape(-1, 3)),
    "choice": lambda key, x: random.choice(key, SIZE, (3,), p=x),
    "distinct": lambda key, x: random.choice(key, SIZE, (3,), False, x),
    "resample": lambda key, x: methods.resample(key, jnp.log(x), log=True),
    "table": lambda key, x: methods.alias_table(x).sample(key),
    "density": lambda key, x: stats.norm(x, x).logpdf(x),
    "weights": lambda key, x: stats.categorical(x.reshape(-1, 3)).log_prob(0),
    "mixture": lambda key, x: stats.mixture(x.reshape(-1, 2), stats.norm([0, 1])).mean(),
    "truncate": lambda key, x: stats.truncate(stats.laplace(x, x), 0.0).support(),
    "maximum": lambda key, x: compose.maximum(key, stats.expon(), jnp.ceil(9 * x)),
    "covariance": lambda key, x: random.multivariate_normal(key, np.zeros(1), x[:, None, None]),
}


@pytest.fixture
def far_away():
    """Treat the arrays of this device as an accelerator's, and refuse to copy a large one."""
    as_array = np.asarray

    def watched(x, *args, **options):
        assert not (isinstance(x, jax.Array) and x.size >= SIZE // 3), "copied to the host"
        return as_array(x, *args, **options)

    far = mock.patch.multiple(
        arrays, LEAST_KEPT_ON_DEVICE=SIZE // 3, _is_in_host_memory=lambda _: False
    )
    return far, mock.patch.object(np, "asarray", watched)


@pytest.mark.parametrize("name", CALLS)
def test_no_large_parameter_is_copied_and_a_bad_one_still_raises(key, name, far_away):
    x, (far, watched) = jnp.linspace(0.1, 0.9, SIZE), far_away
    expected = CALLS[name](key, x)
    with far:
        with watched:
            found = CALLS[name](key, x)
        with pytest.raises(ValueError, match=r"must be|Replace"):
            CALLS[name](key, x.at[77].set(-np.inf))
    assert_same(found, expected)


def test_a_constant_of_a_traced_program_is_still_checked(key, far_away):
    p = jnp.full(SIZE, 2.0)
    with far_away[0], pytest.raises(ValueError, match=r"got 2\.0"):
        jax.jit(lambda key: random.bernoulli(key, p))(key)
