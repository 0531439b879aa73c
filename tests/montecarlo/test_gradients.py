"""Gradients of simulations: each has its exact value, or is loud."""

import contextlib
import json
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsim
from jaxsim import compose, markov, methods, montecarlo, random, stats, walks
from jaxsim.random._discrete.poisson import _score as poisson_score
from tests.catalogue import ENTRIES
from tests.montecarlo.slopes import KEY, N, assert_slope
from tests.support import SIGMAS, slow_after, temporary_bytes

pytestmark = pytest.mark.filterwarnings("error::jaxsim.montecarlo.GradientWarning")
PRIZES = jnp.array([4.0, 1.0, 9.0])


def assert_as_released(name, found):
    """These are the values of 0.4.0. Sums may be grouped differently, but the runs are the same."""
    value, stderr = json.loads(Path(__file__).with_name("released_gradients.json").read_text())[
        name
    ]
    assert abs(found.value - value) <= 2e-5 * abs(value) + 0.02 * stderr
    assert abs(found.stderr - stderr) <= 2e-3 * stderr + 1e-6 * abs(value)


def shares(t):
    return jnp.stack([t, 0.5 - t, 0.5])


def branch(key, t):
    coin, count = random.split(key)
    draws = (lambda: random.poisson(count, 10 * t), lambda: random.geometric(count, 0.5))
    return lax.cond(random.bernoulli(coin, t), *draws)


def ruin(key, t):
    def step(state):
        return state[0] + 1, state[1] + 2 * random.bernoulli(random.fold_in(key, state[0]), t) - 1

    return lax.while_loop(lambda state: state[1] > 0, step, (0, 1))[0]


def coins_drawn_ahead(key, t):
    return lax.scan(lambda n, u: (n + (t * t > u), None), 0, random.uniform(key, 5))[0] ** 2


def claims(key, t):
    count, sizes = random.split(key)
    return compose.convolution(sizes, stats.expon(scale=t), random.poisson(count, t))


def two_states(key, t):
    chain = markov.chain([[1 - t, t], [0.0, 1.0]], values=[0.0, 2.0])
    return chain.simulate(key, 4, initial=[1 - t, t], thin=2)[-1]


def resampled(method):
    return lambda key, t: PRIZES[methods.resample(key, shares(t), 3, method=method)].mean()


