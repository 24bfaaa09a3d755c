"""The parts of traced programs that several rewrites need."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax

from .._types import PyTree
from ..tracing import jaxprs
from ..tracing.jaxprs import Equation, Jaxpr, size
from .equations import understood


def rewritten(function: Callable, run: Callable[[Jaxpr, list], Sequence], *args: PyTree) -> PyTree:
    """Return `function(*args)`, as `run` computes it from its closed jaxpr and its inputs."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), run(program, jax.tree.leaves(args)))


def callee(equation: Equation) -> Jaxpr | None:
    """Return the program that an equation calls, if a rewrite may look into it."""
    return jaxprs.callee(equation) if understood(equation) else None


class Loop(NamedTuple):
    """The parts of a while loop. Each program takes its constants and then the carry."""

    test: Jaxpr
    body: Jaxpr
    test_constants: list
    body_constants: list
    carry: list

    @staticmethod
    def of(equation: Equation, inputs: list) -> "Loop":
        options = equation.params
        first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
        programs = options["cond_jaxpr"], options["body_jaxpr"]
        return Loop(*programs, inputs[:first], inputs[first:second], inputs[second:])

    def run(self, run_program: Callable[[Jaxpr, list], list]) -> list:
        """Return the last carry, with `run_program` doing the test and the body."""
        return jax.lax.while_loop(
            lambda carry: run_program(self.test, self.test_constants + carry)[0],
            lambda carry: run_program(self.body, self.body_constants + carry),
            self.carry,
        )


def kept_axes(product: Equation) -> list[list[int]]:
    """Return the axes of each factor of a `dot_general` that are neither summed nor stacked."""
    summed, stacked = product.params["dimension_numbers"]
    return [
        [axis for axis in range(x.aval.ndim) if axis not in (*sums, *stacks)]
        for x, sums, stacks in zip(product.invars, summed, stacked, strict=True)
    ]


def sizes(equation: Equation) -> list[int]:
    """Return the number of entries in each input and output."""
    return [size(x) for x in (*equation.invars, *equation.outvars)]
