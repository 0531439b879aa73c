"""The seven promises, for every entry of the catalogue. Those about devices are in devices/."""

import contextlib
import re
import unittest

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify

from jaxsim import random
from tests.catalogue import KINDS, MAIN, SWEPT, sweep
from tests.golden import COUNT as FEW
from tests.optional import optional
from tests.support import MANY, SIGMAS, assert_law, assert_same

chex = optional("chex")

#: Entries that assemble a vector out of their parameter, which is itself a transfer.
BUILT_HERE = (
    "dirichlet",
    "hyperexponential",
    "multivariate_normal",
    "multinomial",
    "multivariate_hypergeometric",
    "categorical",
    "choice",
    "vonmises_fisher",
    "wishart",
)


@contextlib.contextmanager
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@contextlib.contextmanager
def counting_compilations():
    events = []

    def listen(event, *_, **__):
        if "compile" in event:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def is_failure(x):
    x = np.asarray(x)
    return (~x if x.dtype == bool else np.isnan(x) if x.dtype.kind == "f" else x == -1).all()


def few(entry, key):
    return entry.draw(key, (FEW,), *entry.parameters)


@sweep()
def test_exact_lean_and_reproducible(entry, key):
    """One large traced call, on the tuned schedule, against a small eager one on the plain."""
    count = MANY // 4 if entry.time_first or "orthogonal" in entry.name else MANY
    with strict():
        large = jax.jit(lambda key, *p: entry.draw(key, (count,), *p)).lower(key, *entry.parameters)
        small = few(entry, key)
    large = large.compile()
    draws = large(key, *entry.parameters)
    assert_law(entry.statistic(np.asarray(draws)), entry.law(*entry.parameters))
    if jax.default_backend() == "cpu":
        assert large.memory_analysis().temp_size_in_bytes <= 16 * draws.size
    assert_same(entry.head(np.asarray(draws), FEW), small)
    with strict(), counting_compilations() as events:
        few(entry, key)
    assert not events
    if entry.bad is not None:
        assert is_failure(large(key, entry.bad, *entry.parameters[1:]))


