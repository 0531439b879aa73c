"""What jaxsim knows of JAX's primitives, by their names.

JAX may rename a primitive or add one. So every answer here is the cautious one for a name that it
lacks: the results may depend on all operands, and may jump.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .internals import name_of, source_of


class Form(enum.Enum):
    """How the elements of an equation's results depend on those of its operands."""

    #: Each on the operands' elements at the same place.
    ELEMENTWISE = enum.auto()
    #: Likewise, but only on the predicate and on the operand that it selects.
    SELECT = enum.auto()
    #: The first operand's elements are moved, as the other operands say.
    MOVE = enum.auto()
    #: The elements of all operands are moved.
    JOIN = enum.auto()
    #: Each on the operand's elements along some axes.
    REDUCE = enum.auto()
    JIT = enum.auto()
    #: A function with rules of its own, such as a custom derivative.
    WRAPPED = enum.auto()
    COND = enum.auto()
    WHILE = enum.auto()
    SCAN = enum.auto()
    #: Each may depend on all.
    UNKNOWN = enum.auto()


class Continuity(float, enum.Enum):
    """How a function behaves as its floats move. The value is the lowest order that it spoils."""

    #: The function itself may jump, so its first derivative is wrong on average.
    JUMP = 1
    #: It is continuous, but its derivative may jump.
    KINK = 2
    SMOOTH = math.inf


def _by_name(table: dict[Any, str]) -> dict[str, Any]:
    return {name: entry for entry, names in table.items() for name in names.split()}


_FORMS = _by_name(
    {
        Form.ELEMENTWISE: """
            abs acos add add_any and asin atan atan2 ceil clamp convert_element_type copy cos cosh
            device_put digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow
            is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or pow pvary
            rem reshard round rsqrt sharding_constraint shift_left shift_right_arithmetic
            shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor""",
        Form.SELECT: "select_n",
        Form.MOVE: """
            broadcast_in_dim dynamic_slice reshape rev slice split squeeze transpose unstack""",
        Form.JOIN: "concatenate optimization_barrier pad stack",
        Form.REDUCE: """
            argmax argmin reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum""",
        Form.JIT: "jit",
        Form.WRAPPED: "custom_jvp_call custom_vjp_call remat2 checkpoint",
        Form.COND: "cond",
        Form.WHILE: "while",
        Form.SCAN: "scan",
    }
)

#: The primitives whose float results are continuous in their float operands. A pole is no jump.
_CONTINUITY = _by_name(
    {
        Continuity.SMOOTH: """
            acos acosh acospi add add_any asin asinh asinpi atan atanh atanpi bessel_i0e bessel_i1e
            broadcast_in_dim broadcast_to cbrt cholesky cholesky_update complex concatenate conj
            conv_general_dilated convert_element_type copy cos cosh cospi cumlogsumexp cumprod
            cumsum custom_linear_solve device_put digamma div dot_general dynamic_slice
            dynamic_update_slice erf erf_inv erfc exp exp2 exp2m1 expm1 fft fma fmuladd gather
            igamma igammac imag integer_pow layout_constraint lgamma log log1p log2 log2p1 logistic
            mul name neg nextafter one_minus_square optimization_barrier pad polygamma polynomial
            pow psum psum_invariant pvary ragged_dot_general random_gamma real reduce_precision
            reduce_prod reduce_sum reduce_window_sum regularized_incomplete_beta reshape reshard rev
            rsqrt scatter scatter-add scatter-mul scatter-sub select_n sharding_constraint sin sinh
            sinpi slice split sqrt square squeeze stack stage sub symmetric_product tan tanh tanpi
            tile transpose triangular_solve tridiagonal_solve unstack xla_metadata_value zeta""",
        Continuity.KINK: """
            abs clamp cummax cummin max min reduce_max reduce_min reduce_window_max
            reduce_window_min scatter-max scatter-min""",
    }
)
#: Of these, one result has only kinks. The others, such as indices and eigenvectors, may jump.
_SORTED_RESULT = {"sort": 0, "top_k": 0, "approx_top_k": 0, "eigh": 1, "svd": 0}
#: The primitives that jump, but have a slope between their jumps.
_SLOPED = ("rem", "atan2", "atan2pi")
#: The primitives with a float result whose derivative is 0.
_STEPS = ("floor", "ceil", "round", "sign")
_IS_LESS = {"lt": True, "le": True, "gt": False, "ge": False}


