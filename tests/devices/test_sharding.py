"""The same values on eight devices as on one, with no traffic but a loop's scalar."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxsim
from jaxsim import markov, methods, montecarlo, random, stats
from tests.catalogue import KINDS, sweep
from tests.joint import JOINT
from tests.support import assert_same, slow_after

COUNT = 8 * 520
TUNED = ["random.gamma", "walks.iid", "random.binomial", "compose.mixture", "methods.rejection"]


def mesh_of(kind, shape=(8,)):
    return jax.make_mesh(shape, ("x", "y")[: len(shape)], (kind,) * len(shape))


def spec_for(entry):
    return P(None, "x") if entry.time_first else P("x")


def run_without_traffic(function, *args, **options):
    program = jax.jit(function, **options).lower(*args).compile()
    text = program.as_text()
    assert not re.search(r"all-gather|all-to-all|collective-permute", text)
    assert not re.search(r"= \(?\w+\[\d[^=]* all-reduce", text)
    result = program(*args)
    assert {shard.data.size for shard in result.addressable_shards} == {result.size // 8}
    return result


def alone(entry, key, count=COUNT):
    return entry.draw(key, (count,), *entry.parameters)


@sweep(quick=[*KINDS, "random.normal", "methods.rejection"])
def test_explicit_mesh(entry, key):
    expected = alone(entry, key)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        draw = lambda key, *p: entry.draw(key, (COUNT,), *p, out_sharding=spec_for(entry))  # noqa: E731
        assert_same(run_without_traffic(draw, key, *entry.parameters), expected)


@pytest.mark.slow
@sweep()
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_a_named_sharding_needs_no_mesh_context(entry, key, kind):
    sharding = NamedSharding(mesh_of(kind), spec_for(entry))
    eager = entry.draw(key, (COUNT,), *entry.parameters, out_sharding=sharding)
    assert eager.sharding.is_equivalent_to(sharding, eager.ndim)
    assert_same(eager, alone(entry, key))


@sweep(quick=KINDS)
def test_partitioned_by_the_compiler(entry, key):
    sharding = NamedSharding(mesh_of(AxisType.Auto), spec_for(entry))
    draw = lambda key, *p: entry.draw(key, (COUNT,), *p)  # noqa: E731
    result = run_without_traffic(draw, key, *entry.parameters, out_shardings=sharding)
    assert_same(result, alone(entry, key))


def test_a_draw_on_one_device_leaves_no_trace_for_a_partitioned_one(key):
    def draw(key):
        return random.exponential(key, (COUNT,), method="von_neumann")

    expected, sharding = jax.jit(draw)(key), NamedSharding(mesh_of(AxisType.Auto), P("x"))
    assert_same(run_without_traffic(draw, key, out_shardings=sharding), expected)


@sweep(quick=[*KINDS, "random.binomial"])
@pytest.mark.parametrize("varying", ["key", pytest.param("parameters", marks=pytest.mark.slow)])
def test_inside_shard_map(entry, key, varying):
    keys = jax.random.split(key, 8) if varying == "key" else key[None]
    parameters = [jnp.full(1 if varying == "key" else 8, p) for p in entry.parameters]
    specs = (P("x"), P()) if varying == "key" else (P(), P("x"))

    @jax.jit
    @jax.shard_map(mesh=mesh_of(AxisType.Auto), in_specs=specs, out_specs=P("x"))
    def draw(keys, parameters):
        return entry.draw(keys[0], (300,), *(p[0] for p in parameters))[None]

    assert_same(
        np.asarray(draw(keys, parameters))[-1], entry.head(np.asarray(alone(entry, keys[-1])), 300)
    )


@sweep(lambda entry: entry.parameters and entry.elementwise)
@pytest.mark.slow
def test_sharded_parameters(entry, key):
    expected = alone(entry, key)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        parameters = [jax.device_put(np.full(COUNT, p), P("x")) for p in entry.parameters]
        draw = lambda key, *p: entry.draw(key, (COUNT,), *p, out_sharding=spec_for(entry))  # noqa: E731
        assert_same(run_without_traffic(draw, key, *parameters), expected)


@pytest.mark.parametrize("spec", [P("x", "y"), P(None, ("x", "y")), P(("y", "x"))])
@pytest.mark.parametrize("shape", [(8, 1032), (16, 264_000)], ids=["small", "chunked"])
@pytest.mark.slow
def test_any_axes_may_be_sharded(key, spec, shape):
    rates = np.linspace(1, 30, shape[1])
    expected = random.normal(key, shape), random.poisson(key, rates, shape)
    with jax.set_mesh(mesh_of(AxisType.Explicit, (2, 4))):
        normal = random.normal(key, shape, out_sharding=spec)
        counts = random.poisson(key, rates, shape, out_sharding=spec)
    assert_same(normal, expected[0])
    assert (
        np.mean(np.asarray(counts) != np.asarray(expected[1])) < 1e-5
    )  # A last digit may flip a test.


@pytest.mark.slow
def test_sharding_follows_explicit_parameters_and_keys(key):
    a, keys = np.linspace(0.5, 5, COUNT, dtype="f"), jax.random.split(key, COUNT)
    each = jax.vmap(lambda key: random.gamma(key, 2.0))
    slope = jax.grad(lambda a: random.gamma(key, a).sum())
    expected = random.gamma(key, a), each(keys), slope(a)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        a, keys = jax.device_put((a, keys), P("x"))
        results = [
            run_without_traffic(f, x)
            for f, x in [(lambda a: random.gamma(key, a), a), (each, keys), (slope, a)]
        ]
    assert_same(results, expected)


def test_lookups_with_explicitly_sharded_arguments(key):
    u, logits = np.linspace(0, 1, 64, dtype="f"), np.sin(np.arange(64 * 5.0)).reshape(64, 5)
    table, density, chain = (
        methods.guide_table([1, 2, 3]),
        methods.invert_pdf(np.exp, 0, 1),
        markov.ehrenfest(5),
    )
    functions = [
        table.quantile,
        density.quantile,
        lambda u: chain.log_prob(chain.simulate(key, 3, start=u > 0.5)),
    ]
    expected = (
        [f(u) for f in functions],
        random.categorical(key, logits),
        random.permutation(key, u),
    )
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        u, logits = jax.device_put((u, logits), P("x"))
        shuffled = random.permutation(key, u, out_sharding=P("x"))
        assert_same(
            ([f(u) for f in functions], random.categorical(key, logits), shuffled), expected
        )


def test_bad_shardings_are_named(key):
    with pytest.raises(ValueError, match="needs a mesh"):
        random.normal(key, 8, out_sharding=P("x"))
    with pytest.raises(ValueError, match="does not divide"):
        random.normal(key, 9, out_sharding=NamedSharding(mesh_of(AxisType.Auto), P("x")))
    with pytest.raises(TypeError, match="NamedSharding"):
        random.normal(key, 8, out_sharding="x")


def experiment(key):
    return {"count": random.poisson(key, 20.0), "path": random.normal(key, (3,))}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_experiments_and_estimates_do_not_depend_on_the_mesh(key, kind):
    mesh = mesh_of(kind, (2, 4))
    whole = jax.tree.map(np.asarray, montecarlo.replicate(key, experiment, 101))
    assert_same(montecarlo.replicate(key, experiment, 101, chunk=5, mesh=mesh), whole)
    with jax.set_mesh(mesh):
        rest = montecarlo.replicate(key, experiment, 64, start=37, mesh=mesh)
    assert_same(rest, jax.tree.map(lambda x: x[37:], whole))
    assert rest["count"].addressable_shards[0].data.size == 8
    assert_same(
        montecarlo.replicate(key, experiment, 101, chunk=7, mesh=mesh, progress=True), whole
    )

    def estimate(a, mesh):
        return montecarlo.integrate(
            key, lambda x: jnp.exp(-a * x), 0.0, 1.0, 1_500_001, mesh=mesh
        ).value

    assert_same(jax.value_and_grad(estimate)(1.0, mesh), jax.value_and_grad(estimate)(1.0, None))


def mask_like(key, x):
    return random.bernoulli(key, 0.9, x.shape, out_sharding=jax.typeof(x).sharding)


def test_the_sharding_of_a_block_draws_a_block_on_each_device(key):
    keys, x = jax.random.split(key, 8), np.ones((8, 16), "f")
    expected = jax.vmap(mask_like)(keys, x)
    assert_same(jax.pmap(mask_like)(keys, x), expected)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        each = jax.shard_map(jax.vmap(mask_like), in_specs=P("x"), out_specs=P("x"))
        assert_same(jax.jit(each)(*jax.device_put((keys, x), P("x"))), expected)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_the_sharding_of_a_sharded_array_gathers_nothing(key, kind):
    with jax.set_mesh(mesh_of(kind)):
        x = jax.device_put(np.ones(COUNT, "f"), P("x"))
        dropped = run_without_traffic(lambda key, x: x * mask_like(key, x), key, x)
    assert_same(dropped > 0, random.bernoulli(key, 0.9, COUNT))


@sweep(lambda entry: entry.name in TUNED, quick=TUNED[:2])
def test_a_program_on_one_of_many_devices_gets_the_schedule_of_one(entry, key):
    def loops_and_bytes():
        program = jax.jit(lambda key: alone(entry, key, 1 << 19)).lower(key).compile()
        return program.as_text().count(" while("), program.memory_analysis().temp_size_in_bytes

    plain = loops_and_bytes()
    with jax.set_mesh(jax.make_mesh((1,), ("x",), (AxisType.Auto,), devices=jax.devices()[:1])):
        assert loops_and_bytes() == plain


@pytest.mark.parametrize("name", slow_after(2, list(JOINT)[::-1]))
@pytest.mark.parametrize(
    "kind", [AxisType.Explicit, pytest.param(AxisType.Auto, marks=pytest.mark.slow)]
)
def test_joint_draws_are_cut_and_not_changed(key, name, kind):
    expected = JOINT[name](key, 64)
    with jax.set_mesh(mesh_of(kind)):
        result = JOINT[name](key, 64, out_sharding=P("x"))
        if name == "qmc.sobol":
            run_without_traffic(lambda key: JOINT[name](key, 64, out_sharding=P("x")), key)
    assert len(result.addressable_shards[0].data) == 8
    assert_same(result, expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sobol", "latin_hypercube"])
def test_designs_on_a_mesh(key, method):
    def estimate(mesh):
        return montecarlo.integrate(
            key, jnp.prod, [0, 0], [1, 2], 3 << 19, method=method, mesh=mesh
        )

    assert_same(estimate(mesh_of(AxisType.Auto)), estimate(None))


def test_quantiles_keep_their_sharding_and_tables_follow_the_mesh(key):
    q, expected = np.linspace(0, 1, 64, dtype="f"), random.poisson(key, 3.0, 8, method="table")
    right = stats.gamma.ppf(q, 2.5)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        assert_same(run_without_traffic(stats.gamma.ppf, jax.device_put(q, P("x")), 2.5), right)
        assert_same(random.poisson(key, 3.0, 8, method="table"), expected)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("patched", [False, True])
def test_keys_are_split_where_they_live(key, kind, patched):
    def step(r, keys):
        return jax.vmap(lambda key: jax.random.bits(r.fold_in(r.split(key)[1], 3), (2,)))(keys)

    keys = jax.random.split(key, 64)
    expected, fast = (
        step(jax.random, keys),
        functools.partial(step, jax.random if patched else random),
    )
    switch = jaxsim.patch(samplers=False) if patched else contextlib.nullcontext()
    with switch, jax.set_mesh(jax.make_mesh((8,), ("x",), (kind,))):
        keys = jax.device_put(keys, P("x"))
        for function in (fast, jax.shard_map(fast, in_specs=P("x"), out_specs=P("x"))):
            compiled = jax.jit(function).lower(keys).compile()
            assert "all-gather" not in compiled.as_text()
            np.testing.assert_array_equal(compiled(keys), expected)
