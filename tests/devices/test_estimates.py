"""Every estimate gives on several devices what it gives on one."""

import contextlib
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxsim import compose, montecarlo, random
from tests.catalogue import sweep
from tests.montecarlo.catalogue import ESTIMATES, SIMULATIONS, plain

T = np.linspace(1, 2, 8, dtype="f")
#: The kind of mesh, whether it is set, how the parameters lie on it, and whether it is passed.
PLACES = {
    "passed": ("Explicit", False, None, True),
    "automatic": ("Auto", True, P("x"), True),
    "explicit": ("Explicit", True, P(), True),
    "explicit, sharded": ("Explicit", True, P("x"), True),
    "explicit, not passed": ("Explicit", True, P("x"), False),
    "automatic, not passed": ("Auto", False, P("x"), False),
}
ALWAYS = [
    ("mean", "with closures", "passed"),
    ("gradient", "plain", "explicit, sharded"),
    ("slope of mean", "with rules", "explicit"),
    ("quantile of a sampler", "plain", "automatic"),
    ("mean by Sobol", "plain", "explicit"),
]


def mesh_of(kind):
    return jax.make_mesh((4, 2), ("x", "y"), (AxisType[kind],) * 2)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=2e-4, atol=1e-6)


@functools.cache
def on_one_device(name, simulate):
    return np.asarray(ESTIMATES[name](jax.random.key(0), jnp.asarray(T), simulate))


def cases():
    """Each estimate meets each place, and the main ones each simulation too."""
    for case in itertools.product(ESTIMATES, SIMULATIONS, PLACES):
        is_main = case[0] in ("mean", "slope of mean") and case[2] in [*PLACES][:4]
        if case[1] == "plain" or is_main:
            yield pytest.param(*case, marks=() if case in ALWAYS else pytest.mark.slow)


@pytest.mark.parametrize(("name", "simulation", "place"), [*cases()])
def test_a_mesh_changes_nothing(key, name, simulation, place):
    kind, is_set, spec, is_passed = PLACES[place]
    expected, mesh = on_one_device(name, SIMULATIONS[simulation]), mesh_of(kind)
    t = jax.device_put(T, jax.devices()[3] if spec is None else NamedSharding(mesh, spec))
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        estimate = functools.partial(ESTIMATES[name], mesh=mesh if is_passed else None)
        t = T if spec is None and name.startswith("slope") else t
        assert_close(estimate(key, t, SIMULATIONS[simulation]), expected)


def with_regions(key, t, axes=None):
    """Draws, loops and comparisons on both sides of the border of a region with automatic axes."""
    keys, is_on_mesh = random.split(key, 5), not jax.sharding.get_abstract_mesh().empty

    def inside(keys, t, u, z, heads):
        def turn(now):
            return now[0] + 1, now[1] + random.normal(random.fold_in(keys[3], now[0]))

        walk = lax.while_loop(lambda now: now[0] < 3, turn, (0, t.mean()))[1]
        jumps = 1.0 * (u < t.mean() / 2) + (z > 1)
        return walk + jumps + heads, random.poisson(keys[4], t)

    if is_on_mesh:
        inside = jax.sharding.auto_axes(inside, axes=axes, out_sharding=(P(), P("x")))
    u, z = random.uniform(keys[0]), random.normal(keys[1]) + t.mean()
    heads = 1.0 * (u < t.mean() / 4)
    total, counts = inside(keys, t, u, z, heads)
    sharding = P("x") if is_on_mesh else None
    sums = compose.convolution(keys[2], random.exponential, 2, (8,), out_sharding=sharding)
    return total + (counts + sums).sum()


@pytest.mark.parametrize(
    ("name", "axes", "is_passed"),
    [
        pytest.param(*x, marks=() if x == ("gradient by Sobol", None, False) else pytest.mark.slow)
        for x in itertools.product(
            ["mean", "gradient", "probability", "gradient by Sobol"], [None, "y"], [False, True]
        )
    ],
)
def test_a_simulation_may_make_axes_automatic(key, name, axes, is_passed):
    expected, mesh = on_one_device(name, with_regions), mesh_of("Explicit")
    t = jax.device_put(T, NamedSharding(mesh, P("x")))
    simulate = functools.partial(with_regions, axes=axes)
    with jax.set_mesh(mesh):
        assert_close(ESTIMATES[name](key, t, simulate, mesh=mesh if is_passed else None), expected)


@pytest.mark.parametrize(
    ("name", "varying"),
    [
        pytest.param(*x, marks=() if x == ("slope of mean", "parameter") else pytest.mark.slow)
        for x in itertools.product(ESTIMATES, ["key", "parameter"])
    ],
)
def test_under_shard_map_each_device_has_its_own_estimate(key, name, varying):
    def one(i):
        own = lax.pcast(T[:2], tuple(jax.typeof(i).manual_axis_type.varying), to="varying")
        t = (own if name.startswith("slope") else T[:2]) if varying == "key" else T[:2] + i
        return ESTIMATES[name](random.fold_in(key, i) if varying == "key" else key, t, plain)

    numbers, specs = jnp.arange(4), {"in_specs": P("x"), "out_specs": P("x")}
    mapped = jax.shard_map(lambda i: one(i[0])[None], mesh=mesh_of("Auto"), **specs)
    assert_close(jax.jit(mapped)(numbers), lax.map(one, numbers))


def test_sobol_points_under_shard_map_serve_a_comparison_that_all_devices_share(key):
    def one(i, level):
        def simulate(key):
            return (random.normal(key, 2).sum() > 0) + jnp.where(level > 0, level, 0) ** 2

        return montecarlo.mean(random.fold_in(key, i[0]), simulate, 512, method="sobol").value[None]

    specs = {"in_specs": (P("x"), P()), "out_specs": P("x")}
    found = jax.jit(jax.shard_map(one, mesh=mesh_of("Auto"), **specs))(jnp.arange(4), 2.0)
    assert (abs(found - 4.5) < 0.02).all()


@sweep(quick=[])
def test_every_sampler_serves_a_mean_on_a_mesh(entry, key):
    def simulate(key):
        return jnp.tanh(1.0 * entry.statistic(entry.draw(key, (), *entry.parameters)))

    expected, mesh = montecarlo.mean(key, simulate, 150).value, mesh_of("Explicit")
    with jax.set_mesh(mesh):
        assert_close(montecarlo.mean(key, simulate, 150, mesh=mesh).value, expected)


def test_a_tolerance_stops_at_the_same_run_on_a_mesh(key):
    one, many = (
        montecarlo.mean(key, random.exponential, 10**8, rtol=5e-3, mesh=mesh)
        for mesh in (None, mesh_of("Auto"))
    )
    assert one.n == many.n < 10**5
    assert_close([many.value, many.stderr], [one.value, one.stderr])
