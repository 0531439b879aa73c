"""A failed draw fails the sum or the estimate that it feeds, whatever the sampler does to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsim import compose, montecarlo, random, walks
from jaxsim._engine.tracking import tracked
from tests.support import assert_same, setting

RATES = np.array([2.0, -1.0, 3.0], "f")
CHANGES = {
    "shifted": lambda k: k + 1,
    "as a float": lambda k: abs(k.astype(float)),
    "compared": lambda k: k > 2,
    "stacked and summed": lambda k: jnp.stack([k, 2 * k], -1).sum(-1),
    "under a custom derivative": lambda k: jax.nn.relu(k * 1.0),
    "under checkpoint": jax.checkpoint(lambda k: k * k),
    "in a branch": lambda k: lax.cond(jnp.array(True), lambda: k + 1, lambda: k),
    "in a scan": lambda k: lax.scan(lambda total, _: (total + k, ()), 0 * k, length=2)[0],
    "in a loop": lambda k: lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + k), (0, 0 * k)
    )[1],
    "as the next rate": lambda k: random.poisson(jax.random.key(1), k + 2.0),
}


@pytest.mark.parametrize("name", CHANGES)
def test_the_mask_follows_the_element(name, key):
    def draw(rates):
        return CHANGES[name](random.geometric(key, 1 / rates))

    values, failed = jax.jit(lambda rates: tracked(lambda: draw(rates)))(RATES)
    assert failed.tolist() == [False, True, False]
    assert_same(values, jax.jit(draw)(RATES))


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        (lambda key, x: jnp.sort(random.geometric(key, 1 / x)), [True] * 3),
        (lambda key, x: jnp.where(x > 0, random.geometric(key, 1 / x), 0), [False] * 3),
        (lambda key, x: random.bernoulli(key, 1 / x), [False, True, False]),
        (lambda key, x: random.rayleigh(key, x) > 1, [False, True, False]),
        (lambda key, x: random.randint(key, 3, 0, x) - 5, [False, True, False]),
        (
            lambda key, x: random.geometric(key, jnp.where(x > 0, 0.5, 1e-30)) + 1,
            [False, True, False],
        ),
        (lambda key, x: random.uniform(key, 3, maxval=x) > 1, [False, True, False]),
        (lambda key, x: -abs(random.rademacher(key, 3)), [False] * 3),
    ],
    ids=[
        "unknown form",
        "masked",
        "a bool",
        "a float",
        "a range",
        "overflow",
        "a relation",
        "a true -1",
    ],
)
def test_what_counts_as_failed(draw, expected, key):
    assert jax.jit(lambda x: tracked(lambda: draw(key, x))[1])(RATES).tolist() == expected


def shifted(p):
    return lambda key, shape: random.geometric(key, p, shape) + 1


@pytest.mark.parametrize("remat3", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_estimates_sums_walks_and_mixtures_fail(key, remat3):
    def results(p):
        def mixed(key, shape):
            return 2 * compose.mixture(key, [1, 1], [shifted(p), random.rademacher], shape)

        return (
            montecarlo.expectation(key, jnp.sqrt, shifted(p), 100).value,
            montecarlo.expectation(key, jnp.abs, mixed, 100).value,
            compose.convolution(key, shifted(jnp.stack([p, 1.0])), 3, 2),
            walks.iid(key, shifted(p), 2),
        )

    with setting("jax_remat3", remat3):
        compiled = jax.jit(results)
        first, second, sums, path = compiled(-1.0)
    assert (
        np.isnan([first, second]).all()
        and sums.tolist() == [-1, 6]
        and path.tolist() == [0, -1, -1]
    )
    assert np.isfinite(compiled(0.5)[:2]).all()


def test_a_draw_names_nothing_for_a_checkpoint_policy(key):
    assert "name[" not in str(jax.make_jaxpr(lambda p: random.geometric(key, p))(0.5))


def test_a_failure_passes_through_the_test_of_a_select_and_of_a_loop(key):
    def failed(use):
        def run(rate):
            return tracked(lambda: use(random.poisson(key, rate)))[1]

        return bool(jax.jit(run)(-1.0).any())

    assert failed(lambda count: jnp.where(count > 3, 1, 2))
    assert failed(lambda count: jax.lax.while_loop(lambda i: i < count, lambda i: i + 1, 0))
