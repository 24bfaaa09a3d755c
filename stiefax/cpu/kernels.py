"""Compile each run of simple operations into a single function of machine code.

XLA dispatches every fused operation by itself, which on tiny arrays is most of the time. It has a
mark for a call that it should compile as one kernel, but such a kernel can call no library.
"""

import copy
import itertools
from collections.abc import Callable, Iterable

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal

from .._types import PyTree
from ..tracing.interpreter import Scope, bind
from ..tracing.jaxprs import Equation, Jaxpr, nested
from . import products
from .equations import understood
from .jaxprs import Loop, callee, rewritten, sizes

_FEW = 6  # equations, below which XLA's own fusion does as well
_LONG = 300  # equations, from which a loop gets its own kernel, to compile beside the others
_MOST = 1500  # equations, beyond which kernels take too long to compile for a single solve
_LARGEST = 2**14  # entries of an array, beyond which dispatch is a small part of the time
_PRODUCT = 4096  # entries of a factor, beyond which a product needs a library to be fast


def suits_kernels(equations: list) -> bool:
    """Tell from all its equations, at every depth, whether a program gains as a whole."""
    return len(equations) <= _MOST and all(
        _fits(x, 0) and max(sizes(x), default=0) <= _LARGEST for x in equations
    )


def _fits(equation: Equation, entries: int) -> bool:
    """Tell whether a kernel can hold an equation. A product of so few `entries` may be slow there.

    No sort, scatter, FFT or other call to a library is among those that are `understood`.
    """
    name = understood(equation)
    if name == "dot_general":
        return max(sizes(equation)) <= entries or products.is_quick(equation)
    return name is not None


def in_kernels(function: Callable, *args: PyTree) -> PyTree:
    """Return `function(*args)`. Compile it with XLA's libraries for sums and products off."""
    return rewritten(function, _run, *args)


def _run(program: Jaxpr, inputs: list) -> list:
    scope, groups = Scope(program, inputs), []
    needed = set(_variables(program.jaxpr.outvars))
    # Backwards, to drop what is never read: XLA does not look across the edge of a kernel.
    runs = itertools.groupby(reversed(program.jaxpr.eqns), lambda x: (_inlines(x), _is_long(x)))
    for (inline, _), equations in runs:
        later, group = set(needed), []
        for equation in equations:
            if equation.effects or needed.intersection(equation.outvars):
                needed.update(_variables(equation.invars))
                group.append(equation)
        outputs = [x for equation in group for x in equation.outvars if x in later]
        groups.append((inline, group[::-1], outputs))
    for inline, group, outputs in reversed(groups):
        if inline and outputs and len(list(nested(group))) >= _FEW:
            _run_as_kernel(scope, group, outputs)
        else:
            scope.run(group, bind if inline else _run_apart)
    return scope.read(program.jaxpr.outvars)


def _is_long(equation: Equation) -> bool:
    return len(list(nested([equation]))) >= _LONG


def _has_loop(equation: Equation) -> bool:
    return any(x.primitive.name in ("while", "scan") for x in nested([equation]))


def _inlines(equation: Equation) -> bool:
    if callee(equation) and _is_long(equation):  # so that its loops are seen
        return False
    return all(_fits(x, _PRODUCT) for x in nested([equation]))


def _run_apart(equation: Equation, inputs: list) -> list:
    """Do an equation that fits in no kernel, with kernels inside it if it is a call or a loop."""
    if program := callee(equation):
        return _run(program, inputs)
    if understood(equation) != "while":
        return bind(equation, inputs)
    return Loop.of(equation, inputs).run(_run)


def _variables(names: Iterable) -> Iterable:
    return (name for name in names if not isinstance(name, Literal))


def _run_as_kernel(scope: Scope, equations: list, outputs: list) -> None:
    made = {name for equation in equations for name in equation.outvars}
    read = (name for equation in equations for name in _variables(equation.invars))
    inputs = [name for name in dict.fromkeys(read) if name not in made]
    arrays = scope.read(inputs)

    def run(arrays: list) -> list:
        own = copy.copy(scope)  # so that no tracer of the kernel outlives it
        own.values = dict(zip(inputs, arrays, strict=True))
        for equation in equations:  # a product that runs once is not worth the longer code
            own.run([equation], products.apply if _has_loop(equation) else bind)
        return own.read(outputs)

    scope.write(outputs + inputs, _as_kernel(run, arrays) + arrays)


def _as_kernel(function: Callable[[list], list], arrays: list) -> list:
    """Return `function(arrays)`, marked for XLA to compile as one kernel."""

    @jax.jit
    def kernel(arrays: list) -> list:
        # XLA aborts the process if it simplifies away the last use of an input. So the inputs are
        # returned as well, between barriers that keep JAX from dropping them.
        return lax.optimization_barrier(function(arrays) + arrays)

    first, *rest = kernel(arrays)
    # The marks go on the operation that makes the value, which is the call.
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier([first, *rest])[: 1 + len(rest) - len(arrays)]
