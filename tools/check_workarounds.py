"""Reproduce the cause of each workaround in workarounds.py and packing.py, on the installed JAX.

A workaround can go once its cause is gone on the oldest supported JAX. The command fails if the
compiler contradicts the row of `releases.py` for this version. With `--no-clock` it runs only the
probes that time nothing, which give the same answer on a busy machine.
"""

import contextlib
import re
import sys
import timeit
from unittest import mock

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec as P

from jaxsim import random, stats
from jaxsim._backend import workarounds
from jaxsim._backend.releases import MEASURED, Facts
from jaxsim._bits.threefry import threefry
from jaxsim._engine import plan
from jaxsim._engine.plan import Packing

FLOATS, WORDS = np.linspace(1, 2, 1 << 20, dtype="f"), np.arange(1 << 20, dtype=np.uint32)
ONE = np.uint32(1)


def compiled(function, *args):
    return jax.jit(function).lower(*args).compile().as_text()


def seconds(function, *args):
    function, args = jax.jit(function), jax.device_put(args)
    return min(timeit.repeat(lambda: jax.block_until_ready(function(*args)), number=1, repeat=9))


def hashed(x):
    return threefry(np.uint32(1), np.uint32(2), x, x)[0]


def fails_on_a_mesh(function, x):
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        with jax.set_mesh(jax.make_mesh((2,), ("x",), (kind,))):
            mapped = jax.shard_map(function, in_specs=P("x"), out_specs=P("x"))
            try:
                for each in (function, mapped, jax.vmap(function)):
                    jax.jit(each)(jax.device_put(x, P("x")))
            except Exception:
                return True
    return False


@contextlib.contextmanager
def replaced(workaround, plain):
    """Make every module's reference to a workaround run the plain code."""
    code, workaround.__code__ = workaround.__code__, plain.__code__
    jax.clear_caches()
    try:
        yield
    finally:
        workaround.__code__ = code


def opaque():
    def fusions():
        draw = lambda lam: random.poisson(random.key(0), lam)  # noqa: E731
        return compiled(draw, FLOATS[:4096]).count(" fusion(")

    with_it = fusions()
    with replaced(workarounds.opaque.fun, lambda x: x):
        return fusions() > with_it


def rounded():
    return jax.jit(lambda x: (x + 1e8) - 1e8)(np.float32(1)) != 0


def materialize():
    def twice(x):
        y = lax.optimization_barrier(x * 12345 >> 3)
        return y + 1, y * 7

    return compiled(twice, WORDS).count("shift-right-logical(") > 1


def stored():
    return materialize()


def has_avx512():
    def index(x):
        return hashed(x) >> 22

    def lookup(table, i):
        return table.at[i].get(mode="promise_in_bounds")

    apart = seconds(index, WORDS) + seconds(lookup, FLOATS, index(WORDS))
    return seconds(lambda table, x: lookup(table, index(x)), FLOATS, WORDS) > 1.5 * apart


def doubled():
    def run(key):
        def step(tally, key):
            return tally.at[random.normal(key, (1024,))[:2].astype(int)].add(1), None

        return lax.scan(step, jnp.zeros(9), random.split(key, 1000))[0]

    packed = seconds(run, jax.random.key(0))
    with replaced(plan.choose_packing, lambda *_: Packing.PLAIN):
        return seconds(run, jax.random.key(0)) > 1.5 * packed


def in_halves():
    def hashes(dtype):
        return seconds(lambda first: hashed(first + lax.iota("uint32", 1 << 20)).astype(dtype), ONE)

    return hashes(np.uint32) > 1.25 * hashes(np.uint16)


def on_one_thread():
    return '"outer_dimension_partitions":["' in compiled(hashed, WORDS[:1024])


def reduce_in_one_kernel():
    return "reduce-window" in compiled(lambda x: (x * x).reshape(4, -1).sum(1), WORDS)


