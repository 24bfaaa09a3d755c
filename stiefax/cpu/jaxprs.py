"""Run a traced program one equation at a time, so that a rule can change how each is done."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Literal

from ..tracing.jaxprs import size
from .equations import understood

# Maps an equation and the values of its inputs to the values of its outputs.
Rule = Callable[[Any, list], Sequence]

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class Scope:
    """The values of a program's variables. `wrap` makes a value of a constant."""

    def __init__(self, program: Any, inputs: Sequence, wrap: Callable = lambda x: x) -> None:
        names = [*program.jaxpr.constvars, *program.jaxpr.invars]
        self.values = dict(zip(names, [*map(wrap, program.consts), *inputs], strict=True))
        self.wrap = wrap

    def read(self, names: Iterable) -> list:
        return [self.wrap(x.val) if isinstance(x, Literal) else self.values[x] for x in names]

    def write(self, names: Iterable, values: Iterable) -> None:
        self.values.update(zip(names, values, strict=True))

    def run(self, equations: Iterable, rule: Rule) -> None:
        for equation in equations:
            self.write(equation.outvars, rule(equation, self.read(equation.invars)))


def evaluate(program: Any, inputs: Sequence, rule: Rule, wrap: Callable = lambda x: x) -> list:
    """Return the outputs of a closed jaxpr, with `rule` applied to each equation."""
    scope = Scope(program, inputs, wrap)
    scope.run(program.jaxpr.eqns, rule)
    return scope.read(program.jaxpr.outvars)


def rewritten(function: Callable, run: Callable[[Any, list], Sequence], *args: Any) -> Any:
    """Return `function(*args)`, as `run` computes it from its closed jaxpr and its inputs."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), run(program, jax.tree.leaves(args)))


def bind(equation: Any, arrays: Sequence, **changes: Any) -> list:
    """Do an equation as it was traced, or with some of its parameters changed."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))
    return result if primitive.multiple_results else [result]


def callee(equation: Any) -> Any:
    """Return the program that an equation calls, or None. Running it drops custom derivatives."""
    key = _CALLS.get(understood(equation) or "")
    return key and equation.params[key]


class Loop(NamedTuple):
    """The parts of a while loop. Each program takes its constants and then the carry."""

    test: Any
    body: Any
    test_constants: list
    body_constants: list
    carry: list

    @staticmethod
    def of(equation: Any, inputs: list) -> "Loop":
        options = equation.params
        first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
        programs = options["cond_jaxpr"], options["body_jaxpr"]
        return Loop(*programs, inputs[:first], inputs[first:second], inputs[second:])

    def run(self, run_program: Callable[[Any, list], list]) -> list:
        """Return the last carry, with `run_program` doing the test and the body."""
        return jax.lax.while_loop(
            lambda carry: run_program(self.test, self.test_constants + carry)[0],
            lambda carry: run_program(self.body, self.body_constants + carry),
            self.carry,
        )


def kept_axes(product: Any) -> list[list[int]]:
    """Return the axes of each factor of a `dot_general` that are neither summed nor stacked."""
    summed, stacked = product.params["dimension_numbers"]
    return [
        [axis for axis in range(x.aval.ndim) if axis not in (*sums, *stacks)]
        for x, sums, stacks in zip(product.invars, summed, stacked, strict=True)
    ]


def sizes(equation: Any) -> list[int]:
    """Return the number of entries in each input and output."""
    return [size(x) for x in (*equation.invars, *equation.outvars)]