#: The simulation, the parameter, and the derivative of the mean there.
MODELS = {
    "poisson": (lambda key, t: random.poisson(key, t, (2,)).prod(), 3.0, 6),
    "binomial": (lambda key, t: random.binomial(key, 10, t) ** 2, 0.3, 64),
    "geometric": (random.geometric, 0.25, -16),
    "negative binomial": (lambda key, t: random.negative_binomial(key, t, 1 / t) ** 2, 2.0, 20),
    "logseries": (random.logseries, 0.5, 1.6080),
    "zipf": (lambda key, t: random.zipf(key, t) == 1, 2.0, 0.34649),
    "multinomial": (lambda key, t: random.multinomial(key, 6, shares(t))[:2].prod(), 0.1, 9),
    "choice": (lambda key, t: random.choice(key, PRIZES, p=shares(t)), 0.2, 3),
    "two distinct": (
        lambda key, t: random.choice(key, 3, 2, False, shares(t))[1] == 0,
        0.2,
        1.0204,
    ),
    "tokens": (
        lambda key, t: random.categorical(key, PRIZES, temperature=t, top_k=2),
        5.0,
        -0.0786,
    ),
    "many logits": (lambda key, t: random.categorical(key, t * jnp.arange(99.0)), 0.0, 816.67),
    "table": (lambda key, t: methods.guide_table(shares(t), PRIZES).sample(key, 3).mean(), 0.2, 3),
    "chain": (two_states, 0.2, 10 * 0.8**4),
    "walk": (lambda key, t: walks.simple(key, 5, p=t)[-1] ** 2, 0.7, 32),
    "truncation": (lambda key, t: stats.truncate(stats.geom(t), 2).sample(key), 0.5, -4),
    "mixture of counts": (
        lambda key, t: stats.mixture([t, 1 - t], [stats.geom(t), stats.geom(0.2)]).sample(key),
        0.5,
        -5,
    ),
    "mixture with a gap": (
        lambda key, t: stats.mixture([t, 1 - t], stats.uniform(np.array([9.0, 0]))).sample(key),
        0.5,
        9,
    ),
    "marked twice": (lambda key, t: PRIZES[stats.categorical(shares(t)).sample(key)], 0.2, 3),
    "systematic": (resampled("systematic"), 0.2, 3),
    "stratified": (resampled("stratified"), 0.2, 3),
    "cond": (branch, 0.4, 6),
    "while": (ruin, 0.2, 2 / 0.36),
    "coins": (coins_drawn_ahead, 0.5, 15),
    "compound": (claims, 3.0, 6),
    "checkpoint": (jax.checkpoint(lambda key, t: random.geometric(key, t) ** 2), 0.5, -28),
    "digital": (lambda key, t: stats.norm(t).sample(key) > 1, 0.0, 0.24197),
    "kinks": (lambda key, t: jax.nn.leaky_relu(t + random.normal(key), 0.2).clip(-50), 0.0, 0.6),
}
MORE = {
    "multinomial resampling": (resampled("multinomial"), 0.2, 3),
    "endpoint": (lambda key, t: walks.endpoint(key, 5, p=t) ** 2, 0.7, 32),
    "walk in the plane": (lambda key, t: walks.simple(key, 5, p=t, dim=2)[-1, 0], 0.7, 5),
    "iid walk": (lambda key, t: walks.iid(key, stats.poisson(t), 3)[-1] ** 2, 1.0, 21),
    "general chain": (
        lambda key, t: markov.simulate(key, lambda k, x: random.poisson(k, t * x), 1, 2)[-1],
        1.5,
        3,
    ),
    "pmf": (lambda key, t: methods.search_pmf(key, stats.poisson(t), max_terms=50), 2.0, 1),
    "compose.mixture": (
        lambda key, t: compose.mixture(key, [t, 1 - t], [stats.norm(3.0), random.normal]),
        0.5,
        3,
    ),
    "compose.truncated": (lambda key, t: compose.truncated(key, stats.geom(t), low=2), 0.5, -4),
    "order statistic": (
        lambda key, t: stats.order_statistic(stats.bernoulli(t), 3, 3).sample(key),
        0.5,
        0.75,
    ),
    "logits": (lambda key, t: stats.binom(8, logits=t).sample(key), 0.0, 2),
}


@pytest.mark.parametrize("name", slow_after(len(MODELS), [*MODELS, *MORE]))
def test_the_gradient_is_unbiased(name):
    assert_as_released(name, assert_slope(*(MODELS | MORE)[name]))


WITH_PARAMETERS = [x for x in ENTRIES if x.parameters and isinstance(x.parameters[0], float)]
#: These alone may refuse. Any other that raises has lost its score.
REFUSED = {"random.erlang", "random.erlang product", "methods.rejection", "methods.rejection_box"}


@pytest.mark.slow
@pytest.mark.parametrize("entry", WITH_PARAMETERS, ids=lambda entry: entry.name)
def test_every_sampler_has_an_unbiased_gradient_or_raises(entry):
    first, *others = entry.parameters

    def simulate(key, t):
        return jnp.arctan(1.0 * entry.statistic(entry.draw(key, (), t, *others)) - 0.5)

    if entry.name in REFUSED:
        with pytest.raises(TypeError, match="no reparameterised gradient"):
            montecarlo.gradient(KEY, simulate, first, N)
        return
    found = montecarlo.gradient(KEY, simulate, first, N)
    step = 0.02 * abs(first) or 0.02
    ends = (partial(simulate, t=first + x) for x in (step, -step))
    right = montecarlo.mean(KEY, lambda key, ends=(*ends,): ends[0](key) - ends[1](key), 8 * N)
    error = np.hypot(found.stderr, right.stderr / (2 * step))
    assert abs(found.value - right.value / (2 * step)) <= SIGMAS * error + 0.01 * abs(found.value)


#: Continuous functions of JAX that compare inside: one for each file and name that is trusted.
CONTINUOUS = {
    "nn": jax.nn.elu,
    "scipy": lambda x: jax.scipy.special.log_ndtr(4 * x),
    "third party": lambda x: jax.scipy.special.betaln(4 + 9 * x * x, 3.0),
    "linalg": lambda x: jnp.linalg.pinv(jnp.array([[9 + x, 2], [0, 10]])),
    "interp": lambda x: jnp.interp(x, jnp.arange(3.0), PRIZES),
    "hypot": lambda x: jnp.hypot(x, 1.0),
    "sinc": jnp.sinc,
    "median": lambda x: jnp.median(jnp.append(PRIZES - 4, x)),
    "quantile": lambda x: jnp.quantile(jnp.append(PRIZES - 4, x), 0.4),
}


