"""`vmap` with the batch axis last, for batches of tiny problems on a CPU.

`jax.vmap` keeps the batch axis first, so the innermost loop of every kernel runs over a few
columns. With the axis last it runs over the batch, in the SIMD lanes of the processor. JAX has no
setting for this, so the function is traced and its operations are batched one by one: directly
where `vmap` would move the axis, and by `vmap` itself for all the rest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

_ELEMENTWISE = frozenset(
    "add add_any and div eq ge gt le lt max min mul ne or rem select_n sub".split()  # noqa: SIM905
)
_LEAVING_LAST_AXIS = frozenset(
    "concatenate reduce_and reduce_max reduce_min reduce_or reduce_sum squeeze".split()  # noqa: SIM905
)
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}


class _Value(NamedTuple):
    array: Any
    batched: bool


def lanewise(function: Callable, *args: Any) -> Any:
    """Return `jax.vmap(function)(*args)`. The result must not be differentiated."""
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), args)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*first)
    inputs = [_Value(jnp.moveaxis(x, 0, -1), True) for x in jax.tree.leaves(args)]
    lanes = _Lanes(inputs[0].array.shape[-1])
    outputs = [jnp.moveaxis(lanes.spread(x), -1, 0) for x in lanes.run(program, inputs)]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


class _Lanes(NamedTuple):
    width: int

    def spread(self, value: _Value) -> Array:
        """Return the array with its batch axis, adding one if it has none."""
        if value.batched:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.width), range(len(shape)))

    def run(self, program: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr, constants = program.jaxpr, [_Value(x, False) for x in program.consts]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(name: Any) -> _Value:
            return _Value(name.val, False) if isinstance(name, Literal) else values[name]

        for equation in jaxpr.eqns:
            results = self.apply(equation, [read(name) for name in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [read(name) for name in jaxpr.outvars]

    def apply(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        primitive, options = equation.primitive, equation.params
        name, arrays = primitive.name, [value.array for value in inputs]

        def bind(*arrays: Any) -> list:
            result = primitive.bind(*arrays, **primitive.get_bind_params(options))
            return result if primitive.multiple_results else [result]

        if not any(value.batched for value in inputs):
            return [_Value(result, False) for result in bind(*arrays)]
        if name in _CALLS:
            return self.run(options[_CALLS[name]], inputs)
        shapes = [(*getattr(out.aval, "shape", ()), self.width) for out in equation.outvars]
        if name == "while":
            results = self.loop(options, inputs)
        elif name in _ELEMENTWISE:
            results = bind(*(jnp.broadcast_to(self.spread(x), shapes[0]) for x in inputs))
        elif name in _LEAVING_LAST_AXIS:
            results = bind(*map(self.spread, inputs))
        elif name == "broadcast_in_dim":
            axes = (*options["broadcast_dimensions"], len(shapes[0]) - 1)
            results = [lax.broadcast_in_dim(arrays[0], shapes[0], axes)]
        elif name == "reshape" and options["dimensions"] is None:
            results = [arrays[0].reshape(shapes[0])]
        elif name == "transpose":
            results = [arrays[0].transpose(*options["permutation"], len(shapes[0]) - 1)]
        else:
            in_axes = tuple(-1 if value.batched else None for value in inputs)
            results = jax.vmap(bind, in_axes, out_axes=-1)(*arrays)
        return [_Value(result, True) for result in results]

    def loop(self, options: dict, inputs: list[_Value]) -> list[Array]:
        """Run a while loop until every lane has left it, holding still those that have."""
        first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

        def call(program: str, constants: list[_Value], carry: list[Array]) -> list[Array]:
            results = self.run(options[program], [*constants, *(_Value(x, True) for x in carry)])
            return [self.spread(result) for result in results]

        def with_test(carry: list[Array]) -> tuple[list[Array], Array]:
            return carry, call("cond_jaxpr", inputs[:first], carry)[0]

        def step(state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            carry, going = state
            pairs = zip(call("body_jaxpr", inputs[first:second], carry), carry, strict=True)
            return with_test([lax.select(jnp.broadcast_to(going, a.shape), a, b) for a, b in pairs])

        start = with_test([self.spread(value) for value in inputs[second:]])
        return lax.while_loop(lambda state: state[1].any(), step, start)[0]