@sweep()
@pytest.mark.slow
def test_exact_in_float64(entry, key, x64):
    draws = np.asarray(entry.draw(key, (MANY // 4,), *entry.parameters))
    assert_law(entry.statistic(draws), entry.law(*entry.parameters))
    if draws.dtype.kind == "f":
        assert draws.dtype == np.float64


@sweep(quick=KINDS)
def test_vmap_and_scan_equal_a_loop(entry, key):
    keys = jax.random.split(key, 7)  # Enough, when folded together, for the tuned schedule.
    parameters = [jnp.full(len(keys), p) for p in entry.parameters]

    def draw(key, *parameters):
        return entry.draw(key, (FEW,), *parameters)

    expected = np.stack([few(entry, key) for key in keys])
    with strict():
        assert_same(jax.vmap(draw)(keys, *parameters), expected)
        assert_same(lax.map(lambda args: draw(*args), (keys, *parameters)), expected)
        if parameters:
            shared_key = jax.vmap(lambda *p: draw(keys[0], *p))(*parameters)
            assert_same(shared_key[-1], expected[0])


@sweep(lambda entry: entry.parameters and entry.elementwise)
@pytest.mark.slow
def test_each_element_has_its_own_parameters(entry, key):
    shape, spoiled = (20, 15), (3, 4)
    first, *rest = (np.full(shape, p) for p in entry.parameters)
    first[spoiled] = first[0, 0] if entry.bad is None else entry.bad
    with strict():
        draws = jax.jit(lambda *p: entry.draw(key, shape, *p))(first, *(p[0] for p in rest))
    expected = entry.draw(key, (300,), *entry.parameters)
    if entry.time_first:
        draws, expected = np.moveaxis(draws, 0, 2), np.moveaxis(expected, 0, 1)
    others = np.ones(shape, bool)
    others[spoiled] = False
    assert_same(np.asarray(draws)[others], np.asarray(expected)[others.ravel()])
    assert entry.bad is None or is_failure(draws[spoiled])


@sweep()
@pytest.mark.slow
def test_keys_of_every_kind_and_empty_shapes(entry, key):
    assert_same(few(entry, jax.random.key_data(key)), few(entry, key))
    keys = jax.random.split(jax.random.key(1, impl="rbg"), 2)
    assert_same(jax.vmap(lambda key: few(entry, key))(keys)[1], few(entry, keys[1]))
    assert entry.draw(key, (0,), *entry.parameters).size == 0


@sweep(quick=SWEPT)
def test_bad_concrete_arguments_raise(entry, key):
    with pytest.raises(TypeError, match=r"jax\.random\.key\(seed\)"):
        entry.draw(0, (FEW,), *entry.parameters)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        entry.draw(jax.random.split(key), (FEW,), *entry.parameters)
    with pytest.raises(ValueError, match="shape must be at least 0"):
        entry.draw(key, (-1,), *entry.parameters)
    with pytest.raises(ValueError, match=r"2\^40"):
        entry.draw(key, (1 << 21, 1 << 20), *entry.parameters)
    if entry.bad is not None:
        with pytest.raises(ValueError, match=r"got .*\. [A-Z]"):
            entry.draw(key, (FEW,), entry.bad, *entry.parameters[1:])


@sweep(lambda entry: entry.bad is not None, quick=[*KINDS, "compose.minimum"])
def test_checkify_raises_the_same_message(entry, key):
    def draw(first):
        return entry.draw(key, (FEW,), first, *entry.parameters[1:])

    with pytest.raises(ValueError) as concrete:
        draw(entry.bad)
    # An earlier call leaves inner checks in JAX's caches, and they must not speak first.
    jax.eval_shape(lambda first: draw(first), entry.parameters[0])
    checked = jax.jit(checkify.checkify(draw))
    assert checked(entry.parameters[0])[0].get() is None
    assert str(concrete.value) in checked(entry.bad)[0].get()


@sweep(quick=[*MAIN, *KINDS, "compose.truncated", "random.choice"])
def test_has_no_effect_and_exports_for_accelerators(entry, key):
    function = jax.jit(lambda key, *p: entry.draw(key, (1024,), *p))
    assert not function.trace(key, *entry.parameters).jaxpr.effects
    exported = jax.export.export(function, platforms=["cuda", "tpu"])(key, *entry.parameters)
    assert exported.serialize()
    text = exported.mlir_module()
    assert "callback" not in text
    assert not re.search(r"[<x]f64>", text)


@sweep(lambda entry: entry.bad is not None, quick=["random.uniform"])
def test_checkify_sees_through_vmap_scan_and_grad(entry, key):
    def draw(first):
        return entry.draw(key, (2,), first, *entry.parameters[1:])

    with pytest.raises(ValueError) as concrete:
        draw(entry.bad)
    programs = [jax.vmap(draw), lambda x: lax.map(draw, x)]
    if entry.gradient == "yes":
        programs.append(jax.grad(lambda x: lax.map(draw, x).sum()))
    for program in programs:
        checked, good = jax.jit(checkify.checkify(program)), entry.parameters[0]
        assert checked(jnp.array([good, good]))[0].get() is None
        assert str(concrete.value) in checked(jnp.array([good, entry.bad]))[0].get()


@sweep(
    lambda entry: entry.name.startswith("random.") and entry.elementwise,
    quick=["random.gamma", "random.categorical"],
)
@pytest.mark.parametrize("form", ["b, 3", pytest.param("3, b", marks=pytest.mark.slow)])
def test_exports_with_a_symbolic_batch(entry, key, form):
    def draw(key, like):
        return entry.draw(key, like.shape, *(jnp.full(like.shape, p) for p in entry.parameters))

    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape(form), np.float32)
    restored = jax.export.deserialize(jax.export.export(jax.jit(draw))(key, batch).serialize())
    like = np.zeros([3 if n == 3 else 16 for n in batch.shape], np.float32)
    drawn = restored.call(key, like)
    assert_same(drawn.reshape(FEW, *drawn.shape[2:]), few(entry, key))


@sweep(quick=["random.randint", "random.choice"])
def test_jax_debugging_modes_find_nothing(entry, key):
    """With everything on the device, or with constants under jit, as jax.random allows."""
    expected, on_device = few(entry, key), jax.device_put(entry.parameters)
    with jax.transfer_guard("disallow"):
        results = [jax.jit(lambda key: few(entry, key))(key)]
        if entry.name.startswith("random.") and entry.name.split()[0][7:] not in BUILT_HERE:
            results.append(entry.draw(key, (FEW,), *on_device))
    with jax.debug_nans(True), jax.disable_jit():
        results.append(few(entry, key))
    for result in results:
        assert_same(result, expected)


#: These are plain arithmetic on other samplers' draws, and slow to compile with a gradient.
COMPOSITES = {
    f"random.{name}" for name in ("ball", "chisquare", "dirichlet", "f", "noncentral_f", "wishart")
}


@sweep(lambda entry: entry.gradient == "yes", quick={*SWEPT} - COMPOSITES)
def test_gradients_are_unbiased(entry, key):
    """d/dparameter of E sin(X + 1), against differences of the reference law's integral."""

    def observed(parameters):
        return jnp.sin(entry.statistic(entry.draw(key, (1 << 17,), *parameters)) + 1)

    def expected(parameters):
        law = entry.law(*parameters)
        x = np.linspace(-np.pi, np.pi, 200_001) * (1 if entry.name == "random.vonmises" else 30)
        return np.diff(getattr(law, "cdf", law)(x)) @ np.sin((x[1:] + x[:-1]) / 2 + 1)

    point = np.array(entry.parameters)
    with strict():
        slopes = jax.jit(jax.jacfwd(observed))(tuple(entry.parameters))
    for step, slope in zip(1e-3 * np.eye(len(point)), slopes, strict=True):
        slope, truth = (
            np.asarray(slope, float),
            (expected(point + step) - expected(point - step)) / 2e-3,
        )
        assert abs(slope.mean() - truth) <= SIGMAS * slope.std() / slope.size**0.5 + 1e-4


@sweep(lambda entry: entry.gradient == "yes")
def test_reverse_mode_agrees_with_forward_and_keeps_a_mark(entry, key):
    def observed(*parameters):
        return jnp.sin(entry.statistic(entry.draw(key, (300,), *parameters)) + 1).mean()

    everything = tuple(range(len(entry.parameters)))
    with strict():
        forward, reverse = (jax.jit(mode(observed, everything)) for mode in (jax.jacfwd, jax.grad))
        np.testing.assert_allclose(
            reverse(*entry.parameters), forward(*entry.parameters), atol=1e-4
        )
        assert entry.bad is None or np.isnan(reverse(entry.bad, *entry.parameters[1:])[0])


@sweep(lambda entry: entry.gradient == "refused", quick=SWEPT)
def test_missing_gradients_raise(entry, key):
    def total(first):
        return entry.draw(key, (FEW,), first, *entry.parameters[1:]).sum()

    with pytest.raises(TypeError, match="no reparameterised gradient"):
        jax.grad(total)(entry.parameters[0])


def test_chexs_variants_give_the_same_draws(key):
    class Variants(chex.TestCase):
        @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
        def test_same_draws(self):
            draw = self.variant(lambda key, a: random.gamma(key, a, (FEW,)))
            assert_same(draw(key, 2.5), random.gamma(key, 2.5, (FEW,)))

    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromTestCase(Variants).run(result)
    assert result.testsRun == 4 and result.wasSuccessful(), result.failures + result.errors
