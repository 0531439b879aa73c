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
from tests.support import assert_same, slow_after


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
    assert "stablehlo.while" in jax.jit(lambda key: jax.random.split(key)).lower(key).as_text()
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