def test_the_continuous_functions_of_jax_are_quiet_and_right():
    def results(x):
        return jnp.stack([function(x).sum() for function in CONTINUOUS.values()])

    found = montecarlo.gradient(KEY, lambda key, t: results(t + random.normal(key)), 0.5, N)
    # For a normal z, the slope of E f(t + z) is E z f(t + z), which needs no derivative of f.
    z = np.linspace(-7, 7, 2801, dtype="f")
    weights = z * np.exp(-z * z / 2) * (z[1] - z[0]) / np.sqrt(2 * np.pi)
    right = weights @ np.asarray(jax.jit(jax.vmap(results))(0.5 + z), float)
    assert (abs(found.value - right) <= SIGMAS * found.stderr + 1e-3 * abs(right)).all()
    assert (SIGMAS * found.stderr <= 0.25 * abs(right)).all()


#: A count, and two derivatives of the mean of its cube where its parameter is 2.
CUBES = [
    (lambda key, t: random.bernoulli(key, t / 4, 3).sum(), [25.5 / 4, 54 / 16]),
    (random.poisson, [25, 18]),
]


@pytest.mark.parametrize(("count", "right"), slow_after(1, CUBES))
def test_mean_has_the_runs_of_replicate_and_derivatives_of_any_order(count, right):
    def results(t, key):
        return {
            "cube": count(key, t) ** 3.0,
            "pair": random.normal(random.fold_in(key, 1), 2),
        }

    runs, found = (
        f(KEY, partial(results, 2.0), 1000) for f in (montecarlo.replicate, montecarlo.mean)
    )
    assert_allclose(found["pair"].value, runs["pair"].mean(0), 1e-4)
    assert_allclose(found["cube"].stderr, runs["cube"].std(ddof=1) / 1000**0.5, 1e-4)

    def cube(t):
        return montecarlo.mean(KEY, partial(results, t), 1 << 19)["cube"].value

    assert_allclose(jax.jvp(jax.grad(cube), (2.0,), (1.0,)), right, 0.05)


def test_reverse_mode_goes_through_a_while_loop_and_the_error_bar_has_a_gradient():
    def estimate(t):
        found = montecarlo.mean(KEY, lambda key: claims(key, t), 1 << 17)
        return jnp.stack([found.value, found.stderr**2 * found.n])

    assert_allclose(jax.jacrev(estimate)(1.0), [2, 6], 0.1)


def test_trees_of_many_parameters_and_of_results():
    def simulate(key, params):
        counts = random.poisson(key, params["rates"])
        return counts.sum(), params["price"] * counts[:2]

    params = {"rates": jnp.linspace(1, 2, 40).reshape(40), "price": 3.0}
    total, takings = montecarlo.gradient(KEY, simulate, params, 6400)
    assert total["rates"].df >= 63 and takings["rates"].value.shape == (2, 40)
    assert_allclose(total["rates"].value, 1, 1e-3)
    assert_allclose(takings["price"].value, params["rates"][:2], 0.06)


def epidemic(key, contact, size=1e5):
    def day(state, key):
        (healthy, ill), (catching, healing) = state, random.split(key)
        caught = random.binomial(catching, healthy, -jnp.expm1(-contact * ill / size))
        return (healthy - caught, ill + caught - random.binomial(healing, ill, 0.1)), None

    return 1 - lax.scan(day, (0.99 * size, 0.01 * size), random.split(key, 30))[0][0] / size


def test_the_linear_term_takes_the_noise_out_of_an_epidemic():
    found = assert_slope(epidemic, 0.3, 3.8654)
    assert_as_released("epidemic", found)
    assert found.n * (found.stderr / found.value) ** 2 < 3.5 / 70


def test_the_linear_term_follows_branches_and_lookups():
    def simulate(key, t):
        coin, pick = random.split(key)
        return (
            jnp.where(random.bernoulli(coin, t), 5.0, 1.0)
            + PRIZES[random.choice(pick, 3, p=shares(t))]
        )

    assert assert_slope(simulate, 0.2, 7).stderr < 1e-4


