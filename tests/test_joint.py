"""The promises, for samplers that make one joint draw. Their laws are tested in their own files."""

import re

import jax
import numpy as np
import pytest
from jax import lax

from tests.golden import COUNT
from tests.gpu_model import as_accelerator
from tests.joint import JOINT
from tests.support import assert_same, slow_after
from tests.test_contract import strict

EACH = pytest.mark.parametrize("draw", JOINT.values(), ids=JOINT)


@pytest.mark.parametrize("name", slow_after(3, sorted(JOINT, key=lambda name: " " in name)))
def test_vmap_equals_a_loop(name, key):
    draw = JOINT[name]
    keys = jax.random.split(key, 3)
    with strict():
        assert_same(
            jax.vmap(lambda key: draw(key, COUNT))(keys),
            np.stack([draw(key, COUNT) for key in keys]),
        )
    assert_same(draw(jax.random.key_data(key), COUNT), draw(key, COUNT))
    with pytest.raises(TypeError, match=r"jax\.random\.key\(seed\)"):
        draw(0, COUNT)


@EACH
@pytest.mark.slow
def test_has_no_effect_and_exports_for_accelerators(draw, key):
    function = jax.jit(lambda key: draw(key, 1024))
    assert not function.trace(key).jaxpr.effects
    exported = jax.export.export(function, platforms=["cuda", "tpu"])(key)
    assert exported.serialize()
    assert not re.search(r"callback|[<x]f64>", exported.mlir_module())


@EACH
@pytest.mark.slow
def test_same_values_in_scan_on_an_accelerator_and_in_debugging_modes(draw, key):
    keys, expected = jax.random.split(key, 1), draw(jax.random.split(key, 1)[0], 5000)
    assert_same(lax.map(lambda key: draw(key, 5000), keys)[0], expected)
    with as_accelerator():
        assert_same(draw(keys[0], 5000), expected)
    with jax.debug_nans(True), jax.disable_jit():
        assert_same(draw(keys[0], 5000), expected)
    assert draw(key, 0).size == 0
