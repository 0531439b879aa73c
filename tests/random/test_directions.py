"""The von Mises-Fisher and Wishart laws over their ranges, with their gradients."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxsim import random
from tests.support import assert_law, assert_mean, slow_after

KAPPAS = np.array([0, 0.5, 30, 3000, 1e8], "f")


def angle_cdf(dim, kappa):
    angle = np.linspace(0, min(np.pi, (dim**0.5 + 9) / max(kappa, 1) ** 0.5), 200_001)
    logs = special.xlogy(dim - 2, np.sin(angle)) - 2 * kappa * np.sin(angle / 2) ** 2
    levels = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), initial=0)
    return lambda x: np.interp(x, angle, levels / levels[-1])


@pytest.mark.parametrize("dim", slow_after(1, [2, 3, 7, 4096]))
def test_the_angle_from_the_mean_and_its_slope(key, dim):
    mu = np.random.default_rng(dim).normal(size=dim)
    draws = min(1 << 15, (1 << 22) // dim)

    def draw(kappa):
        return random.vonmises_fisher(key, 1e-20 * mu, kappa[:, None], (len(KAPPAS), draws))

    x, slopes = (
        np.asarray(y, float) for y in jax.jit(lambda k: jax.jvp(draw, [k], [1 + 0 * k]))(KAPPAS)
    )
    unit = mu / np.linalg.norm(mu)
    np.testing.assert_allclose(np.linalg.norm(x, axis=-1), 1, atol=1e-5)
    for kappa, rows, slope in zip(KAPPAS.tolist(), x, slopes, strict=True):
        across = rows - np.outer(rows @ unit, unit)
        assert_law(np.arctan2(np.linalg.norm(across, axis=-1), rows @ unit), angle_cdf(dim, kappa))
        assert_mean(across[:, 0], 0, 1e-6)
        if kappa < 1e8:  # In an exponential family, the slope of the mean is the variance.
            cosines = np.cos(angle := np.linspace(0, np.pi, 400_001))
            masses = np.diff(angle_cdf(dim, kappa)(angle))
            variance = np.cov(cosines[1:], aweights=masses, ddof=0)
            assert_mean(slope @ unit, variance, 1e-3 * variance)


@pytest.mark.parametrize("mu", [[0.0, 0.6, -0.8], [-1.0, 0.0, 0.0]])
def test_the_slope_in_the_mean_direction(key, mu):
    step, length = np.array([1, 2, 3], "f"), 1 / np.tanh(4) - 1 / 4
    _, slopes = jax.jvp(
        lambda mu: random.vonmises_fisher(key, mu, 4.0, 1 << 15), [np.array(mu, "f")], [step]
    )
    for column, expected in zip(slopes.T, length * (step - step @ mu * np.array(mu)), strict=True):
        assert_mean(column, expected, 1e-5)


@pytest.mark.parametrize(("dim", "df"), slow_after(1, [(5, 4.3), (1, 0.2), (3, 1e5)]))
def test_wishart_forms_and_gradients(key, dim, df):
    rng = np.random.default_rng(0)
    scale, step = (
        np.atleast_2d(np.cov(rng.normal(size=(dim, 3 * dim)))).astype("f") for _ in range(2)
    )
    x, slopes = jax.jvp(lambda scale: random.wishart(key, df, scale, 1 << 15), [scale], [step])
    assert (x == x.mT).all()
    for v in [*np.eye(dim), np.ones(dim)]:
        assert_law(v @ np.asarray(x, float) @ v / (v @ scale @ v), stats.chi2(df))
        assert_mean(v @ np.asarray(slopes, float) @ v, df * v @ step @ v, 1e-5 * df)


def test_mistakes_are_named(key):
    for call, message in [
        (lambda: random.vonmises_fisher(key, [0, 0], 1), "no direction"),
        (lambda: random.vonmises_fisher(key, [1], 1), "at least 2"),
        (lambda: random.wishart(key, 2, np.eye(3)), "above 2"),
        (lambda: random.wishart(key, 5, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: random.wishart(key, 5, [1, 2]), "square"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_an_odd_number_of_directions_begins_an_even_one(key):
    odd, even = (random.vonmises_fisher(key, [1, 2, 2], 3.0, n) for n in (70_001, 70_002))
    np.testing.assert_allclose(odd, even[:-1], atol=1e-5)


def test_a_million_angles_follow_the_exact_distribution(key):
    """In three dimensions the cosine is a truncated exponential."""
    cosines = random.vonmises_fisher(key, [0.0, 0.0, 1.0], 8.0, 1 << 20)[:, 2]
    assert_law(1 - np.asarray(cosines, float), stats.truncexpon(16, scale=1 / 8))
