"""Each use of JAX's internals works today, and fails safely on the day that JAX moves it."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.sharding import PartitionSpec as P

import jaxsim
from jaxsim._backend import internals, primitives
from jaxsim._backend.releases import FACTS

PRIVATE = r"jax\._src|module_context|manual_axis_type|primitive\.name|jax\.config\.|debug_info"


def test_one_module_leans_on_them():
    sources = Path(jaxsim.__file__).parent.rglob("*.py")
    assert {path.name for path in sources if re.search(PRIVATE, path.read_text())} == {
        "internals.py"
    }


def test_settings_follow_their_context_managers():
    assert not internals.setting("jax_disable_jit") and not internals.guards_transfers()
    with jax.disable_jit(), jax.enable_x64(), jax.transfer_guard("disallow"):
        assert internals.setting("jax_disable_jit") and internals.setting("jax_enable_x64")
        assert internals.guards_transfers()
    assert internals.setting("jax_no_such_option", 7) == 7


def test_a_loop_is_seen_through_other_transformations():
    seen = []

    def look(x):
        seen.append(internals.is_tracing_loop())
        return x + 1

    def nested(x):
        return jax.vmap(jax.jit(lambda x: look(x)))(x[None])[0]

    jax.make_jaxpr(nested)(0)
    jax.make_jaxpr(lambda x: lax.map(nested, x[None]))(0)
    jax.make_jaxpr(lambda x: lax.while_loop(lambda x: x < 3, nested, x))(0)
    jax.make_jaxpr(lambda x: lax.fori_loop(0, 3, lambda _, x: nested(x), x))(0)
    assert seen == [False, True, True, True]


def test_a_transformation_is_seen_or_assumed(monkeypatch):
    assert not internals.is_transforming()
    assert jax.grad(lambda x: x * internals.is_transforming())(1.0) == 1
    with monkeypatch.context() as changed:
        changed.delitem(sys.modules, "jax._src.core")
        assert internals.is_transforming()


def test_an_unreadable_lowering_context_gets_the_plan_that_is_always_right():
    assert not internals.lowers_for_one_device(SimpleNamespace())


def test_unreadable_shard_map_types_matter_only_under_shard_map():
    assert internals.varying_axes(SimpleNamespace()) == frozenset()
    mesh = jax.make_mesh((1,), ("x",), devices=jax.devices()[:1])
    inside = jax.shard_map(
        lambda: internals.varying_axes(None), mesh=mesh, in_specs=(), out_specs=P()
    )
    with pytest.raises(RuntimeError, match="Upgrade jaxsim"):
        inside()


def test_a_moved_checkify_table_is_noticed(monkeypatch):
    monkeypatch.delattr("jax._src.checkify.error_checks")
    assert not internals.add_checkify_rule(Primitive("unused"), print)


@pytest.mark.parametrize("function", [lax.floor, lax.ceil, lax.round, lax.sign, jax.jit(abs)])
def test_the_primitives_that_drop_derivatives_keep_their_names(function):
    assert primitives.may_drop_derivatives(jax.make_jaxpr(function)(1.0).eqns[0])


def test_work_on_a_constant_of_a_loop_is_traced_before_it():
    def run(x):
        def step(carry, _):
            assert internals.before_the_loop(carry) is None
            with internals.before_the_loop(x):
                constant = lax.sin(x)
            return carry + constant, None

        assert internals.before_the_loop(x) is None
        return lax.scan(step, x, length=3)[0]

    assert [eqn.primitive for eqn in jax.make_jaxpr(run)(1.0).eqns][-2] is lax.sin_p


def test_an_equation_and_a_jaxpr_know_their_source():
    def doubled(x):
        return x + x

    closed = jax.make_jaxpr(doubled)(1.0)
    line = doubled.__code__.co_firstlineno
    assert internals.source_of(closed) == ("doubled", __file__, line)
    caller = next(x for x in internals.frames_of(closed.eqns[0]) if not x.is_jax)
    assert (caller.file, caller.line) == (__file__, line + 1)
    assert internals.frames_of(SimpleNamespace()) == []
    assert internals.source_of(SimpleNamespace()) == ("", "", 0)


def test_a_call_takes_hints_for_the_compiler_or_goes_without(monkeypatch):
    def program():
        return jax.jit(lambda x: internals.with_attributes(lambda: x + 1, hint="taken"))

    assert "taken" in program().lower(1.0).as_text() or not FACTS.merges_loops
    assert program()(1.0) == 2
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    assert "taken" not in program().lower(1.0).as_text() and program()(1.0) == 2


def test_a_rule_for_reverse_mode_alone_is_recognised():
    backward, forward = jax.custom_vjp(lambda x: x), jax.custom_jvp(lambda x: x)
    backward.defvjp(lambda x: (x, None), lambda _, slope: (slope,))
    forward.defjvps(lambda slope, *_: slope)
    equations = jax.make_jaxpr(lambda x: forward(backward(x)))(1.0).eqns
    assert [*map(primitives.has_reverse_mode_only, equations)] == [True, False]


def test_an_equation_keeps_a_scope_in_a_new_program():
    closed = jax.make_jaxpr(lambda x: lax.sin(x) + 1)(1.0)
    first, second = closed.eqns
    edited = internals.with_equations(closed, [internals.with_scope(first, "kept"), second])
    assert [internals.is_in_scope(x, "kept") for x in edited.eqns] == [True, False]
    assert jax.core.eval_jaxpr(edited.jaxpr, edited.consts, 0.0) == [1]
    assert not internals.is_in_scope(SimpleNamespace(), "kept")
