import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

from jaxsim import stats
from tests.optional import optional
from tests.stats.catalogue import FAMILIES
from tests.support import slow_after
from tests.test_contract import strict

mp, stats_errors = optional("mpmath"), optional("tools.stats_errors")

PARAMETERS = {"gamma": ()} | {name: sets[0] for name, sets in FAMILIES.items()}


@pytest.mark.parametrize("name", slow_after(1, list(PARAMETERS)))
def test_errors_in_single_precision(name):
    cases = stats_errors.grid(name)
    assert (
        max(stats_errors.errors(name, "float32", cases[:: max(len(cases) // 20 | 1, 1)]))
        < stats_errors.GOALS["float32"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", PARAMETERS)
def test_errors_over_a_wider_grid(name, precision):
    cases = stats_errors.grid(name)
    assert (
        max(stats_errors.errors(name, precision.name, cases[:: 1 + 4 * (len(cases) > 100)]))
        < stats_errors.GOALS[precision.name]
    )


def test_the_reference_agrees_with_the_incomplete_functions_of_mpmath():
    for x, a, b in [(1e-9, 1e-3, 20.0), (0.6, 700.0, 1.3), (0.9, 0.5, 1e-3)]:
        with mp.workdps(40):
            assert (
                abs(
                    stats_errors.reference("beta", x, a, b)[0]
                    / mp.betainc(a, b, 0, x, regularized=True)
                    - 1
                )
                < 1e-15
            )
            assert (
                abs(
                    stats_errors.reference("gamma", x, a)[1] / mp.gammainc(a, x, regularized=True)
                    - 1
                )
                < 1e-15
            )


@pytest.mark.parametrize("name", slow_after(1, list(PARAMETERS)))
def test_ends_loc_and_scale_are_scipys(name):
    # A loc of -1 would cancel this log-uniform's lower end, and leave a float32 two digits there.
    loc = -3.0 if name == "loguniform" else -1.0
    shift = {"loc": 3} if name in stats_errors.DISCRETE else {"loc": loc, "scale": 2.0}
    ours, theirs = (
        getattr(module, name)(*PARAMETERS[name], **shift) for module in (stats, scipy.stats)
    )
    q = jnp.array([0, 1e-6, 0.2, 0.5, 0.875, 1, np.nan])
    x = jnp.array([-np.inf, -1, 0.5, 3, 7.5, np.inf, np.nan])
    for method, at in {"cdf": x, "sf": x, "ppf": q, "isf": q}.items():
        with strict():
            result = jax.jit(lambda law, at, method=method: getattr(law, method)(at))(ours, at)
        assert_allclose(result, getattr(theirs, method)(np.asarray(at, float)), 1e-5, 1e-30)


@pytest.mark.parametrize("name", slow_after(1, ["gamma", "t", "norm", "chi2", "beta", "f"]))
@pytest.mark.parametrize("method", ["sf", "ppf"])
def test_gradients_in_every_argument(name, method):
    scales = np.array([[1], [0.2], [300]])
    shapes = scales * np.array(PARAMETERS[name])
    theirs = getattr(getattr(scipy.stats, name), method)
    q = np.array([0.5, 0.6, 1e-5])
    first = q if method == "ppf" else getattr(scipy.stats, name).isf(q, *shapes.T, 0.0, 2.0)
    point = np.array([first, *shapes.T, np.zeros(3), np.full(3, 2.0)]).astype("f")
    slopes = jax.jit(jax.grad(lambda p: getattr(getattr(stats, name), method)(*p).sum()))(point)
    for i, slope in enumerate(slopes):
        step = np.outer(
            np.eye(len(point))[i], 1e-6 * (abs(point[i]) + (point[i] == 0) * abs(first).clip(1e-3))
        )
        expected = (theirs(*point + step) - theirs(*point - step)) / (2 * step[i])
        assert_allclose(slope, expected, rtol=2e-3, atol=1e-9)


@pytest.mark.slow
def test_huge_shapes_and_a_slope_of_second_order():
    assert_allclose(stats.gamma.ppf(0.5, 1e20), 1e20, rtol=1e-5)
    assert_allclose(jax.grad(stats.gamma.ppf, 1)(0.5, 1e8), 1, rtol=1e-4)
    assert_allclose(jax.jacfwd(jax.jacfwd(stats.gamma.ppf))(0.75, 1.0), 16, rtol=1e-4)


def test_a_discrete_cdf_has_a_slope_and_its_quantile_refuses_one():
    slopes = jax.vmap(jax.grad(stats.poisson.sf, 1))(np.array([0.0, 3.0]), np.array([0.0, 2.0]))
    assert_allclose(slopes, scipy.stats.poisson.pmf([0, 3], [0, 2]), rtol=1e-5)
    with pytest.raises(TypeError, match="discrete law"):
        jax.grad(stats.poisson.ppf, 1)(0.5, 3.0)


def test_discrete_quantiles_invert_their_cdf_even_at_a_jump():
    k = np.arange(7.0)
    assert_array_equal(stats.binom.ppf(stats.binom.cdf(k, 9, 0.4), 9, 0.4), k)
    assert_array_equal(stats.binom.isf(stats.binom.sf(k, 9, 0.4), 9, 0.4), k)
    cases = [
        (0.5, 1, 0.5),
        (0.25, 2, 0.5),
        (0.75, 2, 0.5),
        (0.49, 50, 1),
        (0.3, 50, 0),
        (0.3, 0, 0.5),
        (0.5, 10**6 + 1, 0.5),
    ]
    assert stats.binom.ppf(*zip(*cases, strict=True)).tolist() == [0, 0, 1, 50, 0, 0, 500_000]


@pytest.mark.slow
@pytest.mark.parametrize("name", PARAMETERS)
def test_quantiles_rise(name):
    rng = np.random.default_rng(0)
    shapes = [10 ** rng.uniform(-3, 8, (300, 1)) for _ in PARAMETERS[name]]
    if name in ("triang", "geom", "bernoulli"):
        shapes = [10 ** rng.uniform(-5, 0, (300, 1))]
    if name == "loguniform":
        shapes = [shapes[0], shapes[0] * (1 + shapes[1])]
    if name in ("truncnorm", "randint"):
        low = np.ceil(rng.normal(0, 20, (300, 1)))
        shapes = [low, low + np.ceil(shapes[1])]
    if "binom" in name:
        shapes = [
            np.ceil(shapes[0]) if name == "binom" else shapes[0],
            10 ** rng.uniform(-5, 0, (300, 1)),
        ]
    q = np.concatenate([np.geomspace(1e-30, 0.4, 60), np.linspace(0.41, 0.999, 40)])
    x = np.asarray(getattr(stats, name).ppf(q, *shapes), float)
    assert (x[..., 1:] >= x[..., :-1] - 1e-6 * np.nan_to_num(abs(x[..., :-1]), posinf=0)).all()


def test_double_input_keeps_its_digits_on_the_host():
    assert_allclose(stats.norm.ppf(1 - 1e-12), scipy.stats.norm.ppf(1 - 1e-12), rtol=1e-6)
    assert_allclose(stats.norm.cdf(1e9 + 1, loc=1e9), scipy.stats.norm.cdf(1), rtol=1e-6)
    assert_allclose(stats.binom.cdf(8, 9, 1 - 1e-10), 9e-10, rtol=1e-5)
    with pytest.raises(ValueError, match="too small for float32"):
        stats.norm.ppf(1e-60)


def test_bad_parameters_raise_or_mark():
    with pytest.raises(ValueError, match="gamma: a must be positive") as concrete:
        stats.gamma.cdf(1.0, -1.0)
    with pytest.raises(ValueError, match="q must be in"):
        stats.t.ppf(1.5, 3)
    with pytest.raises(TypeError, match="Its parameters are"):
        stats.beta.cdf(0.5, 1)
    a = np.array([1.0, -1.0], "f")
    assert not jax.make_jaxpr(stats.gamma.cdf)(1.0, a).effects
    error, (value, slope) = jax.jit(
        checkify.checkify(lambda a: jax.jvp(stats.gamma.cdf, (1.0, a), (0.0, 1 + 0 * a)))
    )(a)
    assert str(concrete.value) in error.get()
    assert np.isnan([value, slope]).tolist() == [[False, True]] * 2


def test_a_frozen_law_pickles():
    assert pickle.loads(pickle.dumps(stats.norm(1.0, scale=2.0))).cdf(1.0) == 0.5


def test_logarithms_keep_their_digits_at_large_parameters_and_far_below_the_floats():
    expected = scipy.stats.poisson.logpmf(10_003_000, 1e7)
    assert_allclose(stats.poisson.logpmf(10_003_000, 1e7), expected, atol=1e-4)
    value, slope = jax.value_and_grad(stats.gamma.logsf, 1)(500.0, 2.0)
    assert_allclose(value, np.log(501) - 500, rtol=1e-6)
    assert_allclose(slope, np.log(500) - scipy.special.digamma(2) + 0.002, atol=1e-3)


def test_a_count_above_two_to_the_24_keeps_its_last_digit():
    k = 2**24 + 1
    assert_allclose(stats.poisson.cdf(k, 2.0**24), scipy.stats.poisson.cdf(k, 2.0**24), atol=5e-6)
    assert_allclose(stats.binom.sf(k - 1, k, 1 - 1e-8), (1 - 1e-8) ** k, rtol=1e-5)


@pytest.mark.parametrize(
    "name",
    slow_after(1, ["norm", *(x for x in PARAMETERS if x not in (*stats_errors.DISCRETE, "norm"))]),
)
def test_second_derivatives_at_the_median_and_where_formulas_switch(name):
    ours, theirs = (getattr(x, name)(*PARAMETERS[name]) for x in (stats, scipy.stats))
    x = np.array([*theirs.ppf([0.03, 0.45, 0.5, 0.97]), 0, 0.5, 1], "f").astype(float)
    x = x[(x > theirs.support()[0]) & (x < theirs.support()[1]) & ((name != "laplace") | (x != 0))]
    slope = (theirs.pdf(x * (1 + 1e-6) + 1e-9) - theirs.pdf(x * (1 - 1e-6) - 1e-9)) / (
        2e-6 * x + 2e-9
    )

    def twice(function, at):
        return jax.jit(jax.vmap(jax.grad(jax.grad(function))))(at)

    assert_allclose(twice(ours.cdf, x), slope, rtol=2e-3, atol=2e-5)
    assert_allclose(twice(ours.ppf, theirs.cdf(x)), -slope / theirs.pdf(x) ** 3, 3e-3, 2e-4)


@pytest.mark.slow
def test_second_derivatives_at_the_edge_of_the_support():
    assert_allclose(jax.grad(jax.grad(stats.gamma.cdf))(0.0, 2.0), 1, rtol=1e-5)
    assert_allclose(jax.grad(jax.grad(stats.poisson.sf, 1), 1)(0, 0.0), -1, rtol=1e-5)


def test_a_point_just_below_zero_is_no_count():
    x = jnp.array([-1e-10, -1e-30, 0.0])
    assert_allclose(stats.geom.cdf(x, 0.5, loc=-1), [0, 0, 0.5])
    assert_allclose(stats.geom.pmf(x, 0.5, loc=-1), [0, 0, 0.5])
