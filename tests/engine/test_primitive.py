import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import jaxsim
from jaxsim import markov, methods, random
from jaxsim._arguments import checks
from tests.support import assert_same


def test_a_draw_is_one_equation_until_it_is_lowered(key):
    text = str(jax.make_jaxpr(lambda a: random.gamma(key, a, 1 << 20))(2.0))
    assert text.count("draw[") == 1 and "while" not in text and "cond" not in text


def test_the_precision_is_that_of_the_call_and_not_of_the_lowering(key):
    def draw(key):
        with jax.enable_x64():
            return jax.lax.convert_element_type(random.normal(key, 5), np.float32)

    assert_same(jax.jit(draw)(key), draw(key))


def test_vmap_and_grad_commute(key):
    keys, a = jax.random.split(key, 3), jnp.array([[1.0, 2], [3, 4], [5, 6]])

    def draw(key, a):
        return random.rayleigh(key, a, (300, 2)).sum()

    inside = jax.vmap(jax.grad(draw, 1))(keys, a)
    assert_same(jax.grad(lambda a: jax.vmap(draw, (0, 1))(keys, a.T).sum())(a), inside)
    assert_same(inside[1], jax.grad(draw, 1)(keys[1], a[1]))


def test_checks_can_be_silenced(key):
    with jaxsim.without_checkify():
        assert checkify.checkify(jax.jit(lambda a: random.rayleigh(key, a)))(-1.0)[0].get() is None
    assert (
        "scale must be"
        in checkify.checkify(jax.jit(lambda a: random.rayleigh(key, a)))(-1.0)[0].get()
    )


def test_checks_still_raise_if_jax_moves_its_rule_table(key, monkeypatch):
    monkeypatch.setattr(checks, "_HAS_RULE", False)
    error, _ = checkify.checkify(jax.jit(lambda a: random.rayleigh(key, a, 13)))(-1.0)
    assert "scale must be" in error.get()


@pytest.mark.parametrize(
    ("function", "bad", "message"),
    [
        (lambda p: markov.chain([[p, 0.5], [0.5, 0.5]]).stationary()[0], 0.7, "sums to"),
        (lambda u: methods.invert_cdf(jnp.tanh, 0.0)(u), 1.5, "u must be"),
    ],
)
def test_checks_outside_a_law_leave_no_effect_and_survive_grad(function, bad, message):
    assert not jax.make_jaxpr(function)(0.5).effects
    assert message in checkify.checkify(jax.grad(jax.jit(function)))(bad)[0].get()
