"""Roll up what a Python loop has unrolled: like equations become one, under `vmap`.

A cost that sums over thirty matrices then compiles about as fast as one that stacks them.
"""

import collections
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Literal

from .._types import PyTree
from ..tracing.interpreter import Rule, Scope
from ..tracing.jaxprs import Equation, Jaxpr, Variable, nested
from .equations import understood
from .jaxprs import sizes

_LONG = 48  # equations, from which a program is worth it
_ALIKE = 6  # equations, from which a set is rolled up
_SMALL = 4096  # entries of an array, beyond which stacking it costs more than it saves


class _Slice(NamedTuple):
    stack: PyTree
    row: int


def is_long(jaxpr: Jaxpr) -> bool:
    return len(jaxpr.eqns) >= _LONG and not jaxpr.effects


def rolled(jaxpr: Jaxpr, inputs: list, apply: Rule) -> list:
    """Evaluate a jaxpr without constants or effects, with a rule for each equation."""
    scope, parts = Scope(ClosedJaxpr(jaxpr, []), inputs), {}

    def whole(value: PyTree) -> PyTree:
        if not isinstance(value, _Slice):
            return value
        if id(value.stack) not in parts:
            parts[id(value.stack)] = value.stack, jnp.unstack(value.stack)
        return parts[id(value.stack)][1][value.row]

    for equations in _sets(jaxpr):
        if len(equations) < _ALIKE:
            scope.run(equations, lambda x, values: apply(x, list(map(whole, values))))
            continue
        operands = [
            _operand(names, scope, whole)
            for names in zip(*(x.invars for x in equations), strict=True)
        ]
        axes, first = tuple(axis for _, axis in operands), equations[0]
        stacks = jax.vmap(
            lambda *x, first=first: apply(first, list(x)), axes, axis_size=len(equations)
        )(*(x for x, _ in operands))
        for row, equation in enumerate(equations):
            scope.write(equation.outvars, [_Slice(stack, row) for stack in stacks])
    return list(map(whole, scope.read(jaxpr.outvars)))


def _operand(names: tuple, scope: Scope, whole: Callable) -> tuple[PyTree, int | None]:
    """Return one operand of like equations, and its axis for `vmap`."""
    values = scope.read(names)
    if all(name is names[0] for name in names):
        return whole(values[0]), None
    stack = values[0].stack if isinstance(values[0], _Slice) else ()
    rows = [x.row if isinstance(x, _Slice) and x.stack is stack else None for x in values]
    if rows == list(range(len(stack))):
        return stack, 0
    return jnp.stack([jnp.asarray(whole(x), names[0].aval.dtype) for x in values]), 0


def _sets(jaxpr: Jaxpr) -> list[list]:
    """Return sets of like equations of one depth, in an order in which they can be run."""
    depths: dict[Variable, int] = {}
    sets = collections.defaultdict(list)
    for equation in jaxpr.eqns:
        depth = 1 + max(
            (depths.get(x, 0) for x in equation.invars if not isinstance(x, Literal)), default=0
        )
        depths.update(dict.fromkeys(equation.outvars, depth))
        sets[depth, _kind(equation)].append(equation)
    return [sets[key] for key in sorted(sets, key=lambda key: key[0])]


def _kind(equation: Equation) -> Hashable:
    names = {understood(x) for x in nested([equation])}
    if not equation.invars or names & {None, "while", "cond"} or max(sizes(equation)) > _SMALL:
        return id(equation)
    kind = (
        equation.primitive,
        tuple(equation.params.items()),
        tuple(x.aval for x in equation.invars),
    )
    try:
        return hash(kind), kind
    except TypeError:
        return id(equation)
