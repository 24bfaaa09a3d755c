"""`vmap` with the batch axis last, for batches of tiny problems on a CPU.

`jax.vmap` keeps the batch axis first, so the innermost loop of every kernel runs over a few
columns. With the axis last it runs over the batch, in the SIMD lanes of the processor. JAX has no
setting for this, so the function is traced and its operations are batched one by one: directly
where `vmap` would move the axis, and by `vmap` itself for all the rest.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import PyTree
from ..tracing.compiling import INNER_LOOP
from ..tracing.interpreter import bind, evaluate
from ..tracing.jaxprs import ELEMENTWISE, Equation, Jaxpr, nested
from .equations import REDUCTIONS, understood
from .jaxprs import Loop, callee
from .refill import refilled_loop

_ENTRIES = 128  # of a point, up to which the batch axis is better placed last
_NARROW = 8  # lanes, below which it is not
_COPIES = 3  # of an operand, from which it is worth storing
_LONG_COST = 80  # equations, beyond which refilled lanes do not repay their compilation
_DEPTH = 15  # so that few lanes idle at the end of a batch; odd, which a cache prefers
_LEAVING_LAST_AXIS = REDUCTIONS | {"concatenate", "squeeze"}


class _Value(NamedTuple):
    array: PyTree
    batched: bool = False


def side_by_side(
    plain: Callable, function: Callable, width: int, entries: int, *args: PyTree
) -> PyTree:
    if entries > _ENTRIES or width < _NARROW:
        return plain(function, width, entries, *args)
    return lanewise(function, width, *args)


def lane_depth(plain: Callable, entries: int, width: int, cost: Jaxpr) -> int:
    short = sum(1 for _ in nested(cost.eqns)) <= _LONG_COST
    gains = entries <= _ENTRIES and width >= _NARROW and short
    return _DEPTH if gains else plain(entries, width, cost)


def lanewise(function: Callable, width: int, *args: PyTree) -> PyTree:
    """Return `jax.vmap(function)(*args)`. It drops custom derivatives.

    A loop that is marked `INNER_LOOP` runs `width` members of the batch at a time.
    """
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), args)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*first)
    inputs = [_Value(jnp.moveaxis(x, 0, -1), True) for x in jax.tree.leaves(args)]
    lanes = _Lanes(inputs[0].array.shape[-1], width)
    outputs = [jnp.moveaxis(lanes.spread(x), -1, 0) for x in lanes.run(program, inputs)]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


class _Lanes(NamedTuple):
    count: int  # type: ignore[assignment]
    width: int

    def spread(self, value: _Value) -> Array:
        """Return the array with its batch axis, adding one if it has none."""
        if value.batched:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.count), range(len(shape)))

    def widened(self, value: _Value, shape: tuple[int, ...]) -> Array:
        """Broadcast an operand. Without a barrier XLA would compute it again for every copy."""
        array = self.spread(value)
        if value.batched and array.size * _COPIES <= math.prod(shape):
            array = lax.optimization_barrier(array)
        return jnp.broadcast_to(array, shape)

    def run(self, program: Jaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        return evaluate(program, inputs, self.apply, _Value)

    def apply(self, equation: Equation, inputs: list[_Value]) -> list[_Value]:
        name, options = understood(equation), equation.params
        arrays = [value.array for value in inputs]
        if not any(value.batched for value in inputs):
            return list(map(_Value, bind(equation, arrays)))
        if program := callee(equation):
            return self.run(program, inputs)
        shapes = [(*getattr(out.aval, "shape", ()), self.count) for out in equation.outvars]
        if name == "while":
            refill = self.width < self.count and INNER_LOOP in str(equation.source_info.name_stack)
            results = (self.refilled if refill else self.loop)(Loop.of(equation, inputs))
        elif name in ELEMENTWISE:
            results = bind(equation, [self.widened(x, shapes[0]) for x in inputs])
        elif (
            name == "cond"
            and inputs[0].batched
            and [not x.eqns for x in options["branches"]] == [True, False]
        ):
            results = self.rarely(options["branches"], inputs)
        elif name in _LEAVING_LAST_AXIS:
            results = bind(equation, list(map(self.spread, inputs)))
        elif name == "broadcast_in_dim":
            axes = (*options["broadcast_dimensions"], len(shapes[0]) - 1)
            results = [lax.broadcast_in_dim(arrays[0], shapes[0], axes)]
        elif name == "reshape":
            results = [arrays[0].reshape(shapes[0])]
        elif name == "transpose":
            results = [arrays[0].transpose(*options["permutation"], len(shapes[0]) - 1)]
        else:
            in_axes = tuple(-1 if value.batched else None for value in inputs)
            results = jax.vmap(lambda *x: bind(equation, x), in_axes, out_axes=-1)(*arrays)
        return [_Value(result, True) for result in results]

    def call(self, program: Jaxpr, constants: list[_Value], carry: list[Array]) -> list[Array]:
        results = self.run(program, [*constants, *(_Value(x, True) for x in carry)])
        return list(map(self.spread, results))

    def rarely(self, branches: tuple, inputs: list[_Value]) -> list[Array]:
        """Do a conditional whose first branch does nothing. The other runs if a lane takes it."""
        taken = inputs[0].array > 0
        usual = list(map(self.spread, self.run(branches[0], inputs[1:])))

        def both() -> list[Array]:
            pairs = zip(map(self.spread, self.run(branches[1], inputs[1:])), usual, strict=True)
            return [lax.select(jnp.broadcast_to(taken, a.shape), a, b) for a, b in pairs]

        return lax.cond(taken.any(), both, lambda: usual)

    def loop(self, loop: Loop) -> list[Array]:
        """Run a while loop until every lane has left it, holding still those that have."""

        def with_test(carry: list[Array]) -> tuple[list[Array], Array]:
            return carry, self.call(loop.test, loop.test_constants, carry)[0]

        def step(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            carry, going = state
            pairs = zip(self.call(loop.body, loop.body_constants, carry), carry, strict=True)
            return with_test([lax.select(jnp.broadcast_to(going, a.shape), a, b) for a, b in pairs])

        start = with_test(list(map(self.spread, loop.carry)))
        return lax.while_loop(lambda state: state[1].any(), step, start)[0]

    def refilled(self, loop: Loop) -> list[Array]:
        """Run a while loop in `width` lanes. The batched constants travel with the carry."""
        constants = loop.test_constants + loop.body_constants
        narrow = self._replace(count=self.width)
        own = [x.array for x in constants if x.batched]

        def step(arrays: list[Array]) -> list[Array]:
            parts, split = iter(arrays), len(loop.test_constants)
            known = [_Value(next(parts), True) if x.batched else x for x in constants]
            carry = narrow.call(loop.body, known[split:], arrays[len(own) : -1])
            return arrays[: len(own)] + carry + narrow.call(loop.test, known[:split], carry)

        carry = list(map(self.spread, loop.carry))
        start = own + carry + self.call(loop.test, loop.test_constants, carry)
        return refilled_loop(step, start, self.width)[len(own) : -1]
