"""The schedules chosen for accelerators and for other CPUs, run here, give the same values."""

import re

import jax
import numpy as np
import pytest

from jaxsim import markov, methods, random
from jaxsim._backend.releases import FACTS
from jaxsim._engine import pairs, plan
from tests.catalogue import sweep
from tests.golden import CASES, assert_golden
from tests.gpu_model import as_accelerator
from tests.support import apart, assert_same, lowered_for_cpu, slow_after

RNG = np.random.default_rng(0)
MATRIX, CROWDED = RNG.dirichlet(np.ones(7), 7), RNG.random(1000) ** 8
#: Short rows, some with no possible outcome, or with a NaN.
FEW_LOGITS = RNG.choice([-np.inf, -90, -1, 0, 0.3, 2, np.nan], (999, 3)).astype("f")
GOOD_AND_BAD = [CROWDED, 0 * CROWDED, *(np.r_[CROWDED[1:], x] for x in (np.nan, np.inf, -1, -1e-9))]


def exact(key):
    return [
        random.permutation(key, 5000),
        jax.jit(random.categorical)(key, FEW_LOGITS),
        random.truncated_normal(key, 1, 3, 999),
        *(random.geometric(key, np.geomspace(least, 1, 600)) for least in (2.0**-11, 1e-6)),
        *map(jax.jit(lambda p: random.choice(key, 1000, 99, p=p)), GOOD_AND_BAD),
        methods.guide_table(CROWDED).sample(key, 100_000),
        methods.alias_table(CROWDED).sample(key, 1001),
        markov.chain(MATRIX).simulate(key, 37, 6, start=0),
    ]


def others(key):
    return [
        markov.chain(MATRIX).simulate(key, 37, 5, start=0, thin=6),
        markov.ehrenfest(70_000).simulate(key, 13, 2, start=9, thin=3),
        random.normal(key, 1024),
        methods.invert_pdf(lambda x: np.exp(-(x**4))).sample(key, (33, 31)),
        jax.vmap(alias)(jax.random.split(key)),
        random.gamma(key, 1.2, 2**20 + 600)[::100],
        jax.grad(lambda a: random.gamma(key, a).sum())(np.linspace(0.1, 9, 50, dtype="f")),
    ]


@pytest.mark.parametrize("draw", [exact, pytest.param(others, marks=pytest.mark.slow)])
def test_same_values_on_an_accelerator(key, draw):
    expected = draw(key)
    with as_accelerator():
        assert_same(draw(key), expected)


def alias(key):
    return methods.alias_table(CROWDED).sample(key, 2**18 + 1000)


def other_lookups(key):
    density = methods.invert_pdf(lambda x: np.exp(-(x**4)))

    def total(values):
        return methods.alias_table(CROWDED, values).sample(key, 2**19).sum()

    return [
        *(density.sample(key, shape) for shape in (1001, (300, 2), (513, 1023))),
        methods.guide_table(CROWDED).sample(key, 100_001),
        methods.alias_table(np.arange(70_000)).sample(key, 2**18 + 1),
        random.binomial(key, 100, 0.7, 2**19, method="table"),
        jax.vmap(alias)(jax.random.split(key)),
        jax.grad(total)(np.ones(1000, "f")),
    ]


@pytest.mark.parametrize("draw", slow_after(1, [alias, other_lookups]))
def test_same_values_with_and_without_vector_lookups(key, draw, monkeypatch):
    results = []
    for fast in (True, False):
        monkeypatch.setattr(plan, "has_avx512", lambda fast=fast: fast)
        with apart(f"AVX-512: {fast}"):
            results.append(draw(key))
    assert_same(*results)


PAIRED = {
    "words": lambda key, x: random.normal(key, x.shape),
    "arrays": lambda key, x: random.uniform(key, x.shape, maxval=x),
    "flags": lambda key, x: random.bernoulli(key, 0.3, x.shape),
    "short floats": lambda key, x: random.exponential(key, x.shape, jax.numpy.bfloat16),
    "complex": lambda key, x: random.normal(key, x.shape, np.complex64),
    "positions": lambda key, x: random.choice(key, 99, x.shape, p=x[:99]),
    "retries": lambda key, x: random.poisson(key, 10 + x),
}


