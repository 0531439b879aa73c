"""What a GPU's arithmetic would spoil, under the model of it or on a real one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from jaxsim import montecarlo, qmc, random, stats
from jaxsim._algorithms.covariance import square_root
from jaxsim._backend.target import Target, targeting
from jaxsim._backend.workarounds import rounded_to
from jaxsim._math.exact import quotient
from tests.edges.numpyro_cases import CASES, make
from tests.gpu_model import as_gpu
from tests.optional import optional
from tests.support import on_cpu_only

numpyro = optional("jaxsim.numpyro")
RNG = np.random.default_rng(0)
SCALES = RNG.uniform(0.1, 100, 2000).astype("f")
NARROW = pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])


def on_gpu(function, *args):
    with as_gpu():
        return jax.tree.map(np.asarray, jax.jit(function)(*args))


@on_cpu_only
def test_the_model_errs_as_it_says():
    def errors(x):
        square = x[:400].reshape(20, 20)
        return x / x, jnp.exp(x / 4), x.astype(jnp.bfloat16).astype("f"), square @ square

    ones, powers, cast, product = on_gpu(errors, SCALES)
    exact = jax.jit(errors)(SCALES)
    assert 0.1 < (ones != 1).mean() < 0.2 and (cast == SCALES).all()
    assert (powers != exact[1]).mean() > 0.2 and abs(powers / exact[1] - 1).max() < 4e-7
    assert 1e-5 < abs(product / exact[3] - 1).max() < 1e-3


def test_a_quotient_is_rounded_correctly():
    a, b = (RNG.choice([-1, 1], (2, 9999)) * 2 ** RNG.uniform(-45, 45, (2, 9999))).astype("f")
    a[:5], b[:5] = [0, np.inf, 1e-37, 3e38, 1], [3, 3, 1e-37, 3e38, 0]

    def divide(a, b):
        with targeting(Target(accelerator=True)):
            return quotient(a, b), jax.grad(quotient, 1)(*jnp.array([3.0, 2.0]))

    found, slope = on_gpu(divide, a, b)
    with np.errstate(divide="ignore"):
        np.testing.assert_array_equal(found, a / b)
    assert slope == -0.75


@pytest.mark.parametrize(
    ("name", "shapes", "end"),
    [
        ("pareto", (2.0,), 1),
        ("uniform", (), 1),
        ("loguniform", (0.25, 7.0), 0.25),
        ("truncnorm", (-0.7, 2.0), 2),
    ],
)
def test_an_end_of_the_support_is_inside_it_and_the_next_float_is_not(name, shapes, end):
    def read(x, scale):
        law = getattr(stats, name)(*shapes, scale=scale)
        return law.logpdf(x), law.cdf(x) * law.sf(x)

    x = np.nextafter(end * SCALES, end * SCALES * np.array([[0], [1], [2]], "f"))
    density, tails = on_gpu(read, x, SCALES)
    assert np.isfinite(density[1]).all() and not tails[1].any()
    assert (np.isinf(density[0]) != np.isinf(density[2])).all()


def test_a_constant_scale_keeps_its_end_too():
    """A CPU multiplies by the reciprocal of a constant."""
    read = jax.jit(lambda x: stats.pareto(2.0, scale=SCALES).logpdf(x))
    assert np.isfinite(read(SCALES)).all()


def test_a_fair_die_gives_the_counts_of_exact_quotients(key):
    """Its mean is 10, where the algorithm changes."""

    def counts(n, p):
        return random.multinomial(key, n, p, shape=(5000,))

    p = np.full(6, 1 / 6, "f")
    assert (on_gpu(counts, 60, p) != jax.jit(counts)(60, p)).any(-1).mean() < 2e-3


@NARROW
def test_rounding_without_a_cast(dtype):
    x = (RNG.choice([-1, 1], 9999) * 2 ** RNG.uniform(-30, 20, 9999)).astype("f")
    x[:6] = 0, np.inf, np.nan, 65519, 65520, 3 * 2.0**-25
    with np.errstate(over="ignore"):
        expected = x.astype(dtype).astype("f")
    np.testing.assert_array_equal(on_gpu(lambda x: rounded_to(x, dtype), x), expected)


@NARROW
def test_narrow_points_and_draws_keep_their_bounds(key, dtype):
    def draw(low):
        return [
            qmc.sobol(key, 1024, 4, dtype=dtype),
            qmc.latin_hypercube(key, 64, 20, dtype=dtype),
            random.uniform(key, 999, dtype, low, low + 0.01),
            random.truncated_normal(key, low, low + 0.01, 999, dtype, method="inversion"),
        ]

    found, expected = on_gpu(draw, 0.7), jax.jit(draw)(0.7)
    np.testing.assert_array_equal(found[0], expected[0])
    strata = np.sort(np.floor(found[1].astype(float) * 64), 0)
    assert (strata == np.arange(64)[:, None]).all()
    assert all(x.astype(float).min() >= 0.7 and x.astype(float).max() < 0.71 for x in found[2:])


def products(jaxpr):
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            yield equation.params["precision"]
        for inner in jaxprs_in_params(equation.params):
            yield from products(inner)


@pytest.mark.parametrize("name", ["MultivariateNormal", "MultivariateStudentT", "Wishart"])
def test_numpyros_vectors_are_drawn_at_full_precision(key, name):
    law = make(numpyro, *next(case[:2] for case in CASES if case[0] == name))
    found = [*products(jax.make_jaxpr(lambda key: law.sample(key, (9,)))(key).jaxpr)]
    assert found and None not in found


def test_the_search_for_missed_mass_is_at_full_precision(key):
    def estimate(key):
        return montecarlo.expectation(key, jnp.abs, stats.norm(), 99, proposal=stats.expon())

    found = [*products(jax.make_jaxpr(estimate)(key).jaxpr)]
    assert found and None not in found


COVARIANCE = (0.7 ** abs(np.arange(6)[:, None] - np.arange(6))).astype("f")


def test_the_symmetric_root_does_not_depend_on_the_eigenvectors(key):
    """The second matrix has a repeated eigenvalue, where not even the axes are decided."""
    cov = np.stack([COVARIANCE, np.eye(6, dtype="f") + 0.5])

    def draw(cov):
        return random.multivariate_normal(key, np.zeros(6), cov, (5, 2), method="sqrtm")

    values, vectors = np.linalg.eigh(cov.astype(float))
    root = vectors * np.sqrt(values)[:, None] @ vectors.mT
    z = np.asarray(random.normal(key, (5, 2, 6)))
    x, slope = on_gpu(lambda cov: jax.jvp(draw, [cov], [2 * cov]), cov)
    np.testing.assert_allclose(x, (root @ z[..., None])[..., 0], atol=2e-5)
    np.testing.assert_allclose(slope, x, atol=2e-5)


def test_an_accelerators_factor_does_not_depend_on_its_solver():
    def factors(cov):
        eigh, svd = (square_root("", "cov", cov, np.float32, how) for how in ("eigh", "svd"))
        return eigh, svd[:, ::-1]

    np.testing.assert_allclose(*on_gpu(factors, COVARIANCE), atol=2e-5)


def test_a_covariance_that_was_computed_in_tf32_is_refused_with_the_remedy(key):
    x = np.linspace(0, 1, 50, dtype="f")
    prior = np.exp(-((x[:, None] - x) ** 2) / 0.1)
    gains = np.linalg.solve(prior[::5, ::5] + 1e-5 * np.eye(10, dtype="f"), prior[::5])
    a, b = (np.asarray(jax.lax.reduce_precision(y, 8, 10)) for y in (prior[:, ::5], gains))
    with pytest.raises(ValueError, match='precision="highest"'):
        random.multivariate_normal(key, np.zeros(50), prior - a @ b)
