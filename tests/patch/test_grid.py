"""Every patched sampler against unpatched JAX, over a grid of spellings, types and edges."""

import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim._patch.samplers import ARRAY_PARAMETERS
from tests.support import assert_same, slow_after

NAMES = ["randint", "weibull_min", "choice", "uniform"]
NAMES += sorted(ARRAY_PARAMETERS.keys() - set(NAMES))
#: Valid values, by the name of the parameter. Any other array parameter is 2.
VALID = {
    **dict.fromkeys(("minval", "lower", "left"), 0),
    **dict.fromkeys(("maxval", "upper", "right", "n", "d", "x"), 3),
    **dict.fromkeys(("logits", "alpha"), (1, 2, 1)),
}
OWN = {
    "bernoulli": {"p": 0.5}, "binomial": {"p": 0.5}, "geometric": {"p": 0.5},
    "choice": {"a": 3, "p": (0.25, 0.25, 0.5)}, "multinomial": {"p": (0.25, 0.25, 0.5)},
}  # fmt: skip
SPELLINGS = [
    lambda x: np.asarray(x, np.float32),
    lambda x: np.asarray(x, float)[()],
    lambda x: jnp.asarray(x, np.float32),
    lambda x: np.asarray(x, float).tolist(),
    lambda x: np.asarray(x),
]


def call(name):
    """Return the sampler, its array parameters, and its other arguments."""
    sampler, values = getattr(jax.random, name), VALID | OWN.get(name, {})
    arrays = {x: values.get(x, 2) for x in ARRAY_PARAMETERS[name].split()}
    parameters = inspect.signature(sampler).parameters
    others = {x: values[x] for x in ("n", "d", "x", "a") if x in parameters and x not in arrays}
    return sampler, arrays, others | ({"shape": (4, 3)} if "shape" in parameters else {})


def if_jax_accepts(function):
    try:
        return jax.eval_shape(function)
    except Exception:
        return None


@pytest.mark.parametrize("name", slow_after(3, NAMES))
def test_one_call_gives_one_value_however_it_is_spelled(name, key):
    sampler, arrays, others = call(name)
    calls = [{x: spell(y) for x, y in arrays.items()} | others for spell in SPELLINGS]
    for spell in (list, np.array, lambda x: tuple(np.array(x)), lambda x: tuple(jnp.array(x))):
        calls += [calls[0] | {"shape": spell(others["shape"])}] if "shape" in others else []
    for spell in (np.int64, np.array, jnp.array):
        calls += [calls[0] | {x: spell(y) for x, y in others.items() if x != "shape"}]
    calls = [x for x in calls if if_jax_accepts(lambda x=x: sampler(key, **x))]
    traced = {x: calls[0][x] for x in arrays}
    with jaxsim.patch():
        first = jax.jit(lambda key, x: sampler(key, **x, **others))(key, traced)
        for named in calls:
            assert_same(sampler(key, **named), first)
        assert_same(sampler(jax.random.key_data(key), **calls[0]), first)
        with jax.disable_jit(), jax.debug_nans(True), jax.debug_infs(True):
            assert_same(sampler(key, **calls[0]), first)


@pytest.mark.parametrize("name", slow_after(3, NAMES))
def test_results_have_jax_s_types(name, key, precision):
    sampler, arrays, others = call(name)
    kinds = [None, jnp.bfloat16, np.float16, np.float32, np.int8, np.uint32, float, int]
    dtypes = kinds if "dtype" in inspect.signature(sampler).parameters else [None]
    for dtype, own in itertools.product(dtypes, [None, jnp.bfloat16, np.float32, precision]):
        named = {x: jnp.asarray(y, own) if own or np.ndim(y) else y for x, y in arrays.items()}
        named |= others | ({"dtype": dtype} if dtype else {})
        if theirs := if_jax_accepts(lambda named=named: sampler(key, **named)):
            with jaxsim.patch():
                ours = jax.eval_shape(lambda named=named: sampler(key, **named))
            assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), (dtype, own)


def kind_of(x):
    """What is sure about draws: their one value, or that they are finite; or else nothing."""
    x = np.asarray(x, float)
    if np.isfinite(x).all():
        return str(x.flat[0].round(5) + 0) if (x == x.flat[0]).all() else "finite"
    is_extreme = (np.isinf(x) | (x == 0)).all()
    return "nan" if np.isnan(x).all() else str(np.unique(x)) if is_extreme else None


WITH_ARRAYS = sorted((x for x in NAMES if ARRAY_PARAMETERS[x]), key=lambda x: x != "chisquare")


@pytest.mark.parametrize("name", slow_after(4, WITH_ARRAYS))
def test_infinite_and_bad_parameters_get_jax_s_answer(name, key):
    sampler, arrays, others = call(name)
    draw = jax.jit(lambda x: sampler(key, **x, **others))
    wrong = []
    for parameter, edge in itertools.product(arrays, [np.inf, -np.inf, np.nan, 0]):
        named = {x: np.array(y, np.float32) for x, y in arrays.items()}
        named[parameter].flat[-1] = edge
        if (name, edge) == ("choice", -np.inf):  # A negative weight counts as 0.
            continue
        theirs = kind_of(draw(named))
        with jaxsim.patch():
            ours = kind_of(draw(named))
        wrong += [(parameter, edge, theirs, ours)] if theirs and ours != theirs else []
    assert not wrong
