import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

from jaxsim import markov

close = np.testing.assert_allclose


def dense_chain(n):
    matrix = np.random.default_rng(0).random((n, n))
    return matrix / matrix.sum(axis=1, keepdims=True)


def traced(method, matrix, *args):
    return jax.jit(lambda matrix: getattr(markov.chain(matrix), method)(*args))(np.asarray(matrix))


def test_closed_form_stationary_laws(x64):
    urn, k = markov.ehrenfest(60), np.arange(61)
    close(urn.stationary(), stats.binom.pmf(k, 60, 0.5), rtol=1e-11)
    close(traced("stationary", urn.matrix), stats.binom.pmf(k, 60, 0.5), rtol=1e-11)
    close(
        markov.bernoulli_laplace(60).stationary(), stats.hypergeom.pmf(k, 120, 60, 60), rtol=1e-11
    )
    assert (urn.period(), markov.bernoulli_laplace(60).period()) == (2, 1)


def test_nearly_decomposable_chains():
    for e in (1e-17, 1e-200):
        close(
            markov.chain([[1 - e, e], [2 * e, 1 - 2 * e]]).stationary(), [2 / 3, 1 / 3], rtol=1e-6
        )
    close(traced("stationary", [[1, 1e-17], [2e-17, 1]]), [2 / 3, 1 / 3], rtol=1e-6)
    k = np.arange(5001)  # Two wells, with a barrier of 1e-2386 between them.
    up = np.where(k < 2500, 0.05, 0.45) * (k < 5000) + 0.2 * (k == 2500) * -1
    close(markov.birth_death(up, up[::-1]).stationary()[np.array([0, -1])], 4 / 9, rtol=1e-6)


def test_reducible_chains():
    identity = markov.chain(np.eye(3))
    close(identity.stationary_distributions(), np.eye(3))
    with pytest.raises(ValueError, match="stationary_distributions"):
        identity.stationary()
    assert np.isnan(traced("stationary", np.eye(3))).all()
    close(traced("stationary", [[0.5, 0.5, 0], [0, 0, 1], [0, 1, 0]]), [0, 0.5, 0.5])
    cycles = markov.chain(np.eye(6)[[1, 2, 1, 4, 5, 3]])
    assert [[c.tolist() for c in kind] for kind in cycles.classes()] == [[[1, 2], [3, 4, 5]], [[0]]]
    assert cycles.period() == 6
    with pytest.raises(TypeError, match="concrete matrix"):
        traced("classes", np.eye(2))


@pytest.mark.parametrize("graph", ["lattice", "expander"])
@pytest.mark.slow
def test_large_sparse_chains(graph, x64):
    """A walk on an undirected graph is stationary at its degrees, and returns after 1 / that."""
    rng, n = np.random.default_rng(0), 10_000 if graph == "lattice" else 30_000
    rows = np.tile(np.arange(n), 2 if graph == "lattice" else 4)
    far = (np.arange(n) + 100) % n if graph == "lattice" else rng.integers(n, size=3 * n)
    weights = sparse.coo_array(
        (rng.random(rows.size) + 0.1, (rows, np.append((np.arange(n) + 1) % n, far)))
    )
    weights = weights + weights.T
    chain, law = markov.chain(weights, normalize=True), weights.sum(axis=1) / weights.sum()
    close(chain.stationary(), law, rtol=1e-9)
    close(1 + (chain.matrix @ np.asarray(chain.hitting_times([0])))[0], 1 / law[0], rtol=1e-6)
    close(chain.distribution(law, 5), law, rtol=1e-9)
    close(jax.jit(lambda law: chain.distribution(law, 5))(law), law, rtol=1e-9)
    assert abs(chain.n_step(2) - chain.matrix @ chain.matrix).max() < 1e-12


def test_powers_stay_on_the_simplex():
    matrix = dense_chain(150)
    chain = markov.chain(matrix)
    close(chain.n_step(5), np.linalg.matrix_power(matrix, 5), rtol=1e-6)
    close(chain.n_step(0), np.eye(150))
    for power in (chain.n_step(10**9), traced("n_step", matrix, 10**9)):
        close(power, np.tile(chain.stationary(), (150, 1)), rtol=2e-5)
    close(markov.ehrenfest(3).distribution([1, 0, 0, 0], 10**9 + 1), [0, 0.75, 0, 0.25], atol=1e-7)


@pytest.mark.parametrize("p", [0.5, 0.4])
def test_gamblers_ruin(p, x64):
    n, k = 40, np.arange(41)
    inside = (k > 0) & (k < n)
    game, ratio = markov.birth_death(p * inside, (1 - p) * inside), (1 - p) / p
    wins = k / n if p == 0.5 else (ratio**k - 1) / (ratio**n - 1)
    close(game.hitting_probabilities([n]), wins, rtol=1e-11)
    close(
        game.hitting_times([0, n]),
        k * (n - k) if p == 0.5 else (k - n * wins) / (1 - 2 * p),
        rtol=1e-11,
    )
    assert game.hitting_times(n).tolist() == [np.inf] * n + [0]
    assert not game.hitting_probabilities([]).any()


def test_hitting_times_that_subtraction_would_lose(x64):
    close(markov.ehrenfest(200).hitting_times([0])[1], 2.0**200 - 1, rtol=1e-10)
    matrix = dense_chain(150)
    close(
        markov.chain(matrix).hitting_times([0])[1:],
        np.linalg.solve(np.eye(149) - matrix[1:, 1:], np.ones(149)),
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_log_prob(form):
    chain = markov.chain(form([[0.25, 0, 0.75], [1, 0, 0], [0, 0.5, 0.5]]))
    paths = np.array([[0, 2, 1, 0], [0, 1, 0, 0]]).T
    close(chain.log_prob(paths, [0.5, 0.5, 0]), [math.log(0.5 * 0.75 * 0.5), -np.inf], rtol=1e-6)
    assert chain.log_prob([1]) == 0 and np.isnan(jax.jit(chain.log_prob)(jnp.array([0, 3])))


@pytest.mark.parametrize("sparse_form", [False, True])
def test_gradients_and_vmap_over_chains(sparse_form):
    def results(a, b=0.3):
        up, down = jnp.array([a, 0]), jnp.array([0, b])
        chain = (
            markov.birth_death(up, down) if sparse_form else markov.chain([[1 - a, a], [b, 1 - b]])
        )
        laws = chain.stationary(), chain.n_step(10**9)[0], chain.distribution([1, 0], 2)
        return jnp.array([*(law[1] for law in laws), chain.log_prob([0, 0, 1])])

    a = np.array([0.2, 0.6], "f")
    expected = [0.3 / (a + 0.3) ** 2, 0.3 / (a + 0.3) ** 2, 1.7 - 2 * a, 1 / a - 1 / (1 - a)]
    close(jax.jit(jax.vmap(jax.jacrev(results)))(a).T, expected, rtol=2e-3)
