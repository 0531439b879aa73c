"""What may jump is loud, whoever wrote it, and what is continuous is quiet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad
from jax.scipy import special
from numpy.testing import assert_allclose

from jaxsim import markov, montecarlo, random, stats, walks
from tests.catalogue import ENTRIES
from tests.montecarlo.slopes import KEY, N, assert_slope, heard, survey_says

pytestmark = pytest.mark.filterwarnings("error::jaxsim.montecarlo.GradientWarning")
GRID = np.array([-1.0, 0.2, 1.0], "f")


def of_two_draws(function):
    """The draw enters twice, so that no score can take a jump of the function on itself."""

    def simulate(key, t):
        z = random.normal(key, 3)
        return function(t * z + z * z + t)

    return simulate


def matrix(x):
    return jnp.diag(1 + x * x) + x / 9


unheard_of_p = Primitive("unheard_of")
unheard_of_p.def_abstract_eval(lambda x: x)
ad.deflinear2(unheard_of_p, lambda x, _: [x])


@jax.custom_jvp
def own_step(x):
    return (x > 0).astype(x.dtype)


own_step.defjvps(lambda tangent, _, x: 0 * tangent)

JUMPS = {
    "an unknown primitive": unheard_of_p.bind,
    "searchsorted": lambda x: jnp.searchsorted(GRID, x),
    "histogram": lambda x: jnp.histogram(x, GRID)[0],
    "remainder": lambda x: x % 0.7,
    "angle": lambda x: jnp.arctan2(x, -1.0),
    "cast": lambda x: x.astype(int),
    "sign": jnp.sign,
    "argsort": jnp.argsort,
    "payload of a sort": lambda x: lax.sort_key_val(x, GRID)[1],
    "the largest": lambda x: x == x.max(),
    "eigenvectors": lambda x: jnp.linalg.eigh(matrix(x))[1],
    "sign of a determinant": lambda x: jnp.linalg.slogdet(jnp.diag(x))[0],
    "hinge with a gap": lambda x: jnp.where(x > 0, x + 1e-3, 0),
    "floor with a gap": lambda x: jnp.where(x > 1, x + 1e-3, 1),
    "hinge of another value": lambda x: jnp.where(x > 0, x[::-1], 0),
    "branch": lambda x: lax.cond(x[0] > 1, jnp.square, jnp.negative, x),
    "first passage": lambda x: lax.while_loop(lambda y: y < 9, lambda y: y + x[0] ** 2, 0.0),
    "a density of JAX's": jax.scipy.stats.uniform.pdf,
    "one_hot": lambda x: jax.nn.one_hot(x.astype(int), 3),
    "a count's CDF": stats.poisson(1.0).cdf,
    "a step with a rule": own_step,
}
KINKS = {
    "hinge": lambda x: jnp.where(x > 0, x, 0),
    "shifted hinge": lambda x: jnp.where(x <= 0.3, 0, 2 * (x - 0.3)),
    "mask": lambda x: (x > 0) * x,
    "Huber": lambda x: jnp.where(abs(x) < 1.5, x * x / 2, 1.5 * (abs(x) - 0.75)),
    "elu by hand": lambda x: jnp.where(x > 0, x, jnp.expm1(x)),
    "the larger": lambda x: jnp.where(x > x[::-1], x, x[::-1]),
    "abs by sign": lambda x: jnp.sign(x) * x,
    "branch": lambda x: lax.cond(x[0] > 0, lambda y: y, lambda y: 0 * y, x[0]),
    "in a scan": lambda x: lax.scan(lambda w, y: (jnp.where(w + y > 0, w + y, 0), w), 0.0, x)[1],
    "relu": jax.nn.relu,
    "sort": jnp.sort,
    "top_k": lambda x: lax.top_k(x, 2)[0],
    "eigenvalues": lambda x: jnp.linalg.eigh(matrix(x))[0],
}
SMOOTH = {
    "softmax": jax.nn.log_softmax,
    "logsumexp": special.logsumexp,
    "gelu": jax.nn.gelu,
    "solve": lambda x: jnp.linalg.solve(matrix(x), x),
    "log determinant": lambda x: jnp.linalg.slogdet(matrix(x))[1],
    "expm": lambda x: jax.scipy.linalg.expm(matrix(x)),
    "log_ndtr": special.log_ndtr,
    "var": jnp.var,
    "a guard for NaN": lambda x: jnp.where(jnp.isnan(x), 0, x),
    "our density": stats.t(3.0).logpdf,
    "our CDF": stats.norm().cdf,
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_loud_and_names_this_file(name):
    messages = survey_says(of_two_draws(JUMPS[name]))
    assert messages and all("test_jumps.py, line" in x for x in messages)


@pytest.mark.parametrize("name", KINKS)
def test_a_kink_is_a_jump_only_for_the_second_derivative(name):
    assert not survey_says(of_two_draws(KINKS[name]))
    assert survey_says(of_two_draws(KINKS[name]), order=2)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_is_quiet(name):
    assert not survey_says(of_two_draws(SMOOTH[name]), order=2)


def test_a_jump_that_is_not_random_or_does_not_move_is_quiet():
    assert not survey_says(lambda key, t: jnp.floor(t) * random.normal(key))
    assert not survey_says(lambda key, t: t * jnp.floor(random.normal(key)))


class Rayleigh(stats.Distribution):
    def __init__(self, scale):
        self.scale = scale

    def cdf(self, x):
        return -jnp.expm1(-((jnp.maximum(x, 0) / self.scale) ** 2))


OURS = {
    "independent": lambda key, t: stats.independent(stats.laplace(t * GRID)).sample(key) > 0,
    "its density": lambda key, t: stats.independent(stats.norm(t * GRID)).logpdf(
        random.normal(key, 3)
    ),
    "subclass": lambda key, t: Rayleigh(t).sample(key),
    "truncation": lambda key, t: stats.truncate(stats.gamma(2.0), t, 3.0).sample(key),
    "brownian": lambda key, t: walks.brownian(key, t * jnp.arange(1.0, 4)),
    "vector": lambda key, t: random.multivariate_normal(key, t * GRID, t * jnp.eye(3)),
    "random chain": lambda key, t: markov.chain(
        jax.nn.softmax(t * random.normal(random.fold_in(key, 0), (2, 2)))
    ).simulate(random.fold_in(key, 1), 3, initial=[1.0, 0.0]),
}


@pytest.mark.parametrize("name", OURS)
def test_our_own_draws_are_quiet(name):
    assert not survey_says(OURS[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    "entry",
    [x for x in ENTRIES if x.parameters and isinstance(x.parameters[0], float)],
    ids=lambda entry: entry.name,
)
def test_no_sampler_warns_of_its_own_insides(entry):
    first, *others = entry.parameters
    assert not survey_says(lambda key, t: entry.draw(key, (), t, *others), first)


def test_a_parameter_still_moves_after_a_remainder():
    assert_slope(lambda key, t: random.poisson(key, t % 5.0), 7.0, 1)


def test_a_jump_of_one_of_our_densities_gives_nan_and_its_line():
    def simulate(key, t):
        z = random.normal(key)
        return stats.expon().pdf(t + z + z**3)

    found, (message,) = heard(lambda: montecarlo.gradient(KEY, simulate, 0.3, 999))
    assert np.isnan(found.value) and "a density jumps" in message and "test_jumps.py" in message


def test_a_draw_inside_a_custom_derivative_is_loud():
    @jax.custom_vjp
    def coin(key, p):
        return random.bernoulli(key, p) * 1.0

    coin.defvjp(lambda key, p: (coin(key, p), None), lambda _, g: (None, 0 * g))
    assert survey_says(coin)


def test_a_mutable_reference_is_loud():
    def simulate(key, t):
        cell = jax.new_ref(jnp.zeros(()))
        cell[...] = t + random.normal(key)
        return cell[...] > 0

    assert any("mutable reference" in x for x in survey_says(simulate))


def pulls(key, p):
    """Like an environment for reinforcement learning, it detaches the state that it hands on."""

    def pull(arm, key):
        return lax.stop_gradient(arm), random.bernoulli(key, arm)

    return lax.scan(pull, p, random.split(key, 5))[1].sum()


def test_a_stopped_gradient_warns_and_can_be_kept_or_ignored():
    (message,) = survey_says(pulls)
    assert f"line {pulls.__code__.co_firstlineno + 4}" in message and '"ignore"' in message
    assert_slope(pulls, 0.3, 1, stop_gradient="keep")
    assert_slope(pulls, 0.3, 5, stop_gradient="ignore")
    with pytest.raises(ValueError, match="stop_gradient"):
        montecarlo.gradient(KEY, pulls, 0.3, 100, stop_gradient="drop")


def test_mean_and_expectation_take_the_same_choice():
    def slopes(t, **options):
        def f(x):
            return t * lax.stop_gradient(x * t)

        by_mean = montecarlo.mean(KEY, lambda key: f(random.exponential(key)), N, **options)
        return by_mean.value, montecarlo.expectation(KEY, f, stats.expon(), N, **options).value

    assert_allclose(jax.jacfwd(slopes)(2.0, stop_gradient="ignore"), 4, rtol=0.03)
    assert len(heard(lambda: jax.eval_shape(jax.jacfwd(slopes), 2.0))[1]) == 2
    jax.eval_shape(jax.jacfwd(lambda t: slopes(t, stop_gradient="keep")), 2.0)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key, t: t * (lax.stop_gradient(t * random.exponential(key)) > 1),
        lambda key, t: random.categorical(key, jax.nn.log_softmax(t * GRID)),
        lambda key, t: t * lax.stop_gradient(random.normal(key)),
    ],
    ids=["only compared", "JAX's own", "nothing moves"],
)
def test_a_stopped_gradient_that_hides_nothing_is_quiet(simulate):
    assert not survey_says(simulate)


def test_mixed_derivatives_do_not_depend_on_their_order():
    def mean(a, rate):
        return montecarlo.mean(KEY, lambda key: a * random.poisson(key, rate), N).value

    def slope(rate):
        return montecarlo.gradient(KEY, lambda key, a: a * random.poisson(key, rate), 2.0, N).value

    assert_allclose(jax.grad(jax.grad(mean, 0), 1)(2.0, 3.0), 1, rtol=0.05)
    assert_allclose(jax.grad(slope)(3.0), 1, rtol=0.05)


def test_a_mixed_derivative_in_many_numbers_is_loud():
    def mean(a, rate):
        return montecarlo.mean(KEY, lambda key: a.sum() * random.poisson(key, rate), 99).value

    mixed = jax.jacfwd(jax.grad(mean, 0), 1)
    _, (message,) = heard(lambda: jax.eval_shape(mixed, jnp.ones(9), 3.0))
    assert "derivative of a derivative" in message


def test_the_gamma_of_a_call():
    def price(spot):
        def payoff(key):
            return jnp.maximum(spot * jnp.exp(0.2 * random.normal(key) - 0.02) - 100, 0)

        return montecarlo.mean(KEY, payoff, 1 << 20).value

    assert_allclose(jax.hessian(price)(100.0), 0.019848, rtol=0.05)


def test_a_gradient_that_is_nan_says_why():
    def root(key, t):
        return jnp.sqrt(jnp.maximum(t + random.normal(key), 0))

    (message,) = heard(lambda: montecarlo.gradient(KEY, root, 0.5, 99))[1]
    assert "a root" in message and f"line {root.__code__.co_firstlineno + 1}" in message
    (message,) = heard(lambda: montecarlo.gradient(KEY, random.rayleigh, -1.0, 99))[1]
    assert "bad parameter" in message


def test_an_integer_among_the_parameters_is_named():
    with pytest.raises(TypeError, match=r"params\['steps'\] is 500"):
        montecarlo.gradient(KEY, lambda key, p: p["force"], {"force": 1.0, "steps": 500}, 99)