@pytest.mark.parametrize(
    ("name", "packing", "count"),
    [
        *((name, "DOUBLED", 1000) for name in PAIRED),
        *((name, "HALVES", 1001) for name in ("words", "flags")),
        *(
            pytest.param(x, y.name, 513, marks=pytest.mark.slow)
            for x in PAIRED
            for y in plan.Packing
        ),
    ],
)
def test_no_packing_changes_a_value(key, name, packing, count, monkeypatch):
    x = np.linspace(1, 2, count, dtype="f")

    def drawn(packing, in_one_kernel):
        def choose(where, count, dtype, reads_arrays):
            is_refused = packing == "HALVES" and reads_arrays
            return plan.Packing["PLAIN" if is_refused else packing]

        monkeypatch.setattr(pairs, "choose_packing", choose)
        merges_loops = in_one_kernel and FACTS.merges_loops
        monkeypatch.setattr(plan, "FACTS", FACTS._replace(merges_loops=merges_loops))
        return jax.jit(lambda key, x: PAIRED[name](key, x))(key, x)

    assert_same(drawn(packing, True), drawn("PLAIN", False))


def test_a_small_retry_in_a_loop_has_no_scatter(key):
    """XLA would compile all of that loop without unrolling."""

    def loop(keys):
        return jax.lax.map(lambda key: random.gamma(key, 2.0, 1024), keys)

    text = lowered_for_cpu(loop, jax.random.split(key)).as_text()
    assert ("scatter" not in text) == FACTS.merges_loops


BRANCH_FREE = ["gamma", "beta", "poisson", "binomial", "truncated_normal", "t", "f", "chisquare"]
BRANCH_FREE += [
    "loggamma",
    "dirichlet",
    "multinomial",
    "negative_binomial",
    "hypergeometric",
    "ball",
]
BRANCH_FREE += [
    "noncentral_f",
    "generalized_normal",
    "vonmises",
    "vonmises_fisher",
    "wishart",
    "zipf",
]


@sweep(
    lambda entry: entry.name.removeprefix("random.") in BRANCH_FREE,
    quick=[f"random.{name}" for name in BRANCH_FREE[:5]],
)
def test_small_draws_for_cuda_have_no_loop_and_no_branch(entry, key):
    def text(count):
        def draw(key, *parameters):
            return entry.draw(key, (count,), *parameters)

        traced = jax.jit(draw).trace(key, *entry.parameters)
        return traced.lower(lowering_platforms=("cuda",)).as_text()

    assert not re.search(r"stablehlo\.(while|case|if)", text(4096))
    if entry.main:
        assert "stablehlo.while" not in text(1 << 16)
        assert "stablehlo.while" in text(1 << 17)


@pytest.mark.parametrize(
    "name", slow_after(1, sorted(CASES, key=lambda name: name != "random.gamma"))
)
def test_golden_values_on_an_accelerator(name):
    """`make test-as-gpu` checks them all under these plans, with a GPU's arithmetic as well."""
    with as_accelerator():
        assert_golden(name)


@pytest.mark.parametrize("name", ["gamma", "categorical", "dirichlet", "poisson", "permutation"])
def test_no_trace_for_one_target_is_reused_for_another(key, name):
    """A function that reads `target()` under a module-level jit would fail this."""

    def text(platform):
        traced = jax.jit(lambda x: getattr(random, name)(key, x)).trace(np.ones((64, 80), "f"))
        return traced.lower(lowering_platforms=(platform,)).as_text()

    with apart(f"{name}, for CUDA first"):
        fresh = text("cuda")
    with apart(f"{name}, for a CPU first"):
        assert text("cpu") != fresh and text("cuda") == fresh
