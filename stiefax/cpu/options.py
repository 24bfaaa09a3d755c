"""Tell XLA how to compile a direct call on a CPU.

The options apply to one program, never to the process. They are not a stable interface of XLA, so
a program that does not compile with them is compiled without.
"""

import contextlib
import functools
import os
import pathlib
import re
from collections.abc import Callable, Sequence

import jax
from jax.core import eval_context
from jax.extend.core import get_opaque_trace_state

from .._tuning import call_tuned
from .._types import PyTree
from ..tracing.compiling import Work
from ..tracing.jaxprs import Equation, nested
from .jaxprs import sizes
from .kernels import in_kernels, suits_kernels

_SMALL = 2**16  # entries of the largest array, up to which a second core only gets in the way
_SHORT_SUM = 4096  # terms, beyond which a sum must be taken pairwise to stay accurate

_ALWAYS: dict[str, object] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
if jax.__version_info__ < (0, 11):  # the older code generator compiles in half the time
    _ALWAYS["xla_cpu_use_fusion_emitters"] = False
_ONE_CORE = _ALWAYS | {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # not for sums
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    "xla_backend_optimization_level": 1,
}
_KERNELS = _ONE_CORE | {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
_NEEDED_BY_KERNELS = {
    "xla_cpu_experimental_ynn_fusion_type",
    "xla_cpu_multi_thread_eigen",
    "xla_disable_hlo_passes",
}
_BATCH_KERNELS = _KERNELS | {
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_backend_optimization_level": 2,
}


def jitted(plain: Callable, program: Callable, work: Work) -> Callable:
    """Choose the options at the first direct call on one CPU device. JAX allows none elsewhere."""
    untuned, chosen = plain(program, work), None

    def call(*data: PyTree) -> PyTree:
        nonlocal chosen
        if not (chosen and work == "host") and not _is_alone_on_a_cpu(data):
            return untuned(*data)
        chosen = chosen or call_tuned(lambda _: tuned(program, data, work), lambda: untuned)
        return chosen(*data)

    return call


def _is_alone_on_a_cpu(data: Sequence[PyTree]) -> bool:
    current = get_opaque_trace_state()
    with eval_context():
        if current != get_opaque_trace_state() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return False
    places = [x.sharding.device_set for x in data if isinstance(x, jax.Array)]
    devices: set[jax.Device] = set().union(*places)
    on_one = len(devices) <= 1 and all(device.platform == "cpu" for device in devices)
    return on_one and jax.sharding.get_abstract_mesh().empty


def tuned(program: Callable, data: Sequence[PyTree], work: Work) -> Callable:
    """Return `program` jitted, and compiled for `data`."""
    plain, theirs = jax.jit(program), _flags_of_the_user()
    equations = list(nested(plain.trace(*data).jaxpr.jaxpr.eqns))
    small = work == "many" or all(max(sizes(x), default=0) <= _SMALL for x in equations)
    if not small or any(map(_is_long_sum, equations)):
        choices = [(program, _ALWAYS)]
    else:
        choices = [(program, _ONE_CORE)]
        gains = work == "many" or (work == "solve" and suits_kernels(equations))
        if gains and not theirs & _NEEDED_BY_KERNELS:
            options = _BATCH_KERNELS if work == "many" else _KERNELS
            choices.insert(0, (functools.partial(in_kernels, program), options))
    for function, options in choices:
        ours = {name: value for name, value in options.items() if name not in theirs}
        candidate = jax.jit(function, compiler_options=ours)
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            candidate.lower(*data).compile()
            return candidate
    return plain


def _flags_of_the_user() -> set[str]:
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if os.path.isfile(flags):  # XLA then reads them from there
        flags = pathlib.Path(flags).read_text()
    return set(re.findall(r"--(xla_\w+)", flags))


def _is_long_sum(equation: Equation) -> bool:
    if equation.primitive.name != "reduce_sum":
        return False
    terms, sums = sizes(equation)
    return terms > _SHORT_SUM * sums
