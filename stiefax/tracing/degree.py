"""The degree of a traced program as a polynomial in the real and imaginary parts of its inputs.

It is read off the operations. Samples alone could miss a term that is zero almost everywhere.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .interpreter import evaluate
from .jaxprs import Equation, Jaxpr, callee, is_ref, name_of

# Operations that are linear in these of their operands together, if the others are constant.
_FIRST, _ALL, _VALUES = slice(1), slice(None), slice(1, None)
LINEAR = {
    **dict.fromkeys(
        """add add_any sub neg real imag conj complex copy copy_p transpose reshape squeeze rev
        slice
        expand_dims broadcast_in_dim concatenate stack unstack split pad tile reduce_sum cumsum fft
        reduce_window_sum optimization_barrier device_put reshard sharding_constraint name
        """.split(),  # noqa: SIM905
        _ALL,
    ),
    **dict.fromkeys(["gather", "dynamic_slice", "div"], _FIRST),
    **dict.fromkeys(["scatter", "scatter-add", "scatter_add", "scatter-sub"], slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": _VALUES,
    "triangular_solve": slice(1, 2),
    "tridiagonal_solve": slice(3, 4),
    "bcoo_transpose": _FIRST,
    "bcoo_todense": _FIRST,
}
_PRODUCTS = {
    **dict.fromkeys(["mul", "dot_general", "conv_general_dilated"], (0, 1)),
    "bcoo_dot_general": (0, 2),
    "bcsr_dot_general": (0, 3),
    "ellpack_product": (0, 3),
}
_ACCESSES = "get", "swap", "addupdate", "freeze"  # to a mutable array
_MOST_SWEEPS = 4  # over the body of a loop. A degree that still grows then has passed 2


class Degree(NamedTuple):
    """That of an array. `origin` names the operation that took it above 2."""

    value: float
    origin: str = ""
    root: str = ""  # "abs" or "sqrt", if it is the square that is a polynomial, of twice the degree
    constant: float | None = None  # of a scalar literal
    stored: list["Degree"] | None = None  # that of a mutable array, which each write can raise

    @property
    def current(self) -> "Degree":
        return self.stored[0] if self.stored else self


CONSTANT, LINEAR_INPUT = Degree(0), Degree(1)


def degrees(jaxpr: Jaxpr, inputs: Sequence[Degree]) -> list[Degree]:
    """Return that of each output. It is infinite for one that may be no polynomial."""
    return list(map(_as_polynomial, _outputs(jaxpr, inputs)))


def _outputs(jaxpr: Jaxpr, inputs: Sequence[Degree]) -> list[Degree]:
    def literal(x: object) -> Degree:
        is_real = isinstance(x, int | float | np.ndarray | np.number) and np.isrealobj(x)
        return Degree(0, constant=float(x)) if is_real and not np.ndim(x) else CONSTANT  # type: ignore[arg-type]

    return evaluate(jaxpr, inputs, _rule, literal)


def _as_polynomial(x: Degree) -> Degree:
    return Degree(math.inf, x.root) if x.root else x


def _largest(inputs: Sequence[Degree]) -> Degree:
    polynomials = (_as_polynomial(x.current) for x in inputs)
    return max(polynomials, key=lambda x: x.value)._replace(constant=None)


def _rule(equation: Equation, inputs: list[Degree]) -> list[Degree]:
    name, options, count = name_of(equation), equation.params, len(equation.outvars)
    refs = [x for x, y in zip(inputs, equation.invars, strict=True) if is_ref(y.aval)]
    if any(is_ref(x.aval) for x in equation.outvars):
        return [Degree(0, stored=[_largest([CONSTANT, *inputs])])] * count
    if all(x.current.value == 0 for x in inputs):
        return [inputs[0] if name == "convert_element_type" else CONSTANT] * count
    if (program := callee(equation)) is not None:
        return _outputs(program, inputs)
    if name == "scan" and "num_carry" in options:
        return _of_scan(options["jaxpr"], inputs, options["num_consts"], options["num_carry"])
    if name == "scan":
        constants, carry, _ = map(len, options["ft_in"].unpack())
        return _of_scan(options["jaxpr"], inputs, constants, carry)
    if name == "cond" and inputs[0].value == 0:
        branches = (_outputs(branch, inputs[1:]) for branch in options["branches"])
        return list(map(_largest, zip(*branches, strict=True)))
    if refs:
        found = _largest(inputs) if name in _ACCESSES else Degree(math.inf, name)
        for ref in refs:
            if ref.stored is None:
                raise NotImplementedError("The array keeps its entries from one call to the next.")
            ref.stored[0] = found
        return [found] * count
    if name == "custom_linear_solve":
        operator = sum(options["const_lengths"])
        if all(x.value == 0 for x in inputs[:operator]):
            return [_largest(inputs[operator:])] * count
    found = _of_operation(equation, inputs)
    origin = next((x.origin for x in inputs if x.origin), found.origin or name)
    return [found._replace(origin=origin if found.value > 2 else "")] * count


def _of_operation(equation: Equation, inputs: list[Degree]) -> Degree:
    name, first = equation.primitive.name, inputs[0]
    if name in ("abs", "sqrt") and not first.root:
        return Degree(first.value / (1 if name == "abs" else 2), root=name)
    if (power := _power(equation, inputs)) is not None:
        base = first if power % 2 == 0 else _as_polynomial(first)
        return Degree(base.value * power, base.origin) if power else CONSTANT
    if name == "convert_element_type":
        is_float = jnp.issubdtype(equation.params["new_dtype"], jnp.inexact)
        return first if is_float else Degree(math.inf)
    if name in ("mul", "div") and first.root and inputs[1].value == 0:
        return first
    if name == "mul" and first.value == 0 and inputs[1].root:
        return inputs[1]
    if name in ("broadcast_in_dim", "reshape", "squeeze") and first.root:
        return first
    moving = range(len(inputs))[LINEAR[name]] if name in LINEAR else _PRODUCTS.get(name, ())
    if any(x.value > 0 for i, x in enumerate(inputs) if i not in moving):
        return Degree(math.inf, _largest(inputs).origin)
    operands = [_as_polynomial(inputs[i]) for i in moving]
    largest = _largest(operands)
    return largest if name in LINEAR else largest._replace(value=sum(x.value for x in operands))


def _power(equation: Equation, inputs: list[Degree]) -> int | None:
    """Return the exponent, if the equation raises its first operand to a fixed natural one."""
    name = equation.primitive.name
    if name == "square" or (name == "mul" and equation.invars[0] is equation.invars[1]):
        return 2
    power = equation.params["y"] if name == "integer_pow" else None
    power = inputs[1].constant if name == "pow" else power
    return int(power) if power is not None and power >= 0 and power % 1 == 0 else None


def _of_scan(body: Jaxpr, inputs: list[Degree], constants: int, carried: int) -> list[Degree]:
    """Raise the degrees of the carry and of mutable arrays until the body leaves them so."""
    inputs, carry = list(inputs), slice(constants, constants + carried)
    inputs[carry] = [_largest([x]) for x in inputs[carry]]
    for _ in range(_MOST_SWEEPS + carried):
        before, outputs = [x.current.value for x in inputs], degrees(body, inputs)
        inputs[carry] = [_largest(pair) for pair in zip(inputs[carry], outputs, strict=False)]
        if [x.current.value for x in inputs] == before:
            return inputs[carry] + outputs[carried:]
    found = Degree(math.inf, _largest([*inputs, *outputs]).origin or "scan")
    for stored in (x.stored for x in inputs if x.stored):
        stored[0] = found
    return [found] * len(outputs)
