import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

from jaxsim import markov, random
from tests.optional import optional
from tests.support import assert_law, assert_mean, assert_same, temporary_bytes

pd = optional("pandas")

P = np.array(
    [
        [0.5, 0.5, 0, 0, 0],
        [0.1, 0.2, 0.3, 0.2, 0.2],
        [0, 0, 0, 1, 0],
        [0.3, 0, 0.3, 0, 0.4],
        [0.9, 0, 0, 0, 0.1],
    ]
)
MU = np.array([0.2, 0, 0.5, 0.3, 0])
FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.coo_array])


@FORMS
def test_frequencies_follow_mu_p_to_the_n(key, form):
    paths = np.asarray(markov.chain(form(P)).simulate(key, 6, 200_000, initial=MU))
    for n in (0, 1, 6):
        assert_law(paths[n], MU @ np.linalg.matrix_power(P, n))
    assert P[paths[:-1], paths[1:]].all()
    assert_law(25 * paths[0] + 5 * paths[1] + paths[2], np.einsum("i,ij,jk->ijk", MU, P, P).ravel())


@FORMS
def test_longer_wider_and_thinned_runs_agree(key, form):
    chain = markov.chain(form(P), values=[10, 11, 12, 13, 14])
    whole = chain.simulate(key, 50, 9, start=2)
    assert (whole[0] == 12).all()
    assert_same(chain.simulate(key, 20, start=2), whole[:21, 0])
    assert_same(chain.simulate(key, 50, 9, start=2, thin=7, indices=True) + 10, whole[::7])
    assert_same(
        jax.jit(lambda chain: chain.simulate(key, 0, start=np.full(9, 2)))(chain), whole[:1]
    )


def test_thinning_stores_nothing(key):
    def memory(thin):
        return temporary_bytes(
            lambda c: c.simulate(key, 8 * thin, 1000, thin=thin), markov.chain(P)
        )

    assert memory(1 << 20) == memory(1 << 10) < 4 * 1000 << 10


@pytest.mark.slow
def test_a_million_molecules(key):
    urn = markov.ehrenfest(10**6)
    assert sum(np.asarray(x).nbytes for x in jax.tree.leaves(urn)) < 120e6
    end = urn.simulate(key, 10**4, 500, start=0, thin=10**4)[1]
    assert_mean(end, 5e5 * (1 - (1 - 2e-6) ** 10**4))
    k = np.arange(495_000, 505_001)
    np.testing.assert_allclose(urn.stationary()[k], stats.binom.pmf(k, 10**6, 0.5), rtol=1e-6)


def test_fit_recovers_the_matrix(key):
    paths = markov.chain(P).simulate(key, 1000, 200)
    np.testing.assert_allclose(markov.fit(paths, 5).matrix, P, atol=0.02)
    assert_same(jax.jit(lambda x: markov.fit(x, 5).matrix)(paths), markov.fit(paths, 5).matrix)
    with pytest.raises(ValueError, match="State 2 is never left"):
        markov.fit([0, 1, 0, 2], 3)
    np.testing.assert_allclose(
        markov.fit([0, 1], 2, pseudocount=1).matrix, [[1 / 3, 2 / 3], [0.5, 0.5]]
    )


def test_any_pytree_state_with_gradients(key):
    def run(scale, thin=1):
        def step(key, state):
            return {"x": state["x"] + scale * random.normal(key, (2,)), "t": state["t"] + 1}

        return markov.simulate(key, step, {"x": jnp.zeros(2, int), "t": 0}, 10, (3,), thin=thin)

    path = run(1.0)
    assert path["x"].shape == (11, 3, 2) and path["t"][:, 0].tolist() == list(range(11))
    assert_same(run(1.0, 5), jax.tree.map(lambda x: x[::5], path))
    np.testing.assert_allclose(
        jax.grad(lambda s: run(s)["x"].sum())(1.0), path["x"].sum(), rtol=1e-5
    )
    with pytest.raises(ValueError, match="state of one path"):
        markov.simulate(key, lambda key, x: jnp.stack([x, x]), 0.0, 3)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[0.333] * 3] * 3, r"Row 0 of matrix sums to 0\.999.*normalize=True"),
        (pd.DataFrame([[0.5, 0.5], [20, 80]]), r"Row 1 of matrix sums to 100.*normalize=True"),
        (P.T, "transpose"),
        (sparse.csr_matrix(P.T), "transpose"),
        ([[1.5, -0.5], [0, 1]], "non-negative"),
        ([[np.nan, 1], [0, 1]], "finite"),
        ([[1, 0], [0, 0]], "Row 1 of matrix is all zero"),
        ([[0.5, 0.5]], "square"),
    ],
)
def test_matrices_as_people_type_them(matrix, message):
    with pytest.raises(ValueError, match=message):
        markov.chain(matrix)


def test_bad_starts(key):
    chain = markov.chain(P)
    for options, message in [
        ({"start": 5}, "from 0 to 4"),
        ({"start": 0.5}, "indices"),
        ({"initial": MU * 2}, "sum to 1"),
        ({"initial": [1]}, "5 states"),
        ({"start": 0, "initial": MU}, "both"),
        ({"thin": 0}, "thin"),
    ]:
        with pytest.raises(ValueError, match=message):
            chain.simulate(key, 3, **options)
    paths = jax.jit(lambda start: chain.simulate(key, 3, start=start))(jnp.array([0, 7]))
    assert (paths[:, 0] >= 0).all() and (paths[:, 1] == -1).all()
