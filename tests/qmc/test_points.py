import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import qmc
from jaxsim.qmc._directions import direction_numbers
from tests.support import assert_independent, assert_law, assert_same, slow_after


def test_the_plain_sequence_is_scipys_in_every_dimension():
    engine = stats.qmc.Sobol(21201, scramble=False, bits=32)
    np.testing.assert_array_equal(qmc.sobol(None, 64, 21201), engine.random(64))
    np.testing.assert_array_equal(direction_numbers(21201), engine._sv.T)


def test_a_point_depends_on_its_numbers_alone(key):
    whole = qmc.sobol(key, 3000, 7)
    assert (jax.jit(lambda i: qmc.sobol(key, 1500, 2, start=i))(77) == whole[77:1577, :2]).all()
    piece = jax.jit(lambda start: qmc.sobol(key, 30, 3, start=start))
    assert (piece(2041) == whole[2041:2071, :3]).all()
    assert (piece(np.uint32(2**32 - 30)) == qmc.sobol(key, 30, 3, start=2**32 - 30)).all()
    assert np.isnan(piece(-1)).all() and np.isnan(piece(np.uint32(2**32 - 29))).all()


@pytest.mark.parametrize("m", slow_after(1, [12, 24]))
def test_scrambled_points_are_a_net_after_rounding(key, m):
    x = np.asarray(qmc.sobol(key, 1 << m, 2), float)
    assert x.min() > 0 and x.max() < 1
    for k in (0, 1, m // 2, m):
        cells = (x[:, 0] * 2**k).astype(int) << m - k | (x[:, 1] * 2 ** (m - k)).astype(int)
        assert np.bincount(cells).max() == 1


@pytest.mark.parametrize("design", [qmc.sobol, qmc.latin_hypercube])
def test_each_point_is_uniform_in_the_cube(key, design):
    x = np.asarray(jax.vmap(lambda key: design(key, 4, 3))(jax.random.split(key, 1 << 14)))
    for point in x[:, 0], x[:, 3]:
        assert_law(point, stats.uniform())
        assert_independent(point[:, 0], point[:, 2])


def test_the_scramble_has_owens_variance(key):
    """In one dimension it leaves an independent uniform in each stratum: variance 1 / (12 n^3)."""
    keys, n = jax.random.split(key, 1 << 13), 64
    means = np.asarray(jax.vmap(lambda key: qmc.sobol(key, n, 2))(keys), float).mean(1)
    np.testing.assert_allclose(means.var(0) * 12 * n**3, 1, rtol=0.15)


@pytest.mark.parametrize(
    ("n", "dtype"), slow_after(1, [(300_007, "float32"), (1 << 22, "float32"), (50, "bfloat16")])
)
def test_a_latin_hypercube_fills_each_stratum_once(key, n, dtype):
    x = np.asarray(qmc.latin_hypercube(key, n, 2, dtype=dtype), float)
    assert (np.arange(n) == np.sort(np.floor(x * n), axis=0).T).all() and x.min() > 0


def test_narrow_floats_round_toward_their_stratum(key):
    x = qmc.sobol(key, 256, 2, dtype=jnp.bfloat16)
    assert_same(jnp.floor(x.astype("f") * 256), jnp.floor(qmc.sobol(key, 256, 2) * 256))


def test_limits_are_refused_at_once(key):
    for call in [
        lambda: qmc.sobol(key, 4, 21202),
        lambda: qmc.sobol(key, 2**32 + 1, 1),
        lambda: qmc.sobol(key, 4, 1, start=2**32 - 3),
        lambda: qmc.sobol(key, 4, 1, start=0.5),
        lambda: qmc.latin_hypercube(key, 2**22 + 1, 1),
    ]:
        with pytest.raises(ValueError, match="must be"):
            call()