def test_the_other_estimators_run_what_they_name():
    def simulate(key, t):
        return t * random.geometric(key, 1 / t) ** 2

    assert_slope(simulate, 3.0, 15, estimator="pathwise")
    assert_slope(simulate, 3.0, 33, estimator="straight_through")
    by_ratio = assert_slope(lambda key, t: stats.norm(t).sample(key), 0.0, 1, estimator="score")
    assert by_ratio.stderr > 1e-3


ENDS = np.array([0, 2])
#: Functions of three counts, and the slope of their sum if the mean of each count has a slope of 1.
OF_COUNTS = {
    "gather": (lambda x: x[ENDS], 2),
    "set": (lambda x: x.at[ENDS].set(0), 1),
    "add": (lambda x: jax.ops.segment_sum(x, np.array([0, 0, 1]), 2), 3),
    "dot": (lambda x: x @ np.array([1, 2, 3]), 6),
    "tile": (lambda x: jnp.tile(x, 2), 6),
    "sort": (jnp.sort, 3),
    "argsort": (jnp.argsort, 0),
    "top_k": (lambda x: lax.top_k(x, 2)[0], 2),
    "cummax": (lax.cummax, 3),
    "relu": (lambda x: jax.nn.relu(x + 1), 3),
    "device_put": (lambda x: jax.device_put(x, jax.devices()[0]), 3),
}


@pytest.mark.parametrize("name", OF_COUNTS)
def test_straight_through_follows_counts_as_it_would_floats(key, name):
    function, slope = OF_COUNTS[name]

    def simulate(key, t):
        return 1.0 * function(random.binomial(key, 1, t, (3,), int)).sum()

    found = montecarlo.gradient(key, simulate, 0.4, 64, estimator="straight_through")
    np.testing.assert_allclose(found.value, slope, rtol=1e-5)


def test_unchanged_code_has_a_gradient_under_the_patch():
    with jaxsim.patch():
        assert_slope(lambda key, t: jax.random.binomial(key, 10, t) ** 2, 0.3, 64)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key, t: (lambda z: t + z + z * z > 1)(random.normal(key)),
        lambda key, t: jnp.round(t + random.exponential(key)),
        lambda key, t: (t * random.uniform(key, 3)).argmax(),
        lambda key, t: random.normal(key, 3).max() > t,
        lambda key, t: jax.random.categorical(key, t * PRIZES),
        lambda key, t: (lambda u: u * (u < t / 2))(random.uniform(key)),
        lambda key, t: jax.random.poisson(key, t),
        lambda key, t: jax.random.binomial(key, 5, t / 2),
    ],
)
def test_a_jump_that_cannot_be_followed_warns_at_the_user_s_line(simulate):
    with pytest.warns(montecarlo.GradientWarning, match="stop_gradient") as seen:
        jax.make_jaxpr(lambda t: montecarlo.gradient(KEY, simulate, t, 100))(1.0)
    assert {(x.filename, x.lineno) for x in seen} == {(__file__, simulate.__code__.co_firstlineno)}
    jax.make_jaxpr(
        lambda t: montecarlo.gradient(
            KEY, lambda key, t: simulate(key, lax.stop_gradient(t)), t, 100
        )
    )(1.0)


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda key, t: random.poisson(key, t) * random.normal(key), "one key"),
        (lambda key, t: jax.vmap(partial(random.poisson, key))(t * PRIZES).prod(), "one key"),
        (lambda key, t: lax.map(lambda x: random.poisson(key, x), t * PRIZES).prod(), "one key"),
        (resampled("residual"), "no reparameterised"),
        (lambda key, t: compose.maximum(key, stats.poisson(t), 3), "no reparameterised"),
    ],
)
def test_what_would_be_wrong_raises(simulate, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.make_jaxpr(lambda t: montecarlo.gradient(KEY, simulate, t, 100))(0.2)


def test_a_moving_edge_or_a_failed_draw_gives_nan():
    slope = jax.jit(
        lambda t: montecarlo.gradient(KEY, lambda key, t: random.poisson(key, t) ** 2, t, 99).value
    )
    assert np.isnan([slope(0.0), slope(-1.0)]).all()
    with pytest.warns(montecarlo.GradientWarning, match="test_gradients.py, line .* a support"):
        found = montecarlo.gradient(KEY, lambda k, t: stats.uniform(0.0, t).sample(k) > 1, 2.0, 99)
    assert np.isnan(found.value)


@pytest.mark.parametrize(
    ("f", "law", "proposal", "at", "right"),
    [
        (jnp.square, stats.geom, None, 0.5, -28),
        (jnp.floor, lambda t: stats.expon(scale=t), None, 2.0, 0.97942),
        (lambda x: x, stats.geom, lambda t: stats.geom(t / 2), 0.5, -4),
        (lambda x: x > 4, stats.norm, lambda t: stats.norm(t + 4), 0.0, 1.3383e-4),
        (lambda x: x, lambda t: stats.uniform(0.0, t), lambda _: stats.uniform(0, 5), 2.0, np.nan),
        (lambda x: x, lambda t: methods.alias_table(shares(t)), None, 0.2, -1),
    ],
)
def test_the_gradient_of_an_expectation(f, law, proposal, at, right):
    def value(t):
        return montecarlo.expectation(
            KEY, f, law(t), 1 << 18, proposal=proposal and proposal(t)
        ).value

    with pytest.warns(match="is NaN") if np.isnan(right) else contextlib.nullcontext():
        assert_allclose(jax.grad(value)(at), right, 0.03)


def test_a_smooth_expectation_keeps_its_pathwise_gradient():
    def value(t, **options):
        return montecarlo.expectation(KEY, jnp.sin, stats.norm(t), 1000, **options).value

    assert_allclose(jax.grad(value)(0.3), jax.grad(partial(value, estimator="pathwise"))(0.3), 1e-6)


def test_a_draw_outside_an_estimate_has_no_mark_and_a_cached_one_gets_it():
    draw = jax.jit(lambda key, t: random.poisson(key, t))
    for _ in range(2):
        assert "mark" not in str(jax.make_jaxpr(draw)(KEY, jnp.float32(3)))
        assert_slope(draw, jnp.float32(3), 1)


def test_memory_does_not_grow_with_n():
    def needed(n):
        return temporary_bytes(
            lambda t: montecarlo.gradient(KEY, random.geometric, t, n).value, 0.4
        )

    assert needed(1 << 30) < 1.2 * needed(1 << 24)


@jax.custom_vjp
def clipped_gradient(x):
    return x


clipped_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -1e6, 1e6),))


