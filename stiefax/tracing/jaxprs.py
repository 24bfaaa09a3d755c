"""What can be read off a jaxpr without running it."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def opened(jaxpr: Any) -> Any:
    """Return the jaxpr inside a closed one."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def inner_programs(equation: Any) -> list:
    """Return the jaxprs that an equation calls, such as the body of a loop."""
    values = (x if isinstance(x, tuple) else (x,) for x in equation.params.values())
    return [opened(x) for group in values for x in group if is_jaxpr(x)]


def nested(equations: Iterable) -> Iterator[Any]:
    """Yield the equations, and all those of the programs inside them."""
    for equation in equations:
        yield equation
        for inner in inner_programs(equation):
            yield from nested(inner.eqns)


def can_be_lowered(jaxpr: Any) -> bool:
    """Tell whether a jaxpr is free of forward derivatives of a `custom_vjp`, which only trace."""
    return all(equation.primitive.name != "custom_lin" for equation in nested(jaxpr.eqns))


def size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def derived_entries(jaxpr: Any, sources: Iterable) -> int:
    """Count the entries of all arrays that are computed from the variables `sources`."""
    derived, entries = set(map(id, sources)), 0
    for equation in jaxpr.eqns:
        flags = [id(name) in derived for name in equation.invars]
        if not any(flags):
            continue
        derived.update(map(id, equation.outvars))
        entries += sum(map(size, equation.outvars))
        turns = equation.params.get("length")  # a derivative keeps every turn of a scan
        for inner in inner_programs(equation):
            names = inner.invars
            if turns is None and len(names) == len(flags):
                names = [name for name, flag in zip(names, flags, strict=True) if flag]
            entries += (turns or 1) * derived_entries(inner, names)
    return entries


def without_constants(closed: Any) -> Any:
    """Return a jaxpr that takes the constants as its first inputs, and so does not hold them."""
    if not closed.consts:
        return closed.jaxpr

    def evaluate(constants: list, inputs: list) -> list:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs)

    return jax.make_jaxpr(evaluate)(list(closed.consts), list(closed.in_avals)).jaxpr
