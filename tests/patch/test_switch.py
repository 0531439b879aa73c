"""Turning the patch on and off, in a process and from the command line."""

import functools
import inspect
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.random import normal as bound_early

import jaxsim
from jaxsim import random
from jaxsim.__main__ import main
from tests.engine.test_keys import derived, words
from tests.support import assert_same, lowered_for_cpu, slow_after


def test_no_compiled_program_crosses_the_switch(key):
    draw = jax.jit(lambda key: bound_early(key, (8,)))
    theirs, ours, signature = draw(key), random.normal(key, (8,)), inspect.signature(bound_early)
    with jaxsim.patch():
        assert_same(draw(key), ours)
        assert inspect.signature(bound_early) == signature
        with ThreadPoolExecutor(1) as other_thread:
            assert_same(other_thread.submit(draw, key).result(), ours)
        with jaxsim.patch(samplers=False):
            assert_same(draw(key), theirs)
        assert_same(draw(key), ours)
    assert_same(draw(key), theirs)
    jaxsim.patch()
    assert_same(jax.nn.initializers.normal(1.0)(key, (8,)), ours)
    jaxsim.unpatch()
    assert_same(draw(key), theirs)


def test_switching_back_compiles_nothing_again(key):
    traces = []
    draw = jax.jit(lambda key: (traces.append(1), jax.random.uniform(key))[1])
    for _ in range(3):
        draw(key)
        with jaxsim.patch():
            draw(key)
    assert len(traces) == 2


@pytest.mark.parametrize("partitionable", slow_after(1, [True, False]))
def test_without_samplers_only_the_loop_of_the_hash_goes(key, partitionable):
    def program(key):
        many = jax.random.split(key, 9)
        bits = [jax.random.bits(key, (5, 3), kind) for kind in (np.uint8, np.uint32)]
        return (
            derived(jax.random, key),
            bits,
            jax.vmap(lambda key: jax.random.bits(key, (3,)))(many),
        )

    with jax.threefry_partitionable(partitionable):
        keys, *bits = jax.jit(program)(key)
        with jaxsim.patch(samplers=False):
            compiled = jax.jit(program).lower(key).compile()
    fast_keys, *fast_bits = compiled(key)
    assert_same((words(fast_keys), fast_bits), (words(keys), bits))
    assert " while(" not in compiled.as_text()


def test_an_unknown_jax_is_refused_and_left_alone(key, monkeypatch):
    before = jax.random.normal(key)
    monkeypatch.setattr(jax.random, "wald", functools.partial(jax.random.wald))
    with pytest.raises(RuntimeError, match=r"wald is not a plain function.*Nothing was changed"):
        jaxsim.patch()
    assert jax.random.normal(key) == before
    assert "stablehlo.while" in lowered_for_cpu(lambda key: jax.random.split(key), key).as_text()
    monkeypatch.delattr("jax._src.interpreters.mlir._platform_specific_lowerings")
    with pytest.raises(RuntimeError, match="lowering rule"):
        jaxsim.patch(samplers=False)


def test_jaxsim_s_own_samplers_stay_loud(key):
    with jaxsim.patch(), pytest.raises(ValueError, match="must be in"):
        random.bernoulli(key, 1.5)


SCRIPT = """
import sys, jax
jax.config.update("jax_num_cpu_devices", 2)  # Patching has started no backend.
print(__name__, sys.argv[1:], float(jax.random.normal(jax.random.key(0))))
sys.exit(3)
"""


@pytest.mark.parametrize(
    "form", slow_after(1, ["program.py", "-m program", "--same-values program.py"])
)
def test_the_command_line(form, tmp_path, key):
    (tmp_path / "program.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "jaxsim", *form.split(), "-m", "--help"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    expected = float((jax.random if "same" in form else random).normal(key))
    assert done.returncode == 3, done.stderr
    assert done.stdout == f"__main__ ['-m', '--help'] {expected}\n"


@pytest.mark.parametrize("arguments", [[], ["-m"], ["--fast", "x.py"], ["no such file.py"]])
def test_a_bad_command_line_gets_a_message(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert "python -m jaxsim" in capsys.readouterr().err


def test_blocks_of_two_threads_may_overlap(key):
    theirs, ours = jax.random.normal(key), random.normal(key)
    with ThreadPoolExecutor(1) as other_thread:
        first = jaxsim.patch()
        with first:
            second = other_thread.submit(jaxsim.patch).result()
            other_thread.submit(second.__enter__).result()
        assert jax.random.normal(key) == ours
        other_thread.submit(second.__exit__).result()
    assert jax.random.normal(key) == theirs


def test_the_end_of_a_block_undoes_the_calls_inside_it(key):
    theirs = jax.random.normal(key)
    with jaxsim.patch(samplers=False):
        jaxsim.patch()
    assert jax.random.normal(key) == theirs
    jaxsim.patch()
    with jaxsim.patch():
        jaxsim.unpatch()
    assert jax.random.normal(key) != theirs


def test_another_library_s_wrapper_stays_and_draws_from_jaxsim(key, monkeypatch):
    calls = []
    wrapper = functools.wraps(bound_early)(lambda *x: (calls.append(1), bound_early(*x))[1])
    monkeypatch.setattr(jax.random, "normal", wrapper)
    with jaxsim.patch():
        assert jax.random.normal(key) == bound_early(key) == random.normal(key)
    assert calls == [1]


AFRESH = """
import sys, jax, jaxsim
draw = lambda: float(jax.random.normal(jax.random.key(0)))
theirs, _, ours = draw(), jaxsim.patch(), draw()
for name in [name for name in sys.modules if name.startswith("jaxsim")]:
    del sys.modules[name]
import jaxsim
jaxsim.patch()
assert draw() == ours != theirs
jaxsim.unpatch()
assert draw() == theirs
"""
POOL = """
import os
os.environ["JAX_ENABLE_X64"] = "1"
import multiprocessing, jaxsim, jax
def is_ours():
    x = jax.random.normal(jax.random.key(0))
    return bool(x == jaxsim.random.normal(jax.random.key(0))) and x.dtype == "float64"
if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert is_ours() and pool.apply(is_ours)
"""


def test_a_fresh_import_takes_the_patch_over():
    subprocess.run([sys.executable, "-c", AFRESH], check=True)


def test_a_script_sets_its_environment_first_and_its_workers_are_patched(tmp_path):
    (tmp_path / "job.py").write_text(POOL)
    subprocess.run([sys.executable, "-m", "jaxsim", "job.py"], cwd=tmp_path, check=True)