def minimum_by_sorting():
    def filled(out):
        def fill(i, out):
            start = jnp.minimum(i * 300_000, out.size - 300_000)
            part = hashed(start.astype(np.uint32) + lax.iota(np.uint32, 300_000))
            return lax.dynamic_update_slice_in_dim(out, part, start, 0)

        return lax.fori_loop(0, 4, fill, out)

    return "outer_dimension_partitions" not in compiled(filled, WORDS)


def keep_threads():
    def loop(x):
        return lax.fori_loop(0, 9, lambda _, x: hashed(x), x)

    return "xla_cpu_small_call" in compiled(loop, WORDS)


def loop_variant_zero():
    def walk(keys):
        def step(x, key):
            return x + random.normal(key, x.shape), None

        return lax.scan(step, jnp.zeros(50), keys)[0]

    with replaced(workarounds.loop_variant_zero, lambda word: jnp.zeros((), np.uint32)):
        text = compiled(jax.vmap(walk), random.split(random.key(0), (64, 9)))
    return bool(re.search(r"u32\[25,64,2\]\S* fusion\(\)", text))


def with_stored_gradient():
    def slope(x):
        def loss(x):
            return stats.mixture(stats.categorical(logits=x[0]), stats.norm(x[1])).log_prob(0).sum()

        return jax.grad(loss)(x)

    x = FLOATS.reshape(2, -1, 16)
    stored = seconds(slope, x)
    with mock.patch("jaxsim.stats._core.vectors.with_stored_gradient", lambda x: x):
        jax.clear_caches()
        return seconds(slope, x) > 1.2 * stored


def stored_keys():
    def walk(keys):
        return lax.scan(lambda x, key: (x, random.split(key)), 0, keys)

    keys = random.split(random.key(0), (4096, 80))
    stored = seconds(jax.vmap(walk), keys)
    with replaced(workarounds.stored_keys, lambda words: words):
        return seconds(jax.vmap(walk), keys) > 1.3 * stored


def slice_rows():
    text = compiled(lambda x, i: lax.dynamic_slice_in_dim(x, i, 8), FLOATS.astype(jnp.bfloat16), 0)
    return bool(re.search(rf"f32\[{FLOATS.size}\]", text))


def high_product():
    return fails_on_a_mesh(lambda x: lax.mulhi(x, x), WORDS)


def accurate_log1p():
    x = np.linspace(-0.42, -0.38, 1000)
    with jax.enable_x64():
        return abs(jnp.log1p(x) / np.log1p(x) - 1).max() > 8 * np.finfo(float).eps


def exp_or_nan():
    def density(mean):
        return stats.transform(stats.norm(mean), jnp.square).pdf(1.0)

    with replaced(workarounds.exp_or_nan, lambda x: jnp.exp(x)):
        return not jnp.isnan(jax.jit(density)(0.0))


def largest_size():
    column = FLOATS[:8192, None]
    return seconds(lambda x: abs(x).max(0), column) > 2 * seconds(workarounds.largest_size, column)


#: These read the compiled program or its results.
UNTIMED = [
    *(exp_or_nan, opaque, rounded, materialize, stored, reduce_in_one_kernel, minimum_by_sorting),
    *(keep_threads, on_one_thread, loop_variant_zero, slice_rows, high_product, accurate_log1p),
]
TIMED = [stored_keys, with_stored_gradient, has_avx512, doubled, in_halves, largest_size]


def main(arguments):
    if set(arguments) - {"--no-clock"}:
        return __doc__
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    version, is_needed = jaxlib.__version__, {}
    print(f"jaxlib {version}")
    for probe in UNTIMED + ([] if arguments else TIMED):
        is_needed[probe] = probe()
        print(f"{probe.__name__:24}{'still needed' if is_needed[probe] else 'gone'}")
    facts = Facts(keeps_barriers=not is_needed[materialize], merges_loops=is_needed[keep_threads])
    row = f'    "{version}": {facts},'
    if version not in MEASURED:
        print(f"This version gets the cautious plans. Its row for releases.py is:\n{row}")
    elif MEASURED[version] != facts:
        return f"releases.py is wrong for this version. Its row should be:\n{row}"
    return None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