def form_of(equation: JaxprEqn) -> Form:
    return _FORMS.get(name_of(equation), Form.UNKNOWN)


def is_float(variable: Any) -> bool:
    """Whether a variable of a program holds numbers that can have a derivative."""
    return jax.dtypes.issubdtype(getattr(variable.aval, "dtype", bool), np.inexact)


def continuity_of(equation: JaxprEqn) -> list[Continuity]:
    """Return how each result of an equation behaves as its float operands move."""
    name, results = name_of(equation), equation.outvars
    if name == "is_finite":
        return [Continuity.SMOOTH]
    if name in _SORTED_RESULT:
        kept = _SORTED_RESULT[name]
        is_kink = [i == kept and is_float(x) for i, x in enumerate(results)]
        return [Continuity.KINK if x else Continuity.JUMP for x in is_kink]
    own = _CONTINUITY.get(name, Continuity.JUMP)
    return [own if is_float(x) else Continuity.JUMP for x in results]


def is_known(equation: JaxprEqn) -> bool:
    """Whether the tables here say how an equation behaves."""
    name = name_of(equation)
    return name in _FORMS or name in _CONTINUITY or name in _SORTED_RESULT or name in _SLOPED


def is_step(equation: JaxprEqn) -> bool:
    """Whether an equation is flat between its jumps, though its result is a float."""
    return name_of(equation) in _STEPS


def has_every_derivative(equation: JaxprEqn) -> bool:
    """Whether JAX is known to differentiate an equation in all its floats, in both modes."""
    partly = "custom_linear_solve nextafter regularized_incomplete_beta polygamma zeta scatter-mul"
    is_plain = is_known(equation) and form_of(equation) is not Form.WRAPPED
    return is_plain and name_of(equation) not in partly.split()


def may_drop_derivatives(equation: JaxprEqn) -> bool:
    """Whether an equation with a float result may turn a derivative into 0, as rounding does."""
    return is_step(equation) or form_of(equation) is Form.JIT


def is_less(equation: JaxprEqn) -> bool | None:
    """Whether a comparison says that its first operand is the smaller; None for any other."""
    return _IS_LESS.get(name_of(equation))


def tests_equality(equation: JaxprEqn) -> bool:
    return name_of(equation) in ("eq", "ne", "eq_to")


_LOGIC: dict[str, Callable[..., Any]] = {
    "not": lambda x: 1 - x,
    "and": lambda x, y: x * y,
    "or": lambda x, y: x + y - x * y,
    "xor": lambda x, y: x + y - 2 * x * y,
    "ne": lambda x, y: x + y - 2 * x * y,
    "eq": lambda x, y: 1 - x - y + 2 * x * y,
}


def relaxation_of(equation: JaxprEqn, is_logical: bool) -> Callable[..., Any] | None:
    """Return, for a conversion or for logic on booleans, the like function of floats."""
    name = name_of(equation)
    if name == "convert_element_type" and (is_logical or equation.params["new_dtype"] != np.bool_):
        return lambda x: x
    return _LOGIC.get(name) if is_logical else None


def is_arithmetic(equation: JaxprEqn) -> bool:
    """Whether a primitive of integers does the same to floats."""
    names = "add sub mul neg abs max min clamp integer_pow square reduce_sum reduce_max reduce_min"
    return name_of(equation) in (*names.split(), "cumsum", "copy")


def moves_data(equation: JaxprEqn) -> int:
    """Return how many of its first operands an indexing primitive takes its elements from."""
    return {"dynamic_update_slice": 2}.get(name_of(equation), 0)


_SCATTERS = {
    "scatter": lax.scatter,
    "scatter-add": lax.scatter_add,
    "scatter-sub": lax.scatter_sub,
    "scatter-mul": lax.scatter_mul,
    "scatter-min": lax.scatter_min,
    "scatter-max": lax.scatter_max,
}


