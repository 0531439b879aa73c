"""A patched call has jaxsim's values where the input is valid, and JAX's answer where it is not."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

import jaxsim
from jaxsim import random
from jaxsim._patch.samplers import ARRAY_PARAMETERS
from tests.support import assert_same, slow_after

ROW = np.array([0.2, 0.3, 0.5], "f")
ARGUMENTS = {
    "ball": (3,), "beta": (ROW, 2.0), "binomial": (9, ROW), "categorical": (ROW,),
    "choice": (ROW, (4,), True, ROW), "double_sided_maxwell": (1.0, ROW), "f": (ROW, 3.0),
    "generalized_normal": (1.5,), "multinomial": (9, ROW), "orthogonal": (3,), "permutation": (9,),
    "multivariate_normal": (ROW, np.diag(ROW)), "randint": ((3,), np.arange(3), 9),
    "triangular": (0.0, ROW, 1.0), "truncated_normal": (ROW, 2.0), "weibull_min": (2.0, 0.7, (3,)),
    "uniform": ((3,), np.float32, ROW),
}  # fmt: skip
NAMES = ["uniform", "randint", "choice", "truncated_normal", "multivariate_normal"]
NAMES += sorted(ARRAY_PARAMETERS.keys() - set(NAMES))


def test_every_sampler_of_jax_is_reached():
    taking_keys = {
        name
        for name, value in vars(jax.random).items()
        if inspect.isfunction(value) and [*inspect.signature(value).parameters][:1] == ["key"]
    }
    assert taking_keys - set(NAMES) == {"bits", "clone", "fold_in", "split"}


@pytest.mark.parametrize("name", slow_after(5, NAMES))
def test_valid_calls_have_jaxsim_s_values_in_jax_s_types(name, key):
    arguments = ARGUMENTS.get(name, (ROW,) if ARRAY_PARAMETERS.get(name) else ((3,),))
    options = {"method": "inversion"} if name == "truncated_normal" else {}
    theirs = jax.eval_shape(lambda: getattr(jax.random, name)(key, *arguments))
    with jaxsim.patch():
        patched = getattr(jax.random, name)(key, *arguments)
    assert (patched.shape, patched.dtype) == (theirs.shape, theirs.dtype)
    assert_same(patched, getattr(random, name)(key, *arguments, **options))


R, INF, NAN = jax.random, np.inf, np.nan
#: Calls to which JAX's answer does not depend on the key.
EDGES = {
    "masked and broken rows": (R.categorical, [[-INF] * 3, [0, NAN, 1], [0, 0, INF]]),
    "a long masked row": (R.categorical, [[-INF] * 40, [0] * 39 + [NAN]]),
    "no weight": (lambda key, p: R.choice(key, ROW, (2,), p=p), [0.0, 0, 0]),
    "too few weights": (lambda key, p: R.choice(key, 3, (3,), False, p), [0, 1.0, 0]),
    "reversed bounds": (lambda key, x: R.uniform(key, (3,), minval=2.0, maxval=x), [1, 2, -INF]),
    "an empty range": (lambda key, n: R.randint(key, (3,), 5, n), [3, 5, 6.9]),
    "a range beyond the dtype": (lambda key, n: R.randint(key, (2,), 127, n, np.int8), [128, 999]),
    "equal bounds": (lambda key, x: R.truncated_normal(key, 1.0, x), [1.0, 0.5]),
    "no width": (lambda key, x: R.triangular(key, x, x, x), [2.0]),
    "a p just outside": (R.bernoulli, [1.0000001, -1e-9]),
    "huge and bad rates": (R.poisson, [1e12, 3e9, -1, NAN, 0]),
    "odd trials": (lambda key, n: R.binomial(key, n, 1.0), [3.7, -1, 0]),
    "no categories": (lambda key, p: R.multinomial(key, 4.0, p), [[0.0, 0, 0], [0, 1, 0]]),
    "an endless wait": (R.geometric, [1e-30, 1.0]),
    "an infinite exponent": (R.pareto, [INF]),
}


@pytest.mark.parametrize("name", slow_after(3, [*EDGES]))
def test_edges_get_jax_s_answer_and_never_raise(name, key):
    call, x = EDGES[name][0], jnp.array(EDGES[name][1])
    expected = call(key, x)
    with jaxsim.patch():
        error, traced = jax.jit(checkify.checkify(call))(key, x)
        assert error.get() is None
        assert_same([traced, call(key, x)], [expected, expected])


def test_bad_python_numbers_and_malformed_calls_are_jax_s(key):
    with jaxsim.patch():
        assert R.uniform(key, minval=2, maxval=1) == 2 and R.randint(key, (), 5, 3) == 5
        with pytest.raises(TypeError, match="multiple values"):
            R.normal(key, (2,), shape=(2,))
        with pytest.raises(ValueError, match="accepts a single key"):
            R.normal(R.split(key))
    with pytest.raises(ValueError, match="minval"):  # Their tolerance is not remembered.
        random.randint(key, (), 5, 3)


@pytest.mark.parametrize("name", slow_after(1, ["wald", "gamma", "dirichlet", "t"]))
def test_a_masked_bad_parameter_adds_nothing_to_a_gradient(name, key):
    def loss(a):
        return jnp.where(a > 0, getattr(R, name)(key, a), 0)[:, 0].sum()

    with jaxsim.patch():
        gradient = jax.grad(loss)(jnp.array([[1.0, 2.0], [-1.0, -1.0]]))
    assert gradient[0, 0] != 0 and np.isfinite(gradient[0]).all() and (gradient[1] == 0).all()


def test_a_float_count_is_a_constant_to_a_gradient(key):
    with jaxsim.patch():
        assert jax.grad(lambda p: p * lax.stop_gradient(R.binomial(key, 10.0, p)))(1.0) == 10


def test_multinomial_reads_shape_as_this_jax_does(key):
    def shape():
        return jax.eval_shape(lambda: R.multinomial(key, 9, ROW, shape=(4, 3))).shape

    expected = shape()
    with jaxsim.patch():
        assert shape() == expected


def test_jax_serves_a_pallas_kernel(key):
    from jax.experimental import pallas

    def kernel(words, out):
        out[...] = R.uniform(random.split(words[...])[1], out.shape)

    call = pallas.pallas_call(kernel, jax.ShapeDtypeStruct((8,), np.float32), interpret=True)
    expected = R.uniform(R.split(key)[1], (8,))
    with jaxsim.patch():
        assert_same(call(R.key_data(key)), expected)


@pytest.mark.skipif("method" not in inspect.signature(R.gamma).parameters, reason="an older JAX")
def test_an_approximate_method_is_jax_s_and_is_smooth(key):
    def draw(a):
        return R.gamma(key, a, (100,), method="approximate")

    with jaxsim.patch():
        slope, difference = jax.jvp(draw, (0.5,), (1.0,))[1], (draw(0.505) - draw(0.495)) / 0.01
    np.testing.assert_allclose(slope, difference, rtol=0.05, atol=0.01)
