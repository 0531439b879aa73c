"""Which plan typical calls get. The table in docs/architecture.md says why."""

import jax
import pytest

from jaxsim import random
from jaxsim._backend.target import UNKNOWN_TARGET, Target
from jaxsim._engine import plan
from jaxsim._engine.job import Trait
from jaxsim._engine.plan import Layout
from jaxsim._engine.sampler import kernel_sampler

WHOLE, FLATTENED, VMAP = Layout.WHOLE, Layout.FLATTENED, Layout.VMAP


def many_keys(draw, count):
    return lambda key: jax.vmap(draw)(jax.random.split(key, count))


#: A call, and its layouts on a CPU and on a GPU.
CALLS = {
    "one normal": (random.normal, [WHOLE], [WHOLE]),
    "ten normals": (lambda key: random.normal(key, 10), [Layout.INLINE_LOOP], [WHOLE]),
    "ten normals in a loop": (
        lambda key: jax.lax.map(lambda key: random.normal(key, 10), jax.random.split(key)),
        [Layout.STORED],
        [WHOLE],
    ),
    "a million normals": (lambda key: random.normal(key, 1 << 20), [WHOLE], [WHOLE]),
    "indices": (lambda key: random.randint(key, 4096, 0, 9), [Layout.STORED], [WHOLE]),
    "an odd length": (lambda key: random.geometric(key, 0.1, 100_001), [FLATTENED], [WHOLE]),
    "a million gammas": (lambda key: random.gamma(key, 2.0, 1 << 20), [Layout.CHUNKS], [WHOLE]),
    "short rows, mapped": (
        many_keys(lambda key: random.normal(key, 4), 1024),
        [Layout.ACROSS_KEYS],
        [WHOLE],
    ),
    "long rows, mapped": (
        many_keys(lambda key: random.normal(key, 1024), 4),
        [VMAP, WHOLE],
        [VMAP, WHOLE],
    ),
    "a loop, mapped": (many_keys(lambda key: random.gamma(key, 2.0, 1024), 4), [WHOLE], [WHOLE]),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_layouts_of_typical_calls(name, key, monkeypatch):
    (call, *expected), choose, chosen = CALLS[name], plan.choose_plan, []

    def recording(job, where, work):
        result = choose(job, where, work)
        chosen.extend([result.layout] * (where != UNKNOWN_TARGET))
        return result

    monkeypatch.setattr(plan, "choose_plan", recording)
    for platform, layouts in zip(("cpu", "cuda"), expected, strict=True):
        chosen.clear()
        jax.jit(lambda key: call(key)).trace(key).lower(lowering_platforms=(platform,))
        assert chosen == layouts, platform


@pytest.mark.parametrize(
    ("where", "count", "min_acceptance", "expected"),
    [
        (Target(cpu=True, local=True), 10, 0.9, "REDO_ALL"),
        (Target(cpu=True, local=True), 10_000, 0.9, "LANES"),
        (Target(cpu=True), 10_000, 0.9, "REDO_ALL"),
        (Target(accelerator=True, local=True, branch_free=True), 1000, 0.9, "SIDE_BY_SIDE"),
        (Target(accelerator=True, local=True, branch_free=True), 1000, None, "REDO_ALL"),
        (Target(accelerator=True, local=True), 1 << 16, 0.9, "REDO_ALL"),
        (Target(accelerator=True, local=True), 1 << 22, 0.9, "SLOTS"),
        (Target(accelerator=True, local=True), 1 << 16, None, "SLOTS"),
        (Target(accelerator=True), 1 << 22, 0.9, "REDO_ALL"),
    ],
)
def test_the_retry_plans(where, count, min_acceptance, expected):
    assert plan.choose_retry(where, count, min_acceptance).kind.name == expected


@pytest.mark.parametrize(
    ("in_loop", "in_one_kernel", "count", "reads_arrays", "expected"),
    [
        (True, True, 1024, True, "DOUBLED"),
        (False, True, 1024, False, "PLAIN"),
        (True, False, 1 << 14, False, "HALVES"),
        (True, False, 1 << 14, True, "PLAIN"),
        (False, False, 1 << 20, False, "PLAIN"),
    ],
)
def test_the_packings(in_loop, in_one_kernel, count, reads_arrays, expected, monkeypatch):
    monkeypatch.setattr(plan, "has_avx512", lambda: True)
    where = Target(cpu=True, local=True, in_loop=in_loop, in_one_kernel=in_one_kernel)
    assert plan.choose_packing(where, count, jax.numpy.float32, reads_arrays).name == expected


def test_a_trait_cannot_be_dropped_in_silence():
    with pytest.raises(TypeError):
        kernel_sampler("x", Trait.LOOPS, Trait.DISCRETE)
    with pytest.raises(TypeError, match="join traits"):
        kernel_sampler("x", traits=Trait.LOOPS, trait=Trait.DISCRETE)
