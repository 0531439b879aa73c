"""A covariance that is off by rounding is drawn from, and one that is really wrong is refused."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsim import random
from tests.support import slow_after

METHODS = pytest.mark.parametrize("method", slow_after(2, ["svd", "cholesky", "eigh"]))


def posterior(length, jitter, amplitude):
    x = jnp.linspace(0, 1, 50)
    prior = amplitude * jnp.exp(-((x[:, None] - x) ** 2) / length)
    seen = prior[::5, ::5] + amplitude * jitter * jnp.eye(10)
    return prior - jnp.matmul(
        prior[:, ::5], jnp.linalg.solve(seen, prior[::5]), precision="highest"
    )


@METHODS
def test_gaussian_process_posteriors(key, method):
    cases = itertools.product((0.02, 0.1, 0.5), (1e-5, 1e-3), (0.01, 1.0, 300.0))
    cov = np.stack([posterior(*case) for case in cases])
    x = np.asarray(
        random.multivariate_normal(key, np.zeros(50), cov, (4000, len(cov)), method=method)
    )
    variances = np.diagonal(cov, axis1=1, axis2=2)
    assert (abs(x.var(0) - variances) < 0.25 * variances.max(1, keepdims=True)).all()


@METHODS
@pytest.mark.parametrize(
    ("cov", "message"),
    [
        ([[1, 0.9, 0.9], [0.9, 1, 0.5], [0.9, 0.5, 1]], "eigenvalues run from -0.047"),
        ([[1e6, 0, 0], [0, 1, 2], [0, 2, 1]], "eigenvalues run from -1 "),
        ([[1e6, 10, 10], [10, 1, 2], [10, 2, 1]], "eigenvalues run from -1 "),
        (1e-9 * np.array([[1, 2, 2], [2, 1, 2], [2, 2, 1]]), "eigenvalues run from -1e-09"),
        ([[1, 0, 0], [0.5, 1, 0], [0.5, 0.5, 1]], "differs from its transpose by 0.5"),
    ],
)
def test_wrong_matrices_are_refused_for_the_right_reason(key, method, cov, message):
    with pytest.raises(ValueError, match=message):
        random.multivariate_normal(key, np.zeros(3), cov, method=method)


@METHODS
def test_a_batch_has_a_gradient_without_rank_promotion(key, method):
    def total(cov):
        return random.multivariate_normal(key, jnp.zeros((2, 3)), cov, method=method).sum()

    with jax.numpy_rank_promotion("raise"):
        assert np.isfinite(jax.grad(total)(np.stack([np.diag([1.0, 2, 3])] * 2))).all()
