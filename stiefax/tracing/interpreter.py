"""Run a traced program one equation at a time, so that a rule can change how each is done."""

from collections.abc import Callable, Iterable, Sequence

import jax

from .jaxprs import Equation, Jaxpr, opened

# Maps an equation and the values of its inputs to the values of its outputs.
Rule = Callable[[Equation, list], Sequence]
# The operations that only call a program, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}


class Scope:
    """The values of a program's variables. `wrap` makes a value of a constant."""

    def __init__(self, program: Jaxpr, inputs: Sequence, wrap: Callable = lambda x: x) -> None:
        names = [*opened(program).constvars, *opened(program).invars]
        constants = map(wrap, getattr(program, "consts", ()))
        self.values, self.wrap = dict(zip(names, [*constants, *inputs], strict=True)), wrap

    def read(self, names: Iterable) -> list:
        return [self.wrap(x.val) if hasattr(x, "val") else self.values[x] for x in names]

    def write(self, names: Iterable, values: Iterable) -> None:
        self.values.update(zip(names, values, strict=True))

    def run(self, equations: Iterable[Equation], rule: Rule) -> None:
        for equation in equations:
            self.write(equation.outvars, rule(equation, self.read(equation.invars)))


def evaluate(program: Jaxpr, inputs: Sequence, rule: Rule, wrap: Callable = lambda x: x) -> list:
    """Return the outputs of a jaxpr, with `rule` applied to each equation."""
    scope = Scope(program, inputs, wrap)
    scope.run(opened(program).eqns, rule)
    return scope.read(opened(program).outvars)


def bind(equation: Equation, arrays: Sequence, **changes: object) -> list:
    """Do an equation as it was traced, or with some of its parameters changed."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*arrays, **primitive.get_bind_params(equation.params | changes))
    return result if primitive.multiple_results else [result]


def inlined(program: Jaxpr) -> Jaxpr:
    """Return a closed jaxpr without calls, which also drops custom derivatives."""

    def rule(equation: Equation, inputs: list) -> list:
        if (key := CALLS.get(equation.primitive.name)) is None:
            return bind(equation, inputs)
        return evaluate(equation.params[key], inputs, rule)

    forms = [name.aval for name in opened(program).invars]
    return jax.make_jaxpr(lambda *inputs: evaluate(program, inputs, rule))(*forms)