def test_a_custom_vjp_takes_part():
    """It has no forward mode, which the pilots and a single parameter would otherwise use."""

    def simulate(key, t):
        return jax.jit(clipped_gradient)(t * t) * random.geometric(key, 1 / t)

    def by_proposal(t):
        return montecarlo.expectation(
            KEY,
            lambda x: clipped_gradient(t * x),
            stats.expon(scale=t),
            N,
            proposal=stats.expon(0, 4),
        ).value

    assert_slope(simulate, 2.0, 12)
    assert_allclose(jax.grad(by_proposal)(2.0), 4, rtol=0.05)


def test_an_event_too_rare_to_be_seen_is_no_silent_zero():
    with pytest.warns(montecarlo.ErrorBarWarning, match="too few draws"):
        linear = montecarlo.gradient(KEY, lambda key, p: 3.0 * random.bernoulli(key, p), 1e-8, 999)
    assert_allclose(linear.value, 3, rtol=1e-5)
    with pytest.warns(montecarlo.ErrorBarWarning, match="too few draws"):
        tail = montecarlo.gradient(KEY, lambda key, t: random.geometric(key, t) > 40, 0.5, 999)
    assert not tail.is_reliable


def test_an_integral_warns_of_a_jump_that_moves():
    def trace(f, low=lambda t: 0.0):
        def integral(t):
            return montecarlo.integrate(KEY, lambda x: f(x, t), low(t), 1.0, 100).value

        jax.make_jaxpr(jax.grad(integral))(0.3)

    with pytest.warns(montecarlo.GradientWarning, match="test_gradients.py"):
        trace(lambda x, t: x < t)
    with pytest.warns(montecarlo.GradientWarning):
        trace(lambda x, t: jnp.floor(4 * x), low=lambda t: t)
    trace(lambda x, t: jnp.maximum(x, t), low=lambda t: t / 2)
    trace(lambda x, t: t * (x < 0.5))


def test_the_poisson_score_is_the_slope_of_its_log_mass():
    """The baseline hides a constant error in a score from every test of an estimate."""
    slope = jax.grad(lambda rate: poisson_score(jnp.array(5), rate).log_mass)(jnp.array(2.0))
    assert_allclose(slope, 5 / 2 - 1, rtol=1e-6)
