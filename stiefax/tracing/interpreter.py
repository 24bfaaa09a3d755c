"""Run a traced program one equation at a time, so that a rule can change how each is done."""

import functools
from collections.abc import Callable, Iterable, Sequence

import jax

from .jaxprs import Equation, Jaxpr, callee, name_of, nested, opened, parameters_of

# Maps an equation and the values of its inputs to the values of its outputs.
Rule = Callable[[Equation, list], Sequence]
# Maps an equation to a function of its inputs that is to give its one output, or to None.
Substitute = Callable[[Equation], Callable[..., jax.Array] | None]
_BODIES = {"jit": "jaxpr", "scan": "jaxpr", "cond": "branches"}  # and the parameters that hold them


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


def retraced(program: Jaxpr, rule: Rule) -> Jaxpr:
    """Return a closed jaxpr in which `rule` has been applied to each equation."""
    forms = [name.aval for name in opened(program).invars]
    return jax.make_jaxpr(lambda *inputs: evaluate(program, inputs, rule))(*forms)


def substituted(substitute: Substitute, equation: Equation, inputs: Sequence) -> list:
    """Do an equation, with a substitute for each operation that has one, in it or in its bodies.

    Custom derivatives and while loops stay as they are.
    """
    if function := substitute(equation):
        return [function(*inputs)]
    name, options = equation.primitive.name, equation.params
    if not any(map(substitute, nested([equation]))):
        return bind(equation, inputs)
    rule = functools.partial(substituted, substitute)
    if key := _BODIES.get(name):
        bodies = jax.tree.map(lambda body: retraced(body, rule), options[key])
        return bind(equation, inputs, **{key: bodies})
    if name_of(equation) in ("checkpoint", "remat2") and (program := callee(equation)):
        kept = {key: parameters_of(equation)[key] for key in ("prevent_cse", "policy")}
        return jax.checkpoint(lambda *x: evaluate(program, x, rule), **kept)(*inputs)
    return bind(equation, inputs)


def inlined(program: Jaxpr) -> Jaxpr:
    """Return a closed jaxpr without calls, which also drops custom derivatives."""

    def rule(equation: Equation, inputs: list) -> list:
        inner = callee(equation)
        return bind(equation, inputs) if inner is None else evaluate(inner, inputs, rule)

    return retraced(program, rule)
