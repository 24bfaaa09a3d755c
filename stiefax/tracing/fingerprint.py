"""A key that two jaxprs share only if they compute the same.

Whatever is not understood counts by identity. That can cost a compilation, but never an answer.
"""

import dataclasses
import functools
import hashlib
import types
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import numpy as np

from .._types import PyTree
from .._values import is_key
from .jaxprs import Equation, Jaxpr, Variable, inner_programs, is_jaxpr, nested, opened

T = TypeVar("T")

# JAX traces these rules only when it differentiates. The caller keys the derivative instead.
_RULES = {
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}

# JAX hands out the same inner jaxpr again and again, for instance for each function of jax.numpy.
_known: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Jaxpr, constants: Sequence[object] = ()) -> Hashable:
    """Return the key of a jaxpr's equations, and of the values of `constants`."""
    jaxpr = opened(jaxpr)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers: dict = {name: number for number, name in enumerate(inputs)}

    def read(name: Variable) -> Hashable:
        return (_frozen(name.val), name.aval) if hasattr(name, "val") else numbers[name]

    key: list = [tuple(name.aval for name in inputs), _frozen(constants)]
    for equation in jaxpr.eqns:
        operands = tuple(map(read, equation.invars))
        key.append((equation.primitive, _parameters(equation), equation.ctx, operands))
        numbers.update((name, (len(key), i)) for i, name in enumerate(equation.outvars))
    return (*key, tuple(map(read, jaxpr.outvars)))


def has_open_rules(jaxpr: Jaxpr) -> bool:
    """Tell whether a jaxpr has custom derivatives that its fingerprint says nothing of."""
    return any(
        x.primitive.name in _RULES or any(map(has_open_rules, inner_programs(x)))
        for x in jaxpr.eqns
        if x.primitive.name != "jit"
    )


def _parameters(equation: Equation) -> Hashable:
    name, parameters = equation.primitive.name, equation.params
    skipped = _RULES.get(name, ())
    key = tuple((k, _frozen(value)) for k, value in parameters.items() if k not in skipped)
    if name == "jit" and _described(parameters["jaxpr"])[1]:
        return key, _Same(parameters["jaxpr"])  # JAX itself keeps the rules of one jitted trace
    return key


def _described(jaxpr: Jaxpr) -> tuple[Hashable, bool]:
    """Return the key of an inner jaxpr, and whether it has custom derivatives."""
    if jaxpr not in _known:
        rules = any(x.primitive.name in _RULES for x in nested(jaxpr.eqns))
        _known[jaxpr] = fingerprint(jaxpr, getattr(jaxpr, "consts", ())), rules
    return _known[jaxpr]


def _frozen(value: PyTree) -> PyTree:
    if value is None or type(value) in (int, bool, str):
        return type(value), value
    if isinstance(value, tuple | list):
        return tuple(map(_frozen, value))
    if isinstance(value, jax.Array):
        return _Same(value) if isinstance(value, jax.core.Tracer) else contents(value)
    if isinstance(value, float | complex | np.generic) or hasattr(value, "__array_interface__"):
        return contents(value)
    if is_jaxpr(value):
        return _described(value)[0]
    return _frozen_object(value)


def _frozen_object(value: PyTree) -> PyTree:
    if isinstance(value, types.FunctionType):
        return _Function(value)
    if isinstance(value, functools.partial):
        parts = value.func, *value.args, *sorted(value.keywords), *value.keywords.values()
        return tuple(_frozen_object(x) if callable(x) else _Same(x) for x in parts)
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return type(value), _frozen([getattr(value, x.name) for x in dataclasses.fields(value)])
    if callable(value) and not isinstance(value, types.MethodType):
        return _Same(value)
    try:
        return type(value), hash(value), value
    except TypeError:
        return object()


def contents(value: PyTree) -> tuple:
    """Return a key that only arrays with the same entries share."""
    if isinstance(value, jax.Array) and is_key(value.dtype):
        return value.dtype, *contents(jax.random.key_data(value))
    array = np.asarray(value)
    return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()


class _Same:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, target: PyTree) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


@functools.lru_cache(maxsize=256)
def shared(value: T) -> T:
    """Return one object for all equal values, as a traced program knows them by identity."""
    return value


def interned(make: Callable[..., T], *parts: object) -> T:
    """Return `make(*parts)`: for the very same parts the same object, whose key is then equal."""
    return _made(make, tuple(map(_Same, parts)))


@functools.lru_cache(maxsize=32)
def _made(make: Callable[..., T], parts: tuple[_Same, ...]) -> T:
    return make(*(part.target for part in parts))


class _Function(_Same):
    """A callback. One that is written inside a cost is a new object in every trace."""

    def __hash__(self) -> int:
        return hash(self.target.__code__)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Function):
            return False
        ours, theirs = self._reach(), other._reach()
        return len(ours) == len(theirs) and all(a is b for a, b in zip(ours, theirs, strict=True))

    def _reach(self) -> list:
        """Return all that decides what a call would do now."""
        f = self.target
        try:
            cells = [cell.cell_contents for cell in f.__closure__ or ()]
        except ValueError:  # a variable that is not assigned yet
            return [f]
        defaults = *(f.__defaults__ or ()), *(f.__kwdefaults__ or {}).values()
        return [f.__code__, f.__globals__, *cells, *defaults]
