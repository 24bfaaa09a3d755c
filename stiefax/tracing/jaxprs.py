"""What can be read off a jaxpr without running it."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from .._types import PyTree

# JAX does not export these classes for good, so the names only document.
Jaxpr: TypeAlias = Any  # open or closed
Equation: TypeAlias = Any
Variable: TypeAlias = Any

ELEMENTWISE = frozenset(
    """
    abs add add_any and atan2 ceil clamp complex conj convert_element_type copy cos div eq erf exp
    expm1 floor ge gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg not or
    pow real rem round rsqrt select_n shift_left shift_right_logical sign sin sqrt square
    stop_gradient sub tan tanh xor
    """.split()  # noqa: SIM905
)

SPARSE_PRODUCT = "sparse_product"
# The coming forms of these operations are objects of such classes, in a parameter `_prim`.
_RELEASED_NAMES = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "checkpoint",
}
# The operations that only call a program, and the parameter that holds it.
_CALLS = {
    **dict.fromkeys(["jit", SPARSE_PRODUCT, "checkpoint", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
}


def is_jaxpr(value: object) -> bool:
    return hasattr(value, "eqns")


def is_ref(form: object) -> bool:
    """Tell whether a variable of this form is a mutable array, from `jax.new_ref`."""
    return hasattr(form, "inner_aval")


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """Return the jaxpr inside a closed one."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def name_of(equation: Equation) -> str:
    """Return the name of an equation's operation. A sparse product is one on every path."""
    if "_prim" in equation.params:
        name = type(equation.params["_prim"]).__name__
        return _RELEASED_NAMES.get(name, name)
    if equation.params.get("name") == SPARSE_PRODUCT:
        return SPARSE_PRODUCT
    return equation.primitive.name


def parameters_of(equation: Equation) -> dict[str, PyTree]:
    return equation.params["_prim"].params if "_prim" in equation.params else equation.params


def inner_programs(equation: Equation) -> list:
    """Return the jaxprs that an equation calls, such as the body of a loop."""
    values = (x if isinstance(x, tuple) else (x,) for x in parameters_of(equation).values())
    return [opened(x) for group in values for x in group if is_jaxpr(opened(x))]


def callee(equation: Equation) -> Jaxpr | None:
    """Return the program, if the equation only calls one. Running it drops custom derivatives."""
    if (key := _CALLS.get(name_of(equation))) is None:
        return None
    program = equation.params[key] if key in equation.params else inner_programs(equation)[0]
    return program if len(opened(program).invars) == len(equation.invars) else None


def nested(equations: Iterable) -> Iterator[Equation]:
    """Yield the equations, and all those of the programs inside them."""
    for equation in equations:
        yield equation
        for inner in inner_programs(equation):
            yield from nested(inner.eqns)


def can_be_lowered(jaxpr: Jaxpr) -> bool:
    """Tell whether a jaxpr is free of forward derivatives of a `custom_vjp`, which only trace."""
    return all(equation.primitive.name != "custom_lin" for equation in nested(jaxpr.eqns))


def size(variable: Variable) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def operations(jaxpr: Jaxpr) -> Iterator[str]:
    """Yield the name of each operation, at every depth."""
    for equation in jaxpr.eqns:
        yield name_of(equation)
        for inner in _parts(equation):
            yield from operations(inner)


def _parts(equation: Equation) -> list:
    """What is inside a sparse product depends on the tuning, and so must not count."""
    return [] if name_of(equation) == SPARSE_PRODUCT else inner_programs(equation)


def derived_entries(jaxpr: Jaxpr, sources: Iterable) -> int:
    """Count the entries of all arrays that are computed from the variables `sources`."""
    derived, entries = set(map(id, sources)), 0
    for equation in jaxpr.eqns:
        flags = [id(name) in derived for name in equation.invars]
        if not any(flags):
            continue
        derived.update(map(id, equation.outvars))
        entries += sum(map(size, equation.outvars))
        turns = equation.params.get("length")  # a derivative keeps every turn of a scan
        for inner in _parts(equation):
            names = inner.invars
            if turns is None and len(names) == len(flags):
                names = [name for name, flag in zip(names, flags, strict=True) if flag]
            entries += (turns or 1) * derived_entries(inner, names)
    return entries


def is_narrowing(equation: Equation) -> bool:
    """Tell whether an equation converts an array from 64 bits to fewer."""
    if equation.primitive.name != "convert_element_type":
        return False
    before, after = equation.invars[0].aval, equation.outvars[0].aval
    if before.weak_type or not all(jnp.issubdtype(x.dtype, jnp.inexact) for x in (before, after)):
        return False
    return jnp.finfo(after.dtype).bits < 64 <= jnp.finfo(before.dtype).bits


def without_constants(closed: Jaxpr) -> Jaxpr:
    """Return a jaxpr that takes the constants as its first inputs, and so does not hold them."""
    if not closed.consts:
        return closed.jaxpr

    def evaluate(constants: list, inputs: list) -> list:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs)

    return jax.make_jaxpr(evaluate)(list(closed.consts), list(closed.in_avals)).jaxpr


def perturbed(function: Callable, tree: PyTree, changes: PyTree) -> tuple[Callable, list, list]:
    """Restrict a function of `tree` to the leaves whose change is not a symbolic zero.

    Returns the restricted function, those leaves and their changes.
    """
    leaves, structure = jax.tree.flatten(tree)
    moving = {
        index: change
        for index, change in enumerate(jax.tree.leaves(changes))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }

    def restricted(values: list) -> PyTree:
        new = dict(zip(moving, values, strict=True))
        return function(
            jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(leaves)])
        )

    return restricted, [leaves[index] for index in moving], list(moving.values())
