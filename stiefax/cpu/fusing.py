"""Make a small function one kernel inside a program that somebody else compiles.

That program gets no options from us and no second try, so the kernel is used only where it is known
to compile. Every transformation and every other kind of compilation sees the function as it was.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .._values import is_traced
from . import flat
from .jaxprs import nested, rewritten
from .kernels import as_kernel
from .unrolled import flattened

_TESTED = jax.__version_info__ < (0, 13)  # the marks on a kernel are no stable interface of XLA
_LARGEST = 1024  # entries of an argument, up to which XLA gives no pass over it a second thread

_fused = core.Primitive("stiefax_kernel")
_fused.multiple_results = True


def fused(function: Callable, *args: Any) -> Any:
    """Return `function(*args)`, as one kernel if it is small and is being traced for one CPU."""
    arrays = jax.tree.leaves(args)
    if not (_TESTED and is_traced(arrays) and _are_small_on_cpu(arrays)):
        return function(*args)
    return rewritten(function, _run, *args)


def _run(closed: Any, arrays: list) -> Sequence:
    if not flat.suits(list(nested(closed.jaxpr.eqns))):
        return _plain(*arrays, program=closed)
    x64 = jax.config.read("jax_enable_x64")
    return _fused.bind(*closed.consts, *arrays, program=_opened(closed), x64=x64)


def _are_small_on_cpu(arrays: list) -> bool:
    types = list(map(jax.typeof, arrays))
    meshes = jax.sharding.get_abstract_mesh(), *(x.sharding.mesh for x in types)
    small = all(isinstance(x.size, int) and x.size <= _LARGEST for x in types)  # not symbolic
    return small and jax.default_backend() == "cpu" and all(mesh.empty for mesh in meshes)


def _opened(closed: Any) -> Any:
    """Return a program whose first inputs are the constants of `closed`, which may be traced."""

    def call(constants: list, *inputs: Any) -> list:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *inputs)

    return jax.make_jaxpr(call)(list(closed.consts), *closed.in_avals)


def _plain(*arrays: Any, program: Any, **_: Any) -> list:
    return core.jaxpr_as_fun(program)(*arrays)


def _kernel(*arrays: Any, program: Any) -> list:
    inputs = lax.optimization_barrier(list(map(flattened, arrays)))
    results = as_kernel(functools.partial(flat.run, program), inputs)
    return [x.reshape(kind.shape) for x, kind in zip(results, program.out_avals, strict=True)]


def _lower(function: Callable, context: Any, *arrays: Any, program: Any, x64: bool) -> Sequence:
    with jax.enable_x64(x64):  # as when the program was traced, since this traces it again
        return mlir.lower_fun(function)(context, *arrays, program=program)


def _lower_for_cpu(context: Any, *arrays: Any, **options: Any) -> Sequence:
    module = context.module_context
    alone = getattr(module.axis_context, "num_devices", None) == 1
    stored = module.lowering_parameters.for_export  # and then compiled by any later XLA
    return _lower(_kernel if alone and not stored else _plain, context, *arrays, **options)


def _batch(_: Any, arrays: Sequence, axes: Sequence, program: Any, x64: bool) -> tuple[list, list]:
    if all(axis is None for axis in axes):
        return _fused.bind(*arrays, program=program, x64=x64), [None] * len(program.out_avals)
    results = jax.vmap(core.jaxpr_as_fun(program), tuple(axes))(*arrays)
    return results, [0] * len(results)


def _differentiate(
    arrays: Sequence, tangents: Sequence, program: Any, **_: Any
) -> tuple[list, list]:
    """Leave out the inputs that stay put, whose zero tangents could meet an infinite slope."""
    moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def call(moved: dict) -> list:
        return _plain(*(moved.get(i, x) for i, x in enumerate(arrays)), program=program)

    return jax.jvp(call, ({i: arrays[i] for i in moving},), (moving,))


if _TESTED:
    _fused.def_impl(_plain)
    _fused.def_abstract_eval(lambda *_, program, x64: program.out_avals)
    mlir.register_lowering(_fused, functools.partial(_lower, _plain))
    mlir.register_lowering(_fused, _lower_for_cpu, platform="cpu")
    batching.fancy_primitive_batchers[_fused] = _batch
    ad.primitive_jvps[_fused] = _differentiate
