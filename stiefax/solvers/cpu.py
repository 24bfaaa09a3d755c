"""Tell XLA how to compile a direct call on a CPU.

The options apply to one program, never to the process. They are not a stable interface of XLA, so
a program that does not compile with them is compiled without.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

_SMALL = 2**15  # entries of the largest array, up to which a second core only gets in the way
_SHORT_SUM = 1024  # terms, beyond which a sum must be taken pairwise to stay accurate
_INLINE_PRODUCT = 4096  # entries of an operand, beyond which a product needs a library to be fast

_ALWAYS: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
if jax.__version_info__ < (0, 11):  # the older code generator compiles in half the time
    _ALWAYS["xla_cpu_use_fusion_emitters"] = False
_SMALL_ARRAYS = _ALWAYS | {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # not for sums
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}
_ONE_KERNEL = _SMALL_ARRAYS | {
    "xla_cpu_experimental_ynn_fusion_type": "",  # a single kernel can call no library
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 2,
}

# What XLA can put in a single kernel. It must not be given a sort, scatter, FFT or custom call.
_INLINE = frozenset(
    """
    abs add add_any and argmax argmin atan2 bitcast_convert_type broadcast_in_dim ceil clamp
    closed_call complex concatenate cond conj convert_element_type copy cos custom_jvp_call div
    dynamic_slice dynamic_update_slice eq erf exp expm1 floor gather ge gt imag
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad pow real reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_logical
    sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack
    while xor
    """.split()  # noqa: SIM905
)


def is_direct() -> bool:
    """Tell whether a call made now runs on a CPU as a program of its own."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        untraced = current == core.get_opaque_trace_state()
    return untraced and not jax.config.jax_disable_jit and jax.default_backend() == "cpu"  # type: ignore[attr-defined]


def tuned(program: Callable, data: Sequence[Any], one_kernel: bool) -> Callable:
    """Return `program` jitted, and compiled for `data`.

    With `one_kernel` it becomes a single function of machine code where its operations allow.
    That saves the dispatch of each operation, which is most of the time on tiny arrays.
    """
    plain = jax.jit(program)
    equations = list(_equations(plain.trace(*data).jaxpr.jaxpr))
    if one_kernel and all(map(_inlines, equations)):
        jitted = jax.jit(_as_one_kernel(plain), compiler_options=_ONE_KERNEL)
    else:
        small = all(map(_is_small, equations))
        jitted = jax.jit(program, compiler_options=_SMALL_ARRAYS if small else _ALWAYS)
    try:
        jitted.lower(*data).compile()
    except jax.errors.JaxRuntimeError:
        return plain
    return jitted


def _as_one_kernel(jitted: Callable) -> Callable:
    def program(*data: Any) -> Any:
        (first, *rest), structure = jax.tree.flatten(jitted(*data))
        # The marks go on the operation that makes the value: the call of `jitted`.
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [first, *rest])

    return program


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _sizes(equation: Any) -> list[int]:
    """Return the number of entries in each input and output."""
    values = *equation.invars, *equation.outvars
    return [math.prod(getattr(x.aval, "shape", ())) for x in values]


def _is_long_sum(equation: Any) -> bool:
    if equation.primitive.name != "reduce_sum":
        return False
    terms, sums = _sizes(equation)
    return terms > _SHORT_SUM * sums


def _is_small(equation: Any) -> bool:
    return max(_sizes(equation), default=0) <= _SMALL and not _is_long_sum(equation)


def _inlines(equation: Any) -> bool:
    if equation.primitive.name == "dot_general":
        return max(_sizes(equation)) <= _INLINE_PRODUCT
    return equation.primitive.name in _INLINE and not _is_long_sum(equation)