def on_floats(equation: JaxprEqn, floats: Sequence[Any], integers: Sequence[Any]) -> Any:
    """Do to floats what an equation does to its integers, which still serve as the indices.

    Return None if it rounds, holds a function of integers, or is not known to be continuous.
    """
    name, parameters = name_of(equation), dict(equation.params)
    is_continuous = name in _CONTINUITY or name in _SORTED_RESULT
    is_combining = name in _SCATTERS and name != "scatter"
    has_function = not is_combining and any(True for _ in jaxprs_in_params(parameters))
    if not is_continuous or has_function or name in ("div", "convert_element_type"):
        return None
    if name == "gather" or name in _SCATTERS:
        floats = [floats[0], integers[1], *floats[2:]]
    if name in _SCATTERS:  # Its parameters hold a program for integers.
        options = {x: parameters[x] for x in ("indices_are_sorted", "unique_indices", "mode")}
        operand, indices, updates = floats
        return _SCATTERS[name](
            operand, indices, updates, parameters["dimension_numbers"], **options
        )
    if "preferred_element_type" in parameters:
        parameters["preferred_element_type"] = None
    return equation.primitive.bind(*floats, **parameters)


def is_checkpoint(equation: JaxprEqn) -> bool:
    return name_of(equation) in ("remat2", "checkpoint")


def has_reverse_mode_only(equation: JaxprEqn) -> bool:
    """Whether an equation calls a `jax.custom_vjp`, which forward mode refuses."""
    return name_of(equation).startswith("custom_vjp_call")


def has_custom_derivative(equation: JaxprEqn) -> bool:
    return form_of(equation) is Form.WRAPPED and not is_checkpoint(equation)


def differentiable_operands(equation: JaxprEqn) -> list[int]:
    """Return the places of the floats among the arguments of a function with a custom derivative.

    Its first operands are what it closes over.
    """
    types = [*enumerate(x.aval for x in equation.invars)][equation.params.get("num_consts", 0) :]
    return [i for i, x in types if jax.dtypes.issubdtype(x.dtype, np.inexact)]  # type: ignore[attr-defined]


def parameters_without_rules(equation: JaxprEqn) -> dict[str, Any]:
    """Return an equation's parameters, less the rules that JAX wraps anew for each trace.

    They are those of a custom derivative, and that of a `custom_vmap` of our own.
    """
    rules: tuple[str, ...] = ()
    if has_custom_derivative(equation):
        rules = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
    elif name_of(equation) == "custom_vmap_call" and source_of(equation.params["call"]).is_ours:
        rules = ("rule",)
    return {name: x for name, x in equation.params.items() if name not in rules}


def can_be_rebuilt(equation: JaxprEqn) -> bool:
    """Whether an equation is control flow that the public functions of JAX can make again."""
    form, parameters = form_of(equation), equation.params
    if form is Form.WHILE:  # Under vmap, a loop may have a test for each member.
        return not parameters["cond_jaxpr"].out_avals[0].ndim
    if form is Form.COND:
        return not parameters.get("branches_platforms")
    return form is Form.SCAN or (is_checkpoint(equation) and not parameters.get("policy"))


def is_high_level(equation: JaxprEqn) -> bool:
    """Whether an equation hides a program and its types, as `lax.custom_root` does in JAX 0.12."""
    return name_of(equation) == "call_hi_primitive"


def only_places(equation: JaxprEqn) -> bool:
    """Whether an equation returns its operands, and changes only where they lie."""
    return name_of(equation) in ("reshard", "sharding_constraint", "device_put", "pvary")


def stops_gradient(equation: JaxprEqn) -> bool:
    return name_of(equation) == "stop_gradient"


def consumes_key(equation: JaxprEqn) -> bool:
    """Whether an equation takes bits from its first operand, as each of our draws does once."""
    return name_of(equation) in ("random_bits", "random_gamma", "random_poisson")


def may_raise(equation: JaxprEqn) -> bool:
    """Whether an equation runs code on the host, or a check of the user's, which may raise."""
    return name_of(equation) in ("pure_callback", "io_callback", "check")


def uses_reference(equation: JaxprEqn) -> bool:
    """Whether an equation makes, reads or writes a mutable array."""
    return any("Ref" in type(x.aval).__name__ for x in (*equation.invars, *equation.outvars))


def has_infinite_slope(equation: JaxprEqn) -> bool:
    """Whether the derivative of an equation is infinite at an end of its domain."""
    return name_of(equation) in "acos acosh asin atanh cbrt log log1p pow rsqrt sqrt".split()
