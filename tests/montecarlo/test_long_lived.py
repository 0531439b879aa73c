"""Estimates in a process that goes on: they keep nothing, miss no change, and compile once."""

import collections
import contextlib
import gc
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

from jaxsim import compose, markov, montecarlo, random, stats
from jaxsim._engine import closures
from tests.montecarlo.catalogue import ESTIMATES
from tests.optional import optional
from tests.support import assert_same, slow_after

NAMES = [x for x in ESTIMATES if "sampler" not in x and "integrate" not in x]
NAMES.sort(key=lambda name: name not in ("mean", "slope of mean"))


@contextlib.contextmanager
def no_compiling():
    """A program that is found in the cache on disk is lowered all the same."""
    events = []

    def listener(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)
    assert not [x for x in events if x.endswith("jaxpr_to_mlir_module_duration")]


@pytest.mark.parametrize("name", slow_after(2, NAMES))
def test_a_new_closure_is_seen_and_neither_compiled_nor_kept(key, name):
    def call(number, t):
        data = np.full(3, number, "f")

        def draw(key, t):
            start = t * (data * random.exponential(key)).sum()
            return lax.scan(lambda x, _: (number * x, None), start, length=2)[0]

        return ESTIMATES[name](key, t, draw), weakref.ref(data)

    unit, _ = call(1.0, 0.5)
    with no_compiling():
        found, data = call(2.0, 0.5)
        call(3.0, 0.7)
    if name == "probability":  # The result is 3 times an exponential, and then 24 times.
        assert np.allclose([unit, found], np.exp([-1.1 / 3, -1.1 / 24]), atol=0.02)
    else:
        assert_same(found, 8 * unit)
    gc.collect()
    assert data() is None


def test_the_functions_of_a_distribution_and_of_an_integral(key):
    def call(scale):
        def sampler(key, shape):
            return scale * random.uniform(key, shape)

        mean = montecarlo.expectation(
            key, lambda x: x * scale, sampler, 100, log_weight=jnp.zeros_like
        )
        return np.array(
            [mean.value, montecarlo.integrate(key, lambda x: x * scale, 0, scale, 100).value]
        )

    unit = call(1.0)
    with no_compiling():
        assert_same(call(2.0), unit * np.array([4, 8], "f"))


def in_a_jit(f):
    return jax.jit(lambda key: f(random.uniform(key)))


def in_a_chain(f):
    return lambda key: markov.simulate(key, lambda key, x: f(random.uniform(key)), 0.0, 1)[-1]


def in_a_sum(f):
    return lambda key: compose.convolution(key, lambda key, shape: f(random.uniform(key, shape)), 2)


def in_a_partial(f):
    return Partial(lambda x, key: f(x * random.uniform(key)), 2)


@pytest.mark.parametrize("wrap", [in_a_jit, in_a_chain, in_a_sum, in_a_partial])
def test_arrays_are_found_wherever_they_are_closed_over(key, wrap):
    def call(number):
        data = np.full(2, number, "f")
        found = montecarlo.mean(key, wrap(lambda x: (x * data).sum()), 100).value
        return found, weakref.ref(data)

    unit, first = call(1)
    with no_compiling():
        found, second = call(4)
    assert_same(found, 4 * unit)
    gc.collect()
    assert first() is None and second() is None


def test_what_is_changed_in_place_is_seen(key):
    data, options = np.ones(2, "f"), {"count": 1, "function": jnp.abs}

    def simulate(key):
        turns = lax.while_loop(lambda x: x < options["count"], lambda x: x + 1, 0)
        return options["function"](data.sum() * turns) + 0 * (data * random.normal(key)).sum()

    def value():
        return montecarlo.mean(key, simulate, 10).value

    assert value() == 2
    data[0] = 2
    assert value() == 3
    options["count"] = 2
    assert value() == 6
    options["function"] = jnp.negative
    assert value() == -6


def test_an_updated_flax_module_is_seen(key):
    nnx = optional("flax.nnx")

    class Model(nnx.Module):
        def __init__(self):
            self.scale = nnx.Param(jnp.array(1.0))

        def __call__(self, key):
            return self.scale[...] * random.uniform(key)

    model = Model()
    before = montecarlo.mean(key, model, 100).value
    model.scale[...] = jnp.array(8.0)
    with no_compiling():
        after = montecarlo.mean(key, model, 100).value
    assert after == 8 * before


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_a_number_that_only_a_custom_derivative_reads_is_seen(key, mode):
    def slope(factor):
        if mode == "jvp":
            scaled = jax.custom_jvp(lambda x: x)
            scaled.defjvps(lambda tangent, *_: factor * tangent)
        else:
            scaled = jax.custom_vjp(lambda x: x)
            scaled.defvjp(lambda x: (x, None), lambda _, cotangent: (factor * cotangent,))
        return montecarlo.gradient(
            key, lambda key, t: scaled(t + random.normal(key)), 0.0, 10
        ).value

    assert (slope(2.0), slope(3.0)) == (2, 3)
    with no_compiling():
        assert slope(2.0) == 2


def test_such_a_number_is_seen_where_only_the_draws_move(key):
    def slope(factor):
        f = jax.custom_jvp(lambda x: x)
        f.defjvps(lambda tangent, *_: factor * tangent)
        return jax.grad(lambda t: montecarlo.expectation(key, f, stats.norm(t), 16).value)(0.0)

    assert (slope(2.0), slope(3.0)) == pytest.approx((2, 3))


def test_a_warning_names_the_line_of_a_loop_that_was_rebuilt(key):
    def simulate(key, t):
        rows = t * jax.random.gumbel(key, (3,)) ** 2
        return lax.scan(lambda x, row: (0.5 * x + jnp.floor(row**3), None), 0.0, rows)[0]

    with pytest.warns(montecarlo.GradientWarning) as seen:
        montecarlo.gradient(key, simulate, 1.0, 10)
    assert (seen[0].filename, seen[0].lineno) == (__file__, simulate.__code__.co_firstlineno + 2)


def test_every_call_warns_of_a_jump(key):
    def digital(key, t):
        return jnp.floor(t * jax.random.gumbel(key) ** 3)

    for _ in range(2):
        with pytest.warns(montecarlo.GradientWarning):
            jax.grad(lambda t: montecarlo.mean(key, lambda key: digital(key, t), 10).value)(1.0)
        with pytest.warns(montecarlo.GradientWarning):
            montecarlo.gradient(key, digital, 1.0, 10)


def test_programs_last_as_long_as_their_functions(key, monkeypatch):
    monkeypatch.setattr(closures, "_RECENT_PROGRAMS", 1)
    monkeypatch.setattr(closures, "_programs", collections.OrderedDict())

    def kept(key):
        return key

    montecarlo.replicate(key, kept, 5)
    for n in (2, 3, 4):
        montecarlo.replicate(key, lambda key: random.split(key), n)
    gc.collect()
    with no_compiling():
        montecarlo.replicate(key, kept, 5)
    assert len(closures._programs) == 1


def test_a_new_distribution_is_not_compiled(key):
    with warnings.catch_warnings(action="error"):
        montecarlo.expectation(key, lambda x: x, stats.norm(1.0), 100)
        with no_compiling():
            found = montecarlo.expectation(key, lambda x: x, stats.norm(50.0), 100)
    assert found.value > 49
