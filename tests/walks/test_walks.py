import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsim import random, walks
from tests.support import assert_law, assert_mean, assert_same, assert_share, slow_after

WALKS = {
    "simple": lambda key, steps, shape: walks.simple(key, steps, shape, p=0.4),
    "lattice": lambda key, steps, shape: walks.simple(key, steps, shape, dim=3),
    "iid": lambda key, steps, shape: walks.iid(key, random.laplace, steps, shape),
    "brownian": lambda key, steps, shape: walks.brownian(
        key, np.arange(steps + 1) ** 2, shape, dim=2
    ),
}


@pytest.mark.parametrize("walk", slow_after(1, [*WALKS.values()]), ids=WALKS)
def test_a_longer_run_begins_with_the_shorter(key, walk):
    long = walk(key, 100, (4,))
    assert len(long) == 101 and not long[0].any()
    assert_same(walk(key, 32, ()), long[:33, 0])
    assert_same(walk(key, 0, (4,)), long[:1])


@pytest.mark.parametrize("p", [0.5, 0.3, 1e-5, 0.999])
def test_steps_are_independent_with_probability_p(key, p):
    steps = np.diff(walks.simple(key, 96, 20_000, p=p), axis=0)
    assert set(np.unique(steps)) == {-1, 1}
    assert_share(steps == 1, p)
    assert_law((steps == 1).sum(axis=0), stats.binom(96, p))


def test_a_lattice_walk_picks_one_of_its_neighbours(key):
    steps = np.diff(walks.simple(key, 100, 1000, dim=3), axis=0).reshape(-1, 3)
    assert (abs(steps).sum(axis=1) == 1).all()
    assert_law(2 * abs(steps).argmax(axis=1) + (steps.sum(axis=1) > 0), np.ones(6))


def test_the_endpoint_of_two_billion_steps(key):
    x = np.asarray(walks.endpoint(key, 2**31 - 1, 100_000), np.int64)
    assert (x % 2 == 1).all()
    assert_law((x + 2**31 - 1) // 2, stats.binom(2**31 - 1, 0.5))


def test_running_sums_do_not_drift(key):
    path = walks.iid(key, lambda key, shape: jnp.full(shape, 0.1), 10**6)
    np.testing.assert_allclose(path, np.arange(10**6 + 1) * float(np.float32(0.1)), rtol=1.2e-7)


def test_brownian_motion_on_an_uneven_grid(key):
    times = np.array([0.01, 0.5, 0.5, 7.0])
    paths = walks.brownian(key, times, 100_000, diffusivity=2.0, drift=[0, -1], start=[3, 0], dim=2)
    for t, x in zip(times, np.asarray(paths), strict=True):
        assert_law(x[:, 0], stats.norm(3, (4 * t) ** 0.5))
        assert_law(x[:, 1], stats.norm(-t, (4 * t) ** 0.5))
    assert_mean((paths[1, :, 0] - 3) * (paths[3, :, 0] - 3), 2)
    assert_mean((paths[3, :, 0] - 3) * paths[3, :, 1], 0)
    with pytest.raises(ValueError, match="in order"):
        walks.brownian(key, [0, 2, 1])
    assert np.isnan(jax.jit(walks.brownian)(key, jnp.array([0.0, 2, 1]))).all()


def test_heat_kernel_and_diffusivity(key):
    x, times = np.linspace(-5, 5, 11), np.linspace(0, 2, 51) ** 2
    np.testing.assert_allclose(
        walks.heat_kernel(x, 3, diffusivity=0.7, start=1), stats.norm.pdf(x, 1, 4.2**0.5), rtol=1e-5
    )
    paths = walks.brownian(key, times, 20_000, diffusivity=0.7)
    np.testing.assert_allclose(walks.diffusivity(paths, np.diff(times)), 0.7, rtol=0.01)
    np.testing.assert_allclose(walks.diffusivity(walks.simple(key, 50, 4, dim=2), 0.5), 0.5)
    with pytest.raises(ValueError, match="t must be positive"):
        walks.heat_kernel(0, 0)
